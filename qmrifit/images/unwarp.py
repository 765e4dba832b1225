"""Undoes the shift that off-resonance causes along an EPI's phase-encoding axis."""

import numpy as np

from qmrifit.images.grid import Grid
from qmrifit.images.resample import resample
from qmrifit.images.smoothing import scaled_width, smooth_inside
from qmrifit.images.volume import Stored, Volume, finite


def extended_field(
    field: Volume, magnitude: Volume, grid: Grid, motion: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """A field map, smoothed a little beyond its mask, and its magnitude; both on another grid."""
    hertz, brightness = field.array(), finite(magnitude.array())
    inside = hertz != 0
    weights = (
        np.clip(brightness / np.median(brightness[inside]), 0, 1) ** 2 * inside
        if inside.any()
        else inside * 0.0
    )
    smoothed = Stored.of(
        field.grid, smooth_inside(hertz, weights, field.grid, scaled_width(field.grid, 10.0))
    )
    return resample(smoothed, grid, motion).array(), finite(resample(magnitude, grid, motion).array())


def shift_along(image: np.ndarray, shift: np.ndarray, axis: int, order: int = 1) -> np.ndarray:
    """out(x) = image(x + shift(x)), with the shift in voxels."""
    from scipy.ndimage import map_coordinates

    places = np.indices(image.shape, np.float32)
    places[axis] += shift
    return map_coordinates(image, places, order=order, mode="nearest")
