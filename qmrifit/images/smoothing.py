"""Gaussian smoothing of field maps."""

import numpy as np

from qmrifit.images.grid import Grid

_HEAD_FIELD_OF_VIEW_MM = 240.0


def scaled_width(grid: Grid, width_for_head: float) -> float:
    """A FWHM in mm that shrinks with the field of view, so that a mouse is not smoothed like a head."""
    extent = float((grid.spacing * grid.shape).max())
    return round(width_for_head * min(1.0, extent / _HEAD_FIELD_OF_VIEW_MM), 3)


def smooth(values: np.ndarray, grid: Grid, fwhm: float) -> np.ndarray:
    from scipy.ndimage import gaussian_filter

    sigmas = np.where(np.array(grid.shape) > 1, np.minimum(fwhm / 2.3548 / grid.spacing, grid.shape), 0)
    return gaussian_filter(values, sigmas, mode="constant")


def smooth_inside(values: np.ndarray, weights: np.ndarray, grid: Grid, fwhm: float) -> np.ndarray:
    """A weighted local mean, which does not sag at the rim; 0 where no weight reaches."""
    total, weight = smooth(values * weights, grid, fwhm), smooth(weights, grid, fwhm)
    return np.divide(
        total, weight, out=np.zeros_like(total), where=(weight > 0.01) | ((weights > 0) & (weight > 0))
    )
