"""Registration and the quick check on thick slices and coarse voxels, and between TB1DAM's angles."""

import numpy as np
import pytest
from helpers import edit_image, fit, load, sidecar
from scipy.ndimage import affine_transform
from test_registration import MOTION, assert_close, move_header, noisy, quick_check, saved_motion

from qmrifit.images import registration
from qmrifit.images.descent import Descent
from qmrifit.images.grid import Grid
from qmrifit.images.patches import Reference
from qmrifit.images.picture import Picture
from qmrifit.images.stillness import Judge, Verdict
from qmrifit.images.volume import Stored
from qmrifit.simulate.grid import rigid_motion, transform

# White matter, grey matter, CSF and scalp.
PDW, T1W, AFI = (38, 39, 32, 57), (53, 43, 20, 122), (53, 41, 18, 140)
FOUR_MM = (44, 56, 48)


def shells(signals, voxel, motion=None, slices=1):
    """A nearly round head with soft edges. Each voxel is the mean of several `slices`."""
    shape = tuple(round(extent / size) for extent, size in zip((152, 184, 140), voxel))
    affine = np.diag([*voxel, 1.0])
    affine[:3, 3] = -np.multiply(voxel, np.array(shape) - 1) / 2
    to_head, values = affine if motion is None else np.linalg.inv(motion) @ affine, 0
    for offset in (np.arange(slices) + 0.5) / slices - 0.5:
        i, j, k = np.indices(shape, np.float32, sparse=True)
        x, y, z = transform(to_head, (i, j, k + np.float32(offset)))
        depth = 60 * (1 - np.sqrt((x / 66) ** 2 + (y / 82) ** 2 + (z / 60) ** 2))
        folds = 5 * np.sin(x / 6) * np.sin(y / 7 + 2) * np.sin(z / 5 + 1)
        white, grey, fluid, skull, skin = (
            (1 + np.tanh(depth - edge)) / 2 for edge in (19 + folds, 11.5, 9, 5, 0)
        )
        values += np.tensordot(signals, [white, grey - white, fluid - grey, skin - skull], 1) / slices
    noise = np.random.default_rng(signals[0]).normal(size=(2, *shape))
    values = np.hypot(values + noise[0], noise[1]).astype(np.float32)
    return Picture(values / values.max(), affine, Grid(shape, affine))


def registered(reference, other):
    with registration.one_itk_thread():
        motion = registration.register(Reference(reference), other)
    assert motion.evident
    return motion


def test_thick_slices_are_registered_and_checked():
    still, moved = shells(PDW, (2, 2, 5), slices=3), shells(T1W, (2, 2, 5), MOTION, slices=3)
    quick = Judge(Stored.of(still.grid, still.values)).compare(Stored.of(moved.grid, moved.values))
    assert quick.verdict is Verdict.MOVED
    assert quick.slide.shift == pytest.approx(MOTION[:3, 3], abs=0.3)
    assert quick.slide.degrees == pytest.approx(3, abs=1)
    assert_close(registered(still, moved).matrix, MOTION)


def test_a_coarse_field_map_is_placed_on_a_finer_scan():
    assert_close(registered(shells(PDW, (2, 2, 2)), shells(AFI, (4, 4, 4), MOTION, 3)).matrix, MOTION)


def test_hard_edges_are_registered_at_4_mm(raw, out):
    noisy(raw, FOUR_MM).vfa(motion=[None, MOTION])
    fit(raw, out, register=True)
    assert_close(saved_motion(out, "flip20tr0p015"), MOTION)


def test_the_search_stands_in_when_the_patches_go_astray(raw, out, monkeypatch):
    run, astray = Descent.run, rigid_motion((0, 60, 0))

    def stray(self, other, start, precision):
        return run(self, other, start, precision) if precision == np.inf else (astray, 0.1)

    monkeypatch.setattr(Descent, "run", stray)
    noisy(raw, FOUR_MM).mtr(motion=[None, MOTION])
    assert any("only roughly" in text for text in fit(raw, out, register=True).warnings)
    assert_close(saved_motion(out, "MTon"), MOTION, mm=1, degrees=2)


def test_the_quick_check_says_when_nothing_matches(raw):
    move_header(noisy(raw, (32, 40, 34)).vfa().files[1], rigid_motion((50, 0, 40), (30, 0, 30)))
    (text,) = quick_check(raw)
    assert "could not match" in text and "flip-2_VFA" in text


def test_double_angles_are_registered_and_their_map_is_placed(raw, out):
    scanner = noisy(raw, FOUR_MM)
    scanner.vfa()
    scan = scanner.tb1dam(flips=(120, 60), coarse=False)
    to_source = np.linalg.inv(MOTION @ scan.grid.affine) @ scan.grid.affine
    # The lowest angle moves, and the map with it.
    edit_image(scan.files[1], lambda data: np.abs(affine_transform(data, to_source)))
    (text,) = quick_check(raw)
    assert "have moved" in text and "flip-1_TB1DAM" in text
    fit(raw, out, register=True)
    assert_close(saved_motion(out, "flip120_to-flip60"), np.linalg.inv(MOTION))
    assert_close(saved_motion(out, "B1"), MOTION)
    assert "flip-2_TB1DAM" in sidecar(out, "T1map")["Transforms"][-1]["From"]
    white = scan.tissue.label == 4
    assert np.median(load(out, "T1map")[white] / scan.tissue.t1[white]) == pytest.approx(1, abs=0.02)
