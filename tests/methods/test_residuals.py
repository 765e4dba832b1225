"""A model that does not describe the images is warned of, with the image at fault."""

import csv

import numpy as np
import pytest
from helpers import edit_image, fit, sidecar

import qmrifit
from qmrifit.simulate import Scanner

SERIES = {
    "vfa": ((3, 6, 9, 14, 20),),
    "irt1": ((0.05, 0.3, 0.7, 1.4, 2.5, 4.0),),
    "megre": (),
    "mese": (8,),
}


def misfits(result):
    return [text for text in result.warnings if "fits badly" in text]


@pytest.mark.parametrize(
    ("source", "wrong", "gain"),
    [
        ("vfa", 1, 0.4),
        ("vfa", 4, 2),
        ("irt1", 4, 0.5),
        ("megre", 0, 0.5),
        ("megre", 3, 1.5),
        ("mese", 2, 0.6),
    ],
)
def test_the_wrong_image_is_named(small, raw, out, source, wrong, gain):
    path = getattr(small, source)(*SERIES[source]).files[wrong]
    edit_image(path, lambda image: np.float32(gain) * image)
    (said,) = misfits(fit(raw, out))
    assert f"fits worst is {path.name}" in said


def test_the_warning_reaches_the_sidecar_and_the_group_table(small, raw, out):
    edit_image(small.megre().files[2], lambda image: image / 3)
    fit(raw, out)
    assert any("fits badly" in text for text in sidecar(out, "T2starmap")["Warnings"])
    qmrifit.run(raw, out, "group")
    with (out / "group.tsv").open() as table:
        assert {row["n_warnings"] for row in csv.DictReader(table, delimiter="\t")} == {"1"}


@pytest.mark.parametrize("source", SERIES)
def test_noise_is_no_misfit(raw, out, source):
    getattr(Scanner(raw, shape=(16, 18, 16), snr=8), source)(*SERIES[source])
    assert not misfits(fit(raw, out, b1="none"))
