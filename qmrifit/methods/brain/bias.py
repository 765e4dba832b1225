"""The uneven brightness of an image that is to be segmented."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from qmrifit.methods.brain.polynomial import Polynomials

# The SD, in slices of 2 mm, over which a slab's profile is smoothed.
_PROFILE_SLICES = 1.5
# A slice with this share of the fullest one's tissue is corrected by half.
_SPARSE_SLICE = 0.01


def slice_means(sums: np.ndarray, weights: np.ndarray, sigma: float) -> np.ndarray:
    """From each slice's weighted sum and total weight: smoothed, and drawn to 0 where there is little."""
    sums, weights = (ndimage.gaussian_filter1d(values, sigma, mode="constant") for values in (sums, weights))
    return (sums / (weights + _SPARSE_SLICE * weights.max() + 1e-30)).astype(np.float32)


class Bias:
    """A polynomial, times a profile across the slices: an excited slab falls off too sharply for the former.

    `slices` holds, for each axis of the acquisition, the slice that each voxel of `image` came from.
    """

    def __init__(self, image: np.ndarray, region: np.ndarray, slices: Sequence[np.ndarray]) -> None:
        self.logs = np.log(np.maximum(image, np.float32(1e-6) * image.max()))
        self.region, self.slices = region, slices
        self.profiles = np.zeros(image.shape, np.float32)

    def restrict_to(self, region: np.ndarray) -> None:
        """The profiles found so far are kept."""
        self.region = region

    def spread(self, values: np.ndarray) -> np.ndarray:
        """From the voxels of the region to the whole grid."""
        whole = np.zeros(self.region.shape, np.float32)
        whole[self.region] = values
        return whole

    def fit(self, white: np.ndarray, grey: np.ndarray, order: int) -> np.ndarray:
        """The factor that brings white matter to 1. The weights are those of the region's voxels."""
        rest = self.logs - self.profiles
        field, levels = Polynomials(rest.shape, order).fit(
            [rest, rest], [self.spread(white), self.spread(grey)]
        )
        weights = white + grey
        for slices in self.slices:
            own, count = slices[self.region], int(slices.max()) + 1
            left = weights * (self.logs - self.profiles - field)[self.region] - grey * levels[1]
            sums, totals = (np.bincount(own, values, count) for values in (left, weights))
            self.profiles += slice_means(sums, totals, _PROFILE_SLICES)[slices]
        field += self.profiles
        return np.exp(np.clip(field, field[self.region].min(), field[self.region].max()))
