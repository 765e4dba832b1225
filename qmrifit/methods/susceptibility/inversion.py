"""From the local field to susceptibility, both in ppm.

Minimises |dipole * chi - field|² / 2 + weight |gradient of chi|₁ by ADMM. The gradient is split off as a
variable of its own, so that each pass is one division in k-space and one soft threshold.
"""

import math
from functools import partial

import numpy as np

from qmrifit.frozen import frozen
from qmrifit.methods.susceptibility.fourier import FourierBox
from qmrifit.methods.susceptibility.shrink_kernel import SHRINK, Axis, Shrinking

# In ppm.
_LEAST_THRESHOLD = 1e-3
# Overshooting each step by this factor reaches the same minimum in fewer passes.
_RELAXATION = 1.8
_TOLERANCE = 1e-3
MOST_PASSES = 250


@frozen
class Inversion:
    susceptibility: np.ndarray
    passes: int


def dipole_kernel(box: FourierBox, direction: np.ndarray) -> np.ndarray:
    """The spectrum of a unit source's field. `direction` is the main field's, along the box's axes."""
    frequencies = box.frequencies()
    odd, even = np.zeros((1, 1, 1), np.float32), np.zeros((1, 1, 1), np.float32)
    for k, cosine, side in zip(frequencies, direction.tolist(), box.spacing.tolist()):
        # The highest frequency has no sign, so its products with the others average to 0.
        highest = np.abs(k) * side > 0.5 - 1e-5
        odd, even = odd + k * cosine * ~highest, even + (k * cosine * highest) ** 2
    squared = np.asarray(sum(k * k for k in frequencies))
    squared[0, 0, 0] = 1
    kernel: np.ndarray = 1 / 3 - (odd**2 + even) / squared
    kernel[0, 0, 0] = 0
    return kernel


def invert(box: FourierBox, field: np.ndarray, direction: np.ndarray, weight: float) -> Inversion:
    # In ppm/mm. It is the weight over ADMM's penalty, and so sets the pace but not the minimum. The pace is
    # best with about the field's own size for each voxel.
    typical = math.sqrt(float(np.square(field).sum(dtype=float)) / max(1, int(np.count_nonzero(field))))
    threshold = max(typical, _LEAST_THRESHOLD) / float(box.spacing.mean())
    gain, offset = _division(box, field, direction, weight / threshold)
    chi, following = np.zeros(box.shape, np.float32), np.zeros(box.shape, np.float32)
    splits, next_splits = np.zeros((3, *box.shape), np.float32), np.zeros((3, *box.shape), np.float32)
    for passes in range(1, MOST_PASSES + 1):
        axes = _axes(box, threshold, splits, next_splits)
        box.convolve(partial(_shrink, chi, axes), gain, offset, out=following)
        change, size = np.sum(box.threads.each(partial(_squared_norms, chi, following), box.planes), axis=0)
        chi, following, splits, next_splits = following, chi, next_splits, splits
        if change <= _TOLERANCE**2 * size:
            return Inversion(chi, passes)
    return Inversion(chi, MOST_PASSES)


def _division(
    box: FourierBox, field: np.ndarray, direction: np.ndarray, penalty: float
) -> tuple[np.ndarray, np.ndarray]:
    """A pass sets chi's spectrum to `gain` times that of what `_shrink` returns, plus `offset`."""
    dipole = dipole_kernel(box, direction)
    divisor = dipole**2 + penalty * box.laplacian()
    divisor[0, 0, 0] = np.inf
    return penalty / divisor, box.forward(field) * (dipole / divisor)


def _axes(box: FourierBox, threshold: float, splits: np.ndarray, next_splits: np.ndarray) -> list[Axis]:
    return [
        Axis(
            size=size,
            split=split,
            next_split=next_split,
            threshold=np.array([threshold * side], np.float32),
            relaxation=np.array([_RELAXATION], np.float32),
            inverse_side_squared=np.array([side**-2], np.float32),
        )
        for size, side, split, next_split in zip(box.shape, box.spacing, splits, next_splits)
    ]


def _shrink(chi: np.ndarray, axes: list[Axis], planes: slice) -> np.ndarray:
    pull, (across_planes, rows, columns) = np.empty_like(chi[planes]), axes
    SHRINK(
        Shrinking(
            chi=chi, planes=across_planes, rows=rows, columns=columns, first_plane=planes.start, pull=pull
        )
    )
    return pull


def _squared_norms(old: np.ndarray, new: np.ndarray, planes: slice) -> tuple[float, float]:
    change = new[planes] - old[planes]
    return float(np.einsum("ijk,ijk", change, change)), float(np.einsum("ijk,ijk", new[planes], new[planes]))
