"""Small patches on the edges of an image, and what another image shows at their places."""

import numpy as np
from scipy.ndimage import map_coordinates

from qmrifit.images.picture import Picture
from qmrifit.images.rigid import moved

FEWEST_PATCHES = 8


def standardised(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rows of mean 0 and norm 1, and the norms that they had."""
    rows = rows - rows.mean(axis=1, keepdims=True)
    norms = np.linalg.norm(rows, axis=1, keepdims=True) + 1e-12
    return rows / norms, norms


def on_edges(picture: Picture, side: int, most: int, faintest: float) -> np.ndarray:
    """The voxel indices of patches, of shape (patch, voxel, 3), a voxel clear of the border.

    `faintest` is the least slope that counts as an edge, as a share of the steep ones.
    """
    values, shape, margin = picture.values, picture.values.shape, side // 2 + 1
    inner = tuple(slice(margin, size - margin) if size > 1 else slice(None) for size in shape)
    spacing = picture.grid.spacing.tolist()
    steepness = np.sum([np.gradient(values, spacing[k], axis=k)[inner] ** 2 for k in picture.axes], axis=0)
    typical, steep = np.quantile(steepness.ravel()[:: 1 + 6 * (steepness.size > 100_000)], [0.5, 0.99])
    edges = np.flatnonzero(steepness > max(typical, faintest**2 * steep, 1e-14))
    # Steps of the golden ratio spread the patches evenly, and never in step with the rows.
    picks = np.unique((np.arange(most) * 0.6180339887498949 % 1 * edges.size).astype(int))
    centres = np.stack(np.unravel_index(edges[picks[picks < edges.size]], steepness.shape), axis=-1)
    offsets = np.argwhere(np.ones([side if size > 1 else 1 for size in shape]))
    return centres[:, None] + offsets + (np.array(shape) > 1)


def sample(picture: Picture, points: np.ndarray, order: int = 1) -> tuple[np.ndarray, np.ndarray]:
    """The values at world points, and which of the points the picture covers."""
    where = moved(np.linalg.inv(picture.affine), points)
    inside = ((where > -0.5) & (where < np.array(picture.values.shape) - 0.5)).all(axis=-1)
    values = picture.spline if order == 3 else picture.values
    where = np.moveaxis(where, -1, 0)
    return map_coordinates(values, where, np.float32, order, "nearest", prefilter=False), inside
