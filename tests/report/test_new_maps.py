"""Whatever a method writes has a picture on the page and a row in the table."""

import csv
import re
import subprocess
import sys

import pytest

import qmrifit

SESSIONS = ("looklocker", "hifi", "qmt", "ihmt", "dki", "megre")


@pytest.fixture(scope="module")
def reported(tmp_path_factory):
    raw, out = tmp_path_factory.mktemp("raw"), tmp_path_factory.mktemp("out")
    script = "import sys; from qmrifit.simulate.cli import main; sys.exit(main())"
    arguments = [raw, "--shape", "16", "18", "16", "--sessions", *SESSIONS]
    subprocess.run([sys.executable, "-c", script, *arguments], check=True, capture_output=True)
    assert qmrifit.run(raw, out).exit_status == 0
    assert (
        qmrifit.run(raw, out, session_label="megre", method=["MEGRE", "QSM"], denoise=True).exit_status == 0
    )
    assert qmrifit.run(raw, out, "group").exit_status == 0
    with (out / "group.tsv").open(newline="", encoding="utf-8") as file:
        return (out / "sub-01.html").read_text(), list(csv.DictReader(file, delimiter="\t"))


@pytest.mark.parametrize(
    ("suffix", "entities", "title"),
    [
        ("Chimap", "n/a", "Chimap"),
        ("noise", "desc-noise", "Noise SD found by denoising"),
        ("MPFmap", "n/a", "MPFmap"),
        ("ExchangeRate", "n/a", "ExchangeRate"),
        ("T2map", "desc-bound", "T2map bound"),
        ("ihMTR", "n/a", "ihMTR"),
        ("T1map", "desc-apparent", "T1map apparent"),
        *(("dwimap", f"model-dki_param-{name}", name.upper()) for name in ("mk", "ak", "rk", "mkt")),
    ],
)
def test_a_map_has_a_row_and_a_picture_with_the_same_median(reported, suffix, entities, title):
    page, rows = reported
    row = next(row for row in rows if (row["suffix"], row["entities"]) == (suffix, entities))
    figure = re.search(f'<figure data-path="{row["path"]}">.*?</figure>', page, re.DOTALL)[0]
    assert f"<b>{title}</b>" in figure and "data-mosaic" in figure
    shown = re.search("median <b>(.*?)</b>", figure)[1]
    assert float(shown.replace(",", "")) == pytest.approx(float(row["median"]), rel=0.01)
