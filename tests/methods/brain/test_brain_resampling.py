"""Interpolation into a template's space, and smoothing within a tissue, against exact answers."""

import numpy as np
import pytest

from qmrifit.images.grid import Grid
from qmrifit.images.volume import Stored
from qmrifit.methods.brain.image import Image
from qmrifit.methods.brain.resampling import Warped, smoothed_within, stretch

GRID = Grid((12, 10, 8), np.eye(4))
VOXELS = np.indices(GRID.shape, np.float32)


def rows(places):
    return np.array([axis.ravel(order="F") for axis in places], np.float32)


def test_voxels_without_an_estimate_do_not_dim_their_neighbours():
    source = Stored.of(GRID, np.where(VOXELS[0] < 6, 3.0, 0.0))
    places = rows(VOXELS + np.array([0.3, 0, 0]).reshape(3, 1, 1, 1))
    assert np.allclose(Warped(source, GRID, places, has_gaps=True).array(), source.array())
    assert Warped(source, GRID, places, has_gaps=False).array()[5, 4, 4] == pytest.approx(2.1)


def test_the_jacobian_is_the_volume_that_a_voxel_stands_for():
    x, y, z = VOXELS
    found = stretch(rows([x + 0.05 * x**2, 2 * y + 0.3 * z, 0.5 * z]), GRID)
    assert np.allclose(found[1:-1], (1 + 0.1 * x)[1:-1], rtol=1e-4)


def test_smoothing_takes_nothing_from_another_tissue_and_weighs_by_the_jacobian():
    tissue = (VOXELS[0] < 6).astype(np.float32)
    values = np.where(tissue, 1 + VOXELS[1] % 2, 50).astype(np.float32)
    jacobian = 1 + 2 * (VOXELS[1] % 2)
    smoothed = smoothed_within(Image(values, GRID.affine), tissue, jacobian, fwhm_mm=3)
    assert smoothed[5, 5, 4] == pytest.approx((1 * 1 + 3 * 2) / 4, abs=0.005)
