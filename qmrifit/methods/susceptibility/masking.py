"""Narrows a mask to where the phase can be trusted. Enclosed voxels stay: veins and bleeds are sources."""

import numpy as np

from qmrifit.methods.susceptibility.wraps import neighbours

# Noise has a coherence near 0. This is reached at an SNR of 2.4, or with 1.5 rad from voxel to voxel.
_LEAST_COHERENCE = 0.7
_MOST_MISFIT = 0.3
# Bridges thinner than this share of the thickest part, as from brain to scalp, eyes and neck, are cut.
_BRIDGE_SHARE = 0.2


def coherence(phase: np.ndarray, region: np.ndarray) -> np.ndarray:
    """The mean cosine of the steps between neighbours of the region, around each voxel."""
    from scipy.ndimage import uniform_filter

    total, count = np.zeros(phase.shape, np.float32), np.zeros(phase.shape, np.float32)
    for own, ahead in neighbours():
        pairs = region[own] & region[ahead]
        cosines = np.cos(phase[ahead] - phase[own]) * pairs
        for end in (own, ahead):
            total[end] += cosines
            count[end] += pairs
    return np.asarray(uniform_filter(total, 3) / np.maximum(uniform_filter(count, 3), 0.01))


def coherent_part(advance: np.ndarray, region: np.ndarray, is_brain: bool) -> np.ndarray:
    """Of a region that is not known to be the brain, only the largest solid piece is kept."""
    from scipy import ndimage

    mask = _filled(region & (coherence(advance, region) > _LEAST_COHERENCE))
    if is_brain:
        return mask
    depth = ndimage.distance_transform_cdt(np.pad(mask, 1), "taxicab")[1:-1, 1:-1, 1:-1]
    radius = round(_BRIDGE_SHARE * depth.max())
    pieces, count = ndimage.label(ndimage.binary_erosion(mask, iterations=max(radius, 1), border_value=1))
    if count == 0:
        return np.zeros_like(mask)
    core = pieces == 1 + np.argmax(np.bincount(pieces[pieces > 0])[1:])
    return np.asarray(ndimage.binary_dilation(core, iterations=radius + 2, mask=mask))


def well_fitted_part(mask: np.ndarray, misfit: np.ndarray) -> np.ndarray:
    """Without the outermost voxels, which are partly bone or air."""
    from scipy.ndimage import binary_erosion

    return np.asarray(binary_erosion(_filled(mask & (misfit <= _MOST_MISFIT)), border_value=1))


def _filled(mask: np.ndarray) -> np.ndarray:
    """As SciPy's binary_fill_holes, but in one pass."""
    from scipy.ndimage import label

    gaps, _ = label(np.pad(~mask, 1, constant_values=True))
    return np.asarray(gaps[1:-1, 1:-1, 1:-1] != gaps[0, 0, 0])
