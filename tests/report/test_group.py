"""The group level: its table, and what its page points out."""

import csv
import html
import json
import re
import shutil

import nibabel as nib
import numpy as np
import pytest
from helpers import command, edit_image, edit_sidecar, find, fit, load, sidecar, sidecar_path
from nibabel.orientations import axcodes2ornt, ornt_transform

import qmrifit
from qmrifit.bids.dataset import BidsFile, Dataset
from qmrifit.bids.names import parse_name
from qmrifit.bids.segmentation import label_names
from qmrifit.errors import UsageError
from qmrifit.report.table import cell
from qmrifit.simulate import Phantom, Scanner


def scan(raw, participant, session=None):
    return Scanner(raw, participant, session, shape=(12, 14, 12), phantom=Phantom(b1_spread=0))


def group(raw, out, **options):
    qmrifit.run(raw, out, "group", **options)
    with (out / "group.tsv").open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file, delimiter="\t"))


def section(out, name):
    page = (out / "group.html").read_text()
    markup = re.search(rf'<section id="{name}">(.*?)</section>', page, re.DOTALL)[1]
    return " ".join(html.unescape(re.sub("<[^>]*>", " ", markup)).split())


def test_the_table_has_the_statistics_of_the_voxels_with_an_estimate(small, raw, out):
    edit_image(small.vfa(flips=(3, 10, 20)).files[0], lambda data: data * (np.arange(12) != 6))
    fit(raw, out, uncertainty=True)
    rows = group(raw, out)
    assert [row["suffix"] for row in rows] == ["T1map", "R1map", "M0map"]
    row, t1 = rows[0], load(out, "T1map")
    lower, median, upper = np.percentile(t1[t1 > 0], (25, 50, 75))
    names = ("participant_id", "session_id", "method", "units", "region")
    assert [row[name] for name in names] == ["sub-01", "n/a", "DESPOT1", "s", "all"]
    assert [float(row["median"]), float(row["iqr"])] == pytest.approx([median, upper - lower], 1e-5)
    assert int(row["n_voxels"]) == np.count_nonzero(t1)
    assert int(row["n_mask"]) == np.count_nonzero(load(out, "dseg")) > np.count_nonzero(t1)
    assert float(row["relative_rmse"]) < 0.01
    assert [item["LongName"] for item in json.loads((out / "group.json").read_text()).values()] == list(row)


def test_a_ratio_of_zero_is_an_estimate(small, raw, out):
    off, on = small.mtr().files
    shutil.copy(off, on)
    fit(raw, out)
    (row,) = group(raw, out)
    assert (row["median"], row["fitted_fraction"]) == ("0", "1")


@pytest.mark.parametrize("mem_mb", [None, 100])
@pytest.mark.parametrize("regridded", [False, True])
def test_regions_are_measured_on_any_grid(small, raw, out, regridded, mem_mb):
    small.vfa()
    small.write_truth()
    truth = raw / "derivatives/truth"
    labels = load(truth, "dseg")
    if regridded:
        image = nib.load(find(truth, "dseg"))
        halved = nib.affines.from_matvec(np.eye(3) / 2, [-0.25] * 3)
        fine = nib.Nifti1Image(labels.repeat(2, 0).repeat(2, 1).repeat(2, 2), image.affine @ halved)
        turned = fine.as_reoriented(ornt_transform(nib.io_orientation(fine.affine), axcodes2ornt("SPL")))
        nib.save(turned, find(truth, "dseg"))
    shutil.copy(find(truth, "dseg"), truth / "sub-01/anat/sub-01_space-MNI152Lin_dseg.nii.gz")
    fit(raw, out)
    t1 = load(out, "T1map")
    rows = [row for row in group(raw, out, derivatives=truth, mem_mb=mem_mb) if row["suffix"] == "T1map"]
    assert {"all", "WM", "GM"} <= {row["region"] for row in rows}
    assert {row["segmentation"] for row in rows} == {"n/a", "truth:dseg"}
    for row in rows[1:]:
        values = t1[(labels == int(row["region_index"])) & (t1 > 0)]
        assert int(row["n_voxels"]) == values.size
        assert row["median"] == (f"{np.median(values):.6g}" if values.size else "n/a")


def test_an_outlier_and_its_protocol_are_pointed_out(raw, out):
    for number in range(1, 5):
        for path in scan(raw, f"0{number}").vfa().files:
            edit_sidecar(path, TxRefAmp=200 + number, ImagingFrequency=123.25 + number / 1e4)
            if number == 3:
                edit_sidecar(path, RepetitionTimeExcitation=0.03)
    scan(raw, "01").mtr()
    scan(raw, "02").mtr()
    scan(raw, "03").mtr()
    fit(raw, out)
    flagged = {(row["participant_id"], row["suffix"]) for row in group(raw, out) if row["outlier"] == "true"}
    assert flagged == {("sub-03", "T1map"), ("sub-03", "R1map")}
    assert re.findall(r"sub-\d+", section(out, "outliers")) == ["sub-03"]
    page = (out / "group.html").read_text()
    assert ">1 outlier<" in page and '<a href="#sub-03"><circle' in page and 'id="sub-03"' in page
    assert section(out, "protocols").partition("Differing ")[2] == (
        "DESPOT1 RepetitionTimeExcitation 0.015 (n = 3) sub-03: 0.03 MTR Maps present (n = 3) sub-04: absent"
    )


def test_a_poor_fit_is_an_outlier(raw, out):
    scans = [scan(raw, label).vfa(flips=(3, 10, 20)) for label in ("01", "02", "03")]
    edit_image(scans[1].files[1], lambda data: 1.3 * data)
    fit(raw, out)
    group(raw, out)
    assert "sub-02 Residual of DESPOT1" in section(out, "outliers")


def test_failed_left_over_and_unfitted_participants_are_listed_but_not_in_the_table(raw, out):
    scans = [scan(raw, label).vfa() for label in ("01", "02", "03")]
    fit(raw, out, participant_label=["01", "02"])
    edit_sidecar(scans[1].files[0], FlipAngle=None)
    assert qmrifit.run(raw, out, participant_label="02", no_report=True).exit_status == 1
    assert {row["participant_id"] for row in group(raw, out)} == {"sub-01"}
    assert re.search("sub-02 .*FlipAngle.* Never run sub-03$", section(out, "failures"))
    assert "left over" in section(out, "participants")


def test_a_corrupt_map_is_reported_and_the_rest_is_written(small, raw, out):
    small.vfa()
    small.mtr()
    fit(raw, out)
    find(out, "MTRmap").write_bytes(b"")
    done = command(raw, out, "group")
    assert done.returncode == 1
    assert "MTRmap" in done.stderr and "Traceback" not in done.stderr
    assert "T1map" in (out / "group.tsv").read_text()


def test_the_selection_is_honoured(raw, out):
    for label, session in (("01", "a"), ("01", "b"), ("02", "a")):
        scan(raw, label, session).vfa()
        scan(raw, label, session).mtr()
    fit(raw, out)
    options = {"participant_label": "01", "session_label": "b", "method": "mtr", "no_report": True}
    assert qmrifit.run(raw, out, "group", **options).written == [out / "group.tsv", out / "group.json"]
    assert [row["path"] for row in group(raw, out, **options)] == [
        "sub-01/ses-b/anat/sub-01_ses-b_MTRmap.nii.gz"
    ]
    assert not (out / "group.html").exists()
    with pytest.raises(UsageError, match="has no sub-09"):
        group(raw, out, participant_label="09")
    with pytest.raises(UsageError, match="no maps of the chosen"):
        group(raw, out, method="MESE")


def test_a_missing_empty_or_foreign_folder_is_refused(small, raw, out):
    small.mtr()
    with pytest.raises(UsageError, match=r"no such folder.*participant"):
        group(raw, out)
    out.mkdir()
    with pytest.raises(UsageError, match=r"has no maps.*participant"):
        group(raw, out)
    (out / "dataset_description.json").write_text('{"GeneratedBy": [{"Name": "fMRIPrep"}]}')
    with pytest.raises(UsageError, match="fMRIPrep"):
        group(raw, out)
    assert [path.name for path in out.iterdir()] == ["dataset_description.json"]


@pytest.mark.parametrize(
    ("value", "expected"),
    [
        ("=SUM(A1)", "'=SUM(A1)"),
        ("\t @x", "'@x"),
        ("+1", "'+1"),
        ("-x", "'-x"),
        ('"=1"', "'=1'"),
        ("a\tb\r\nc\u2028d", "a b c d"),
        (-1.5, "-1.5"),
        (0, "0"),
        ("", "n/a"),
        (None, "n/a"),
    ],
)
def test_a_cell_stays_one_cell_of_text(value, expected):
    assert cell(value) == expected


def test_names_of_regions_and_sidecar_values_stay_text(raw, out):
    for label in ("01", "02"):
        scanner = scan(raw, label)
        for path in scanner.mtr().files:
            edit_sidecar(path, Manufacturer=f"<script>{label}</script>")
        scanner.write_truth()
    truth = raw / "derivatives/truth"
    (truth / "dseg.tsv").write_text('index\tname\n1\t=1+1\n2\t"a\tb"\n3\t<img src=x>\n')
    fit(raw, out)
    rows = group(raw, out, derivatives=truth)
    assert [row["region"] for row in rows[:5]] == ["all", "'=1+1", "a b", "<img src=x>", "label-4"]
    assert not re.search("<script|<img", (out / "group.html").read_text())
    assert "<script>02</script>" in section(out, "protocols")
    assert "<img src=x>" in section(out, "distributions")


def test_diffusion_shells_are_compared(raw, out):
    for label, b, directions in (("01", 1000, 12), ("02", 1000, 12), ("03", 1400, 9)):
        Scanner(raw, label, shape=(8, 8, 8)).dwi([b], directions=directions)
    fit(raw, out)
    qmrifit.run(raw, out, "group")
    assert "9 × b 1400 linear" in (out / "group.html").read_text(encoding="utf-8")


def test_a_stray_quote_in_a_label_name_spoils_no_other(tmp_path):
    (tmp_path / "dseg.tsv").write_text('"index"\t"name"\n1\t"CSF\n2\t"grey, deep"\n3\tWM\n')
    file = BidsFile("other", "sub-01/anat/sub-01_dseg.nii", parse_name("sub-01_dseg.nii"))
    assert label_names(Dataset(tmp_path), file) == {1: "CSF", 2: "grey, deep", 3: "WM"}


def test_what_only_the_images_showed_reaches_the_maps_that_rest_on_them(scanner, raw, out):
    edit_image(
        scanner.vfa().files[0],
        lambda data: data * np.where(np.arange(data.shape[0]) % 4, 50, 1)[:, None, None],
    )
    scanner.ssfp()
    fit(raw, out)
    (found,) = (text for text in sidecar(out, "T1map")["Warnings"] if "at a bound" in text)
    assert f"DESPOT1: {found}" in sidecar(out, "T2map")["Warnings"]


def test_pybids_opens_the_dataset_after_the_group_level(small, raw):
    from bids import BIDSLayout

    small.vfa()
    out = raw / "derivatives/qmrifit"
    fit(raw, out)
    assert "suffix" in group(raw, out)[0]
    layout = BIDSLayout(raw, derivatives=True)
    (found,) = layout.get(suffix="T1map", extension=".nii.gz")
    assert found.get_metadata()["Units"] == "s" and layout.get_subjects() == ["01"]


def test_the_warnings_of_a_map_that_another_rests_on_are_in_its_row_and_on_both_pages(scanner, raw, out):
    scanner.vfa()
    scanner.ssfp()
    qmrifit.run(raw, out)
    (inherited,) = (text for text in sidecar(out, "T2map")["Warnings"] if text.startswith("DESPOT1: "))
    rows = group(raw, out)
    for row in rows:
        assert int(row["n_warnings"]) == len(
            json.loads(sidecar_path(out / row["path"]).read_text())["Warnings"]
        )
    assert inherited in html.unescape((out / "sub-01.html").read_text())
    assert inherited in section(out, "participants")
