"""--register, and the quick check for motion without it."""

import nibabel as nib
import numpy as np
import pytest
import SimpleITK
from helpers import DATA, digest, edit_image, error, fit, interior, load, needs_data, sidecar

import qmrifit
from qmrifit.simulate import Phantom, Scanner, cli
from qmrifit.simulate.grid import rigid_motion

# 3 mm and 3 degrees.
MOTION = rigid_motion((2, -1, 2), (2, -2, 1))
# The phantom has no partial volume, so only a fine grid shows a fraction of a degree.
FINE, MEDIUM = (88, 112, 96), (56, 70, 60)


def noisy(raw, shape=MEDIUM, **phantom):
    return Scanner(raw, shape=shape, snr=50, phantom=Phantom(receive_spread=0.3, **phantom), compress=False)


def saved_motion(out, source):
    """As SimpleITK reads it, turned from LPS to RAS."""
    (path,) = out.glob(f"sub-*/*/*_from-{source}_*_xfm.txt")
    transform, flip = SimpleITK.ReadTransform(str(path)), np.array([-1.0, -1.0, 1.0])
    origin, *ends = (flip * transform.TransformPoint(flip * point) for point in np.eye(4, 3, -1))
    matrix = np.eye(4)
    matrix[:3] = np.column_stack([*(end - origin for end in ends), origin])
    return matrix


def assert_close(found, truth, mm=0.3, degrees=0.3):
    left = np.linalg.inv(truth) @ found
    assert np.linalg.norm(left[:3, 3]) < mm
    assert np.degrees(np.arccos(min(1, (np.trace(left[:3, :3]) - 1) / 2))) < degrees


def quick_check(raw):
    """The warnings about motion of a run without --register."""
    result = fit(raw, raw.with_name("unregistered"))
    return [text for text in result.warnings if "moved" in text]


def planned(raw, **options):
    return [output.path for job in qmrifit.plan(raw, **options).jobs for output in job.outputs]


def move_header(path, motion):
    image = nib.load(path, mmap=False)
    nib.save(nib.Nifti1Image(np.asarray(image.dataobj), motion @ image.affine), path)


def test_motion_between_flip_angles_is_undone(raw, out, tmp_path):
    scan = noisy(raw, FINE, b1_spread=0).vfa(flips=(20, 3), motion=[MOTION, None])
    fit(raw, out, register=True)
    assert_close(saved_motion(out, "flip20tr0p015"), MOTION)
    (entry,) = sidecar(out, "T1map")["Transforms"]
    assert (out / entry["Transform"].removeprefix("bids::")).is_file()
    assert entry["Applied"] and "flip-2" in entry["To"]
    assert entry["RotationDegrees"] == pytest.approx(3, abs=0.3)
    fit(raw, tmp_path / "plain")
    where = interior(scan.tissue)
    after, before = (
        error(load(path, "T1map"), scan.tissue.t1, where, 90) for path in (out, tmp_path / "plain")
    )
    assert after < 0.6 * before


def test_contrasts_are_registered_to_pdw(raw, out):
    other = np.linalg.inv(MOTION)
    noisy(raw, FINE).mts(motion=[None, MOTION, other])
    fit(raw, out, register=True)
    assert_close(saved_motion(out, "T1w_to-PDw"), MOTION)
    assert_close(saved_motion(out, "MTw_to-PDw"), other)


def test_still_scans_are_not_interpolated(raw, out, tmp_path):
    scanner = noisy(raw)
    scanner.vfa(), scanner.tb1afi()
    fit(raw, out, register=True), fit(raw, tmp_path / "plain")
    assert np.array_equal(load(out, "T1map"), load(tmp_path / "plain", "T1map"))
    assert np.array_equal(saved_motion(out, "flip20tr0p015"), np.eye(4))
    assert [entry["Applied"] for entry in sidecar(out, "T1map")["Transforms"]] == [False, False]


def test_a_fitted_b1_map_follows_its_anatomy(raw, out):
    scanner, motion = noisy(raw), rigid_motion((4, 0, -5), (12, -9, 6))
    scan = scanner.vfa()
    for path in scanner.tb1tfl(coarse=False).files:
        move_header(path, motion)
    fit(raw, out, register=True)
    assert_close(saved_motion(out, "B1"), motion)
    assert error(load(out, "T1map"), scan.tissue.t1, interior(scan.tissue), 50) < 4


def test_a_ready_map_stays_put(small, raw, out):
    small.vfa(), small.tb1map()
    fit(raw, out, register=True)
    assert any("TB1map.nii.gz has no anatomical" in text for text in sidecar(out, "T1map")["Assumptions"])
    assert not list(out.rglob("*from-B1*"))


def test_a_receive_map_is_read_where_its_contrast_lay(raw, out):
    scanner, motions = noisy(raw, b1_spread=0), [None, rigid_motion(shift=(0, 9, 8)), None]
    scan = scanner.mpm(echoes=1, receive=True, motion=motions)
    scanner.rb1cor(motion=motions, coarse=False)
    fit(raw, out, register=True)
    white = interior(scan.tissue) & (scan.tissue.label == 4)
    assert np.median(load(out, "R1map")[white] * scan.tissue.t1[white]) == pytest.approx(1, abs=0.02)


def test_results_do_not_depend_on_threads(raw, tmp_path):
    noisy(raw, (32, 40, 34)).mts(motion=[None, MOTION, MOTION])
    contents = []
    for count in (1, 3):
        fit(raw, out := tmp_path / str(count), register=True, nprocs=count)
        contents.append({path.name: digest(path) for path in out.glob("sub-01/anat/*")})
    assert sum(name.endswith("_xfm.txt") for name in contents[0]) == 2
    assert contents[0] == contents[1]


def test_a_slice_is_registered_within_its_plane(raw, out):
    motion = rigid_motion((0, 0, 3), (2.4, -1.8, 0))
    noisy(raw, (176, 224, 1)).mtr(motion=[None, motion])
    assert "--register" in quick_check(raw)[0]
    fit(raw, out, register=True)
    assert_close(saved_motion(out, "MTon"), motion)


def test_voxels_that_left_the_field_of_view_are_not_fitted(raw, out):
    scan = noisy(raw).vfa(flips=(3, 10, 20), motion=[None, None, rigid_motion(shift=(0, 0, 9.6))])
    for path in scan.files:
        image = nib.load(path, mmap=False).slicer[:, :, :45]
        nib.save(image, path)
    fit(raw, out, register=True)
    t1 = load(out, "T1map")
    assert t1[:, :, 41].any() and not t1[:, :, 42:].any()


@pytest.mark.parametrize("damage", ["noise", "blank", "upside down"])
def test_what_cannot_be_registered_is_said(raw, out, damage):
    scan = noisy(raw).vfa(flips=(3, 10, 20))
    changes = {
        "noise": lambda data: np.random.default_rng(0).rayleigh(500, data.shape),
        "blank": lambda data: np.full_like(data, 500),
        "upside down": lambda data: data[:, ::-1, ::-1].copy(),
    }
    edit_image(scan.files[2], changes[damage])
    result = fit(raw, out, register=True)
    assert any("flip-3" in text and "is not registered" in text for text in result.warnings)
    assert not list(out.rglob("*from-flip20*"))


def test_a_nulled_scalp_does_not_drag_a_still_scan(raw, out):
    noisy(raw, (32, 40, 34)).irt1((0.05, 0.4, 1.1, 2.5))
    fit(raw, out, register=True)
    assert {entry["Applied"] for entry in sidecar(out, "T1map")["Transforms"]} == {False}


def test_tiny_images_are_left_with_a_warning(raw, out):
    Scanner(raw, shape=(6, 7, 6)).vfa()
    assert quick_check(raw) == []
    assert any("too small" in text for text in fit(raw, out, register=True).warnings)


def test_transforms_are_planned_and_change_no_other_name(small, raw):
    small.mts(), small.mpm(echoes=1), small.tb1afi()
    plain, registered = planned(raw), planned(raw, register=True)
    assert [path for path in registered if not path.endswith("_xfm.txt")] == plain
    assert sorted(set(registered) - set(plain)) == [
        f"sub-01/anat/sub-01_from-{source}_to-PDw_mode-image_desc-{method}_xfm.txt"
        for source in ("B1", "MTw", "T1w")
        for method in ("MPM", "MTS")
    ]


@pytest.mark.parametrize("shape", ["24 28 24", "20 23 20", "28 33 28"])
def test_the_still_inversion_recovery_example_is_not_moved(raw, out, shape):
    cli.main([str(raw), "--sessions", "irt1", "--shape", *shape.split()])
    fit(raw, out, register=True)
    assert not any(entry["Applied"] for entry in sidecar(out, "T1map")["Transforms"])


@needs_data
def test_a_real_cord_is_registered(out):
    fit(DATA / "scans" / "cord_mtr", out, register=True)
    reference = DATA / "reference" / "cord_mtr_seg_mtoff.nii.gz"
    ratios = load(out, "MTRmap")[nib.load(reference).get_fdata() > 0]
    assert (ratios.mean(), ratios.std()) == pytest.approx((31, 8.5), abs=1)
