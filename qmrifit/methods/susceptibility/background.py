"""V-SHARP: removes the field of sources outside the mask, which equals its own mean over any ball inside."""

import numpy as np

from qmrifit.methods.susceptibility.fourier import FourierBox

# Frequencies that the largest ball passes more weakly than this are not restored.
_LEAST_GAIN = 0.05


def ball_radii(largest: float, spacing: np.ndarray) -> list[float]:
    """In mm, falling in steps of 1 to the longest voxel side: a smaller ball has no neighbour along it."""
    smallest = float(spacing.max())
    return [*np.arange(largest, smallest + 0.01, -1.0).tolist(), smallest]


def _ball(box: FourierBox, radius: float) -> tuple[tuple[np.ndarray, ...], np.ndarray]:
    """The voxels of a ball around the box's origin, and weights that average over it."""
    reach = radius * (1 + 1e-4)
    steps = np.floor(reach / box.spacing).astype(int)
    offsets = np.indices(2 * steps + 1).reshape(3, -1) - steps[:, None]
    squares = (offsets * box.spacing[:, None]) ** 2
    inside = squares.sum(axis=0) <= reach**2
    offsets, squares = offsets[:, inside], squares[:, inside]
    # Unequal voxel sides make a lopsided ball, whose mean keeps some of the background's curvature.
    # This is the least change of weights that gives it the same second moment along every axis.
    moments = squares.sum(axis=1)
    weights = 1 + np.linalg.solve(squares @ squares.T, moments.mean() - moments) @ squares
    return tuple(offsets), weights / weights.sum()


def _spectrum(box: FourierBox, voxels: tuple[np.ndarray, ...], weights: np.ndarray | float) -> np.ndarray:
    image = np.zeros(box.shape, np.float32)
    image[voxels] = weights
    return np.ascontiguousarray(box.forward(image).real)


def remove_background(
    box: FourierBox, field: np.ndarray, mask: np.ndarray, largest: float
) -> tuple[np.ndarray, np.ndarray]:
    """The local field, and the voxels around which some ball of up to `largest` mm fits in the mask."""
    field_spectrum, mask_spectrum = box.forward(field * mask), box.forward(mask)
    local, kept = np.zeros(box.shape, np.float32), np.zeros(box.shape, bool)
    widest_gain = None
    for radius in ball_radii(largest, box.spacing):
        voxels, weights = _ball(box, radius)
        fits = box.filtered(mask_spectrum, _spectrum(box, voxels, 1.0)) > weights.size - 0.5
        if not fits.any():
            continue
        gain = 1 - _spectrum(box, voxels, weights)
        np.copyto(local, box.filtered(field_spectrum, gain), where=fits & ~kept)
        kept |= fits
        widest_gain = gain if widest_gain is None else widest_gain
    if widest_gain is None:
        return local, kept
    restoring = np.divide(
        1, widest_gain, out=np.zeros_like(widest_gain), where=np.abs(widest_gain) >= _LEAST_GAIN
    )
    return box.filtered(box.forward(local), restoring) * kept, kept
