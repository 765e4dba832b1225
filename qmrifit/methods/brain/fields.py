"""The smooth fields that tissues reveal, and what follows from them: PD, MTV and UNICORT, on arrays."""

from functools import cached_property

import numpy as np
from scipy import ndimage

from qmrifit.frozen import frozen
from qmrifit.methods.brain.bias import slice_means
from qmrifit.methods.brain.image import Image
from qmrifit.methods.brain.polynomial import Polynomials

_OTHER_AXES = ((1, 2), (0, 2), (0, 1))
_NEARLY_PURE = 0.9
# Voxels are pooled in blocks, of which about this many span the brain.
_BLOCKS_ACROSS = 45
_PROFILE_BLOCKS = 0.8
_ROBUST_ROUNDS = 6
# Tukey's constant, in robust SDs; and the least SD, so that exact data are not all taken for outliers.
_OUTLIER_SDS, _LEAST_SD = 4.685, 0.005
_LEAST_VOXELS = 500
_LEAST_CSF_VOXELS = 10
# The amplitude of water over that of white matter is 1.45 in health.
_CSF_OVER_WHITE = (1.0, 2.0)


class TooLittleTissue(ValueError):
    """Its text says which tissue is lacking."""


@frozen
class Fractions:
    """Of each voxel of a map's grid."""

    grey: np.ndarray
    white: np.ndarray
    csf: np.ndarray

    @cached_property
    def brain(self) -> np.ndarray:
        return self.grey + self.white + self.csf >= 0.5


def _block_mm(brain: Image) -> float:
    return float((brain.grid.spacing * brain.values.shape).max()) / _BLOCKS_ACROSS


def _cropped(image: Image, tissues: Fractions) -> tuple[Image, Fractions]:
    """Both, within the box around the brain."""
    if not tissues.brain.any():
        raise TooLittleTissue("none of its voxels lies in the brain")
    spans = [np.flatnonzero(tissues.brain.any(axis=others)) for others in _OTHER_AXES]
    box, corner = tuple(slice(span[0], span[-1] + 1) for span in spans), np.eye(4)
    corner[:3, 3] = [side.start for side in box]
    within = Fractions(tissues.grey[box], tissues.white[box], tissues.csf[box])
    return Image(image.values[box], image.affine @ corner), within


def smooth_field(image: Image, tissues: Fractions, order: int) -> np.ndarray:
    """The factor, 1 on average in the brain, that best explains how grey and white matter vary in a map.

    Beyond those tissues, where a polynomial runs wild, it keeps its value at the nearest of them.
    """
    inner, within = _cropped(image, tissues)
    pure = [(own >= _NEARLY_PURE) & (inner.values > 0) for own in (within.white, within.grey)]
    if sum(map(np.count_nonzero, pure)) < _LEAST_VOXELS or not pure[0].any():
        raise TooLittleTissue("too few of its voxels are pure grey or white matter")
    cropped = inner.holding(np.log(np.where(inner.values > 0, inner.values, 1)))

    def pooled(values: np.ndarray) -> Image:
        return cropped.holding(values).coarse(_block_mm(cropped))

    counts = [pooled(own).values for own in pure]
    means = [
        pooled(own * cropped.values).values / np.maximum(count, 1e-6) for own, count in zip(pure, counts)
    ]
    blocks = pooled(within.brain)
    padded = np.pad(np.sum(counts, axis=0) > 0, 2)
    enclosed = ndimage.binary_fill_holes(ndimage.binary_closing(padded, iterations=2))[2:-2, 2:-2, 2:-2]
    logs = _robust_fit(means, counts, order)
    nearest = ndimage.distance_transform_edt(
        ~enclosed, blocks.grid.spacing, return_distances=False, return_indices=True
    )
    field = np.exp(blocks.holding(logs[tuple(nearest)]).on(image.grid, extended=True).values)
    return field / np.float32(field.mean(dtype=float, where=tissues.brain))


def _robust_fit(means: list[np.ndarray], counts: list[np.ndarray], order: int) -> np.ndarray:
    """A polynomial plus the profile of a slab along each axis. Each tissue counts by its uniformity, and
    lesions and vessels not at all.
    """
    polynomials, weights = Polynomials(counts[0].shape, order), counts
    field = profiles = np.zeros(counts[0].shape, np.float32)
    for _ in range(_ROBUST_ROUNDS):
        smooth, levels = polynomials.fit([mean - profiles for mean in means], weights)
        for others in _OTHER_AXES:
            left = [
                own * (mean - smooth - profiles - level) for mean, own, level in zip(means, weights, levels)
            ]
            sums, totals = (
                np.sum(values, axis=0, dtype=float).sum(axis=others) for values in (left, weights)
            )
            profiles = profiles + np.expand_dims(slice_means(sums, totals, _PROFILE_BLOCKS), others)
        field = smooth + profiles
        weights = [
            _trust(mean - field - np.float32(level), count)
            for mean, count, level in zip(means, counts, levels)
        ]
    return field


def _trust(residuals: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Tukey's weights, over the variance."""
    sd = max(1.4826 * float(np.median(np.abs(residuals[counts > 0]))), _LEAST_SD) if counts.any() else 1.0
    return counts * np.maximum(1 - (residuals / (_OUTLIER_SDS * sd)) ** 2, 0) ** 2 / sd**2


def transmit_field(r1: Image, tissues: Fractions, order: int) -> np.ndarray:
    """B1+ as a ratio whose mean in the brain is 1. With nominal angles, R1 reads low by its square."""
    field = smooth_field(r1, tissues, order) ** np.float32(-0.5)
    return field / np.float32(field.mean(dtype=float, where=tissues.brain))


def water_amplitude(amplitude: Image, tissues: Fractions) -> tuple[float, int]:
    """The median of an amplitude, free of the receive field, in the CSF deep in the brain; and its voxels."""
    amplitude, tissues = _cropped(amplitude, tissues)
    coarse = amplitude.holding(tissues.brain).coarse(_block_mm(amplitude))
    # Where the image cuts the brain, the depth is unknown, and is taken as small.
    depth = ndimage.distance_transform_edt(np.pad(coarse.values > 0.5, 1), coarse.grid.spacing)[
        1:-1, 1:-1, 1:-1
    ]
    pure = tissues.csf >= _NEARLY_PURE
    deep = np.zeros_like(pure)
    deep[pure] = coarse.holding(depth).at(amplitude.points(pure)) > 0.4 * depth.max()
    # Voxels at the wall of a ventricle hold some tissue, even if they look pure.
    for chosen in (ndimage.binary_erosion(deep), deep):
        if (values := amplitude.values[chosen & (amplitude.values > 0)]).size >= _LEAST_CSF_VOXELS:
            break
    else:
        raise TooLittleTissue("too few voxels of the ventricles are pure CSF and have an estimate")
    white = amplitude.values[(tissues.white >= _NEARLY_PURE) & (amplitude.values > 0)]
    water = float(np.median(values))
    if not _CSF_OVER_WHITE[0] < (ratio := water / float(np.median(white))) < _CSF_OVER_WHITE[1]:
        raise TooLittleTissue(
            f"the amplitude of CSF is {ratio:.2f} times that of white matter, not about 1.45"
        )
    return water, values.size


def tissue_volume(amplitude: np.ndarray, water: float, brain: np.ndarray) -> np.ndarray:
    """MTV. Noise makes it negative in half of the CSF, which is kept so that means stay true."""
    return np.where(brain & (amplitude > 0), 1 - amplitude / np.float32(water), np.float32(0))
