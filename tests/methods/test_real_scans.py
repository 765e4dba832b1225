"""Public scans, against the maps of other programs."""

import nibabel as nib
import numpy as np
import pytest
from helpers import DATA, error, fit, load, needs_data

pytestmark = needs_data


def compare(name, suffix, out):
    reference = nib.load(DATA / "reference" / f"{name}_{suffix}.nii.gz").get_fdata()
    return load(out, suffix), reference, reference != 0


@pytest.mark.parametrize(
    ("name", "suffix", "percentile", "tolerance"),
    [
        ("vfa", "T1map", 100, 0.5),
        ("irt1", "T1map", 95, 0.5),
        ("megre", "T2starmap", 95, 2),
        ("osipi", "R1map", 100, 0.5),
    ],
)
def test_relaxation_times(out, name, suffix, percentile, tolerance):
    fit(DATA / "scans" / name, out)
    assert error(*compare(name, suffix, out), percentile) < tolerance


def test_mts_differs_from_the_small_angle_reference_as_expected(out):
    fit(DATA / "scans" / "mts", out)
    for suffix, expected in (("T1map", -1.2), ("MTsat", 0.8)):
        ours, reference, where = compare("mts", suffix, out)
        assert ours[where].all()
        assert 100 * np.median(ours[where] / reference[where] - 1) == pytest.approx(expected, abs=0.15)


@pytest.mark.parametrize(
    ("name", "method", "voxel", "expected"),
    [
        ("mtr", "MTR", (64, 64, 0), 30.443),
        ("afi", "TB1AFI", (44, 64, 0), 113.03),
        ("dam", "TB1DAM", (32, 32, 0), 91.44),
    ],
)
def test_published_voxels(out, name, method, voxel, expected):
    suffix = "MTRmap" if name == "mtr" else "TB1map"
    fit(DATA / "scans" / name, out)
    assert load(out, suffix)[voxel] == pytest.approx(expected, rel=0.02)
    fit(DATA / "scans" / name, out, option=[f"{method}.smoothing=0"] * (name != "mtr"))
    assert load(out, suffix)[voxel] == pytest.approx(expected, abs=0.006)


def test_mese(out):
    fit(DATA / "scans" / "mese", out, method=["MESE"], option=["MESE.model=exponential"])
    assert error(*compare("mese", "T2map", out), 100) < 0.5
    fit(DATA / "scans" / "mese", out)
    ours, reference, where = compare("mese", "T2map", out)
    assert np.median(ours[where] / reference[where]) == pytest.approx(0.86, abs=0.015)
    assert np.median(load(out, "RefocusingAngle")[where]) == pytest.approx(122, abs=2)


def test_cord(out):
    fit(DATA / "scans" / "cord", out)
    ours, reference, where = compare("cord", "MWFmap", out)
    assert np.median(ours[where]) == pytest.approx(46.7, abs=3)
    assert np.corrcoef(ours[where], reference[where])[0, 1] > 0.9


def test_field_maps(out):
    result = fit(DATA / "scans" / "fieldmaps", out)
    assert error(*compare("fieldmaps", "TB1map", out), 50) < 1.5
    assert any("PhaseEncodingDirection is missing" in text for text in result.warnings)
    for contrast in ("PDw", "T1w", "MTw"):
        receive = load(out, f"acq-{contrast}_RB1map")
        assert 50 < np.median(receive[receive > 0]) < 150
    field = load(out, "fieldmap")
    assert abs(np.median(field[field != 0])) < 50
