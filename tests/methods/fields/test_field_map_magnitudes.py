"""A phase difference whose magnitudes are numbered backwards."""

import numpy as np
import pytest
from helpers import fit, load, sidecar

from qmrifit.simulate.susceptibility import write_image


def test_magnitudes_numbered_backwards_keep_the_sign(tmp_path):
    folder, ones = tmp_path / "raw/sub-01/fmap", np.ones((8, 8, 8), np.float32)
    times = {"EchoTime1": 0.005, "EchoTime2": 0.0075}
    write_image(
        folder / "sub-01_phasediff.nii.gz", ones * 2 * np.pi * 40 * 0.0025, np.eye(4), Units="rad", **times
    )
    write_image(folder / "sub-01_magnitude1.nii.gz", 80 * ones, np.eye(4), EchoTime=0.0075)
    write_image(folder / "sub-01_magnitude2.nii.gz", 90 * ones, np.eye(4), EchoTime=0.005)
    fit(tmp_path / "raw", tmp_path / "out")
    assert load(tmp_path / "out", "fieldmap") == pytest.approx(40, rel=1e-5)
    assert load(tmp_path / "out", "magnitude") == pytest.approx(90)
    assert "magnitude2 is the earlier echo" in sidecar(tmp_path / "out", "fieldmap")["Assumptions"][0]
