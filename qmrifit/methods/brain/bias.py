"""The uneven brightness of an image that is to be segmented."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from qmrifit.methods.brain.polynomial import Polynomials

# The SD, in slices of 2 mm, over which a slab's profile is smoothed.
_PROFILE_SLICES = 1.5
# A slice with this share of the fullest one's tissue is corrected by half.
_SPARSE_SLICE = 0.01
# In the logarithm. A smaller rise, or a fall, is more likely anatomy, as the CSF of the last slices.
_LEAST_RISE = 0.1


def slice_means(sums: np.ndarray, weights: np.ndarray, sigma: float) -> np.ndarray:
    """From each slice's weighted sum and total weight: smoothed, and drawn to 0 where there is little."""
    sums, weights = (ndimage.gaussian_filter1d(values, sigma, mode="constant") for values in (sums, weights))
    return (sums / (weights + _SPARSE_SLICE * weights.max() + 1e-30)).astype(np.float32)


class Bias:
    """A polynomial, times a profile across the slices.

    Where an excited slab falls off, R1 and MTsat rise too sharply for a polynomial. For such maps `slices`
    holds, for each axis of the acquisition, the slice that each voxel of `image` came from.
    """

    def __init__(self, image: np.ndarray, region: np.ndarray, slices: Sequence[np.ndarray]) -> None:
        self.logs = np.log(np.maximum(image, np.float32(1e-6) * image.max()))
        self.region, self.slices = region, slices
        self.profiles = [np.zeros(int(own.max()) + 1, np.float32) for own in slices]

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
        rest = self.logs - self._slab()
        field, levels = Polynomials(rest.shape, order).fit(
            [rest, rest], [self.spread(white), self.spread(grey)]
        )
        weights = white + grey
        for axis, slices in enumerate(self.slices):
            own, count = slices[self.region], len(self.profiles[axis])
            left = weights * (self.logs - self._slab() - field)[self.region] - grey * levels[1]
            sums, totals = (np.bincount(own, values, count) for values in (left, weights))
            profile = self.profiles[axis] + slice_means(sums, totals, _PROFILE_SLICES)
            self.profiles[axis] = np.where(profile > _LEAST_RISE, profile, 0)
        field += self._slab()
        return np.exp(np.clip(field, field[self.region].min(), field[self.region].max()))

    def _slab(self) -> np.ndarray | float:
        return sum(profile[slices] for profile, slices in zip(self.profiles, self.slices) if profile.any())
