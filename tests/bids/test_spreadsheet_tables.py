"""dseg.tsv and denc.tsv as spreadsheets save them."""

import csv
import io

import numpy as np
import pytest

from qmrifit.bids.dataset import BidsFile, Dataset
from qmrifit.bids.denc import read_denc
from qmrifit.bids.names import parse_name
from qmrifit.bids.segmentation import label_names
from qmrifit.errors import CollectionError
from qmrifit.notes import Notes


def saved(rows, separator="\t", **dialect):
    text = io.StringIO()
    csv.writer(text, delimiter=separator, **dialect).writerows(rows)
    return text.getvalue()


def with_decimal_commas(rows):
    return [[cell.replace(".", ",") for cell in row] for row in rows]


FORMS = {
    "commas": lambda rows: saved(rows, ","),
    "semicolons and decimal commas": lambda rows: saved(with_decimal_commas(rows), ";"),
    "tabs and decimal commas": lambda rows: saved(with_decimal_commas(rows)),
    "quoted decimal commas": lambda rows: saved(with_decimal_commas(rows), ",", quoting=csv.QUOTE_ALL),
    "a title": lambda rows: saved([["Table 1, with x in degrees", ""], ["", ""], *rows], ";"),
    "a line that names the separator": lambda rows: "sep=;\r\n" + saved(rows, ";"),
    "capitals": lambda rows: saved([[name.upper() for name in rows[0]], *rows[1:]]),
    "empty rows and columns": lambda rows: saved([["", *row, "", ""] for row in [*rows, [""] * 3]], ","),
}
LABELS = [["index", "name", "volume"], ["1", "grey, deep", "1.5"], ["2", "NA", "2.25"], ["1002", "WM", "n/a"]]


def read_labels(folder, text):
    (folder / "dseg.tsv").write_text(text, encoding="utf-8-sig", newline="")
    file = BidsFile("other", "sub-01/anat/sub-01_dseg.nii", parse_name("sub-01_dseg.nii"))
    return label_names(Dataset(folder), file)


@pytest.mark.parametrize("form", FORMS)
def test_label_names(tmp_path, form):
    assert read_labels(tmp_path, FORMS[form](LABELS)) == {1: "grey, deep", 2: "NA", 1002: "WM"}


def test_a_line_break_in_a_cell(tmp_path):
    assert read_labels(tmp_path, saved([["index", "name"], ["1", "white\nmatter"]])) == {1: "white matter"}


@pytest.mark.parametrize("form", FORMS)
def test_diffusion_encodings(small, raw, form):
    small.qti(shapes=("linear", "spherical"), shells=(700, 1400), directions=6)
    image = BidsFile("raw", "sub-01/dwi/sub-01_dwi.nii.gz", parse_name("sub-01_dwi.nii.gz"))
    expected = read_denc(Dataset(raw), image, Notes()).tensors
    path = raw / "sub-01/dwi/sub-01_denc.tsv"
    rows = [line.split("\t") for line in path.read_text().splitlines()]
    path.write_text(FORMS[form](rows), newline="")
    notes = Notes()
    assert np.array_equal(read_denc(Dataset(raw), image, notes).tensors, expected)
    assert notes.warnings == []


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("index\tname\n1,002\tWM\n", "1,002 may have a decimal mark or a thousands separator"),
        ("index\tname\n1.002\tWM\n", "index is 1.002 in row 1"),
        ("index;name;size\n1.000;WM;0,5\n", "1.000 may have a decimal mark"),
        ("index,name\n1,grey, deep\n", "row 1 has 3 values for 2 columns"),
        ("index\tname\n1\tWM\n1\tGM\n", "index 1 is both WM and GM"),
        ("index\tname\none\tWM\n", "index is 'one' in row 1"),
        ("1\tWM\n", "no header with the columns index and name"),
        ("PK\x03\x04", "a workbook"),
    ],
)
def test_what_is_ambiguous_is_refused_for_its_cause(tmp_path, text, cause):
    with pytest.raises(CollectionError, match=f"dseg.tsv: .*{cause}"):
        read_labels(tmp_path, text)
