"""Gaussian smoothing of field maps."""

import numpy as np

from qmrifit.images.grid import Grid

_HEAD_FIELD_OF_VIEW_MM = 240.0


def scaled_width(grid: Grid, width_for_head: float) -> float:
    """A FWHM in mm that shrinks with the field of view, so that a mouse is not smoothed like a head."""
    extent = float((grid.spacing * grid.shape).max())
    return round(width_for_head * min(1.0, extent / _HEAD_FIELD_OF_VIEW_MM), 3)


def _sigmas(grid: Grid, fwhm: float) -> np.ndarray:
    return np.where(np.array(grid.shape) > 1, np.minimum(fwhm / 2.3548 / grid.spacing, grid.shape), 0)


def smooth(values: np.ndarray, grid: Grid, fwhm: float) -> np.ndarray:
    from scipy.ndimage import gaussian_filter

    return gaussian_filter(values, _sigmas(grid, fwhm), mode="constant")


def smooth_inside(values: np.ndarray, weights: np.ndarray, grid: Grid, fwhm: float) -> np.ndarray:
    """A weighted local mean, which does not sag at the rim; 0 where no weight reaches."""
    total, weight = smooth(values * weights, grid, fwhm), smooth(weights, grid, fwhm)
    return np.divide(
        total, weight, out=np.zeros_like(total), where=(weight > 0.01) | ((weights > 0) & (weight > 0))
    )


def error_of_smoothed(errors: np.ndarray, weights: np.ndarray, grid: Grid, fwhm: float) -> np.ndarray:
    """The standard error of `smooth_inside`, from independent errors of the voxels."""
    from scipy.ndimage import correlate1d, gaussian_filter1d

    variance = (weights * errors) ** 2
    for axis, sigma in enumerate(_sigmas(grid, fwhm)):
        if sigma:
            impulse = np.pad([1.0], int(4 * sigma + 0.5))
            taps = gaussian_filter1d(impulse, sigma, mode="constant")
            variance = correlate1d(variance, taps**2, axis, mode="constant")
    weight = smooth(weights, grid, fwhm)
    return np.divide(np.sqrt(variance), weight, out=np.zeros_like(weight), where=weight > 0)
