"""Public scans, against the maps of other programs."""

import re
import shutil

import nibabel as nib
import numpy as np
import pytest
from helpers import DATA, edit_image, error, fit, load, needs_data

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
    assert not any(re.search("fits badly|of the voxels", text) for text in result.warnings)
    for contrast in ("PDw", "T1w", "MTw"):
        receive = load(out, f"acq-{contrast}_RB1map")
        assert 50 < np.median(receive[receive > 0]) < 150
    field = load(out, "fieldmap")
    assert abs(np.median(field[field != 0])) < 50


@pytest.mark.parametrize(
    ("name", "suffix", "percentile", "tolerance"),
    [
        ("mp2rage_7t", "T1map", 99, 0.05),
        ("basel", "T1map", 90, 0.3),
        ("basel", "T2map", 90, 0.3),
        ("bssfp", "T2map", 98, 0.2),
        ("nist_irt1", "T1map", 95, 0.5),
    ],
)
def test_against_grid_searches_and_marques(out, name, suffix, percentile, tolerance):
    """The last voxels differ where a reference stops at its bound, or Marques' table is coarse."""
    scans = DATA / "scans" / name
    fit(scans, out, derivatives=list(scans.glob("derivatives/*")))
    found = error(*compare(name, suffix, out), percentile)
    print(f"{name} {suffix}: {percentile} % of voxels within {found:.3f} %")
    assert found < tolerance


def test_the_spheres_of_the_nist_phantom(out):
    result = fit(DATA / "scans" / "nist_irt1", out)
    ours, reference, _ = compare("nist_irt1", "T1map", out)
    for x, y in [(78, 53), (69, 45), (60, 44), (51, 48), (47, 58), (48, 67), (55, 75), (66, 76)]:
        middle = np.s_[x - 1 : x + 2, y - 1 : y + 2]
        assert np.median(ours[middle]) == pytest.approx(np.median(reference[middle]), rel=0.005)
    (warning,) = [text for text in result.warnings if "validator" not in text]
    assert "0.026526 in sub-01_inv-19_IRT1" in warning


@pytest.mark.parametrize(("name", "wrong"), [("irt1", "inv-7"), ("mese", "echo-04")])
def test_a_real_image_on_the_wrong_scale_is_named(raw, out, name, wrong):
    shutil.copytree(DATA / "scans" / name, raw, copy_function=shutil.copyfile)
    (path,) = raw.glob(f"sub-01/anat/*_{wrong}_*.nii.gz")
    edit_image(path, lambda image: image / 2)
    assert any(f"fits worst is {path.name}" in text for text in fit(raw, out, method=[name]).warnings)


@pytest.mark.parametrize(
    "name", ["basel", "bssfp", "cord", "dwi", "irt1", "megre", "mese", "mp2rage_7t", "mpm_cube", "osipi"]
)
def test_sound_scans_draw_no_alarm(out, name):
    scans = DATA / "scans" / name
    result = fit(scans, out, derivatives=list(scans.glob("derivatives/*")))
    assert not [
        text
        for text in result.warnings
        if re.search("fits badly|of the voxels|differs|orientation|its scale", text)
    ]


def test_mtr_in_a_cord_that_moved(out):
    fit(DATA / "scans" / "cord_mtr", out, register=True)
    cord = nib.load(DATA / "reference" / "cord_mtr_seg_mtoff.nii.gz").get_fdata() > 0
    mtr = load(out, "MTRmap")[cord]
    assert (mtr.mean(), mtr.std()) == pytest.approx((31, 8.5), abs=1)
