"""From the local field to susceptibility, both in ppm.

Minimises |dipole * chi - field|² / 2 + weight |gradient of chi|₁ by ADMM. The gradient is split off as a
variable of its own, so that each pass is one division in k-space and one soft threshold.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from qmrifit.methods.susceptibility.fourier import FourierBox

# In ppm/mm. It is the weight over ADMM's penalty, and so sets the pace but not the minimum.
_THRESHOLD = 0.01
_TOLERANCE = 1e-3
MOST_PASSES = 250


@dataclass(frozen=True)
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
    gain, offset = _division(box, field, direction, weight / _THRESHOLD)
    chi, following = np.zeros(box.shape, np.float32), np.zeros(box.shape, np.float32)
    # ADMM's scaled multipliers, one for each axis, in ppm a voxel.
    duals, next_duals = np.zeros((3, *box.shape), np.float32), np.zeros((3, *box.shape), np.float32)
    for passes in range(1, MOST_PASSES + 1):
        box.convolve(partial(_shrink, box, chi, duals, next_duals), gain, offset, out=following)
        change, size = np.sum(box.threads.each(partial(_squared_norms, chi, following), box.planes), axis=0)
        chi, following, duals, next_duals = following, chi, next_duals, duals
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


def _shrink(
    box: FourierBox, chi: np.ndarray, duals: np.ndarray, next_duals: np.ndarray, planes: slice
) -> np.ndarray:
    """Thresholds the gradient in some planes, sets their next duals, and returns G'(shrunk - dual)."""
    sides = box.spacing.tolist()

    def pull(axis: int, steps: np.ndarray, dual: np.ndarray, next_dual: np.ndarray) -> np.ndarray:
        """Turns chi's `steps` along an axis, in place, into (shrunk - dual) / side²."""
        limit = _THRESHOLD * sides[axis]
        steps += dual
        np.clip(steps, -limit, limit, out=next_dual)
        steps -= next_dual
        steps -= next_dual
        steps *= sides[axis] ** -2
        return steps

    own, size = chi[planes], len(chi)
    ahead = np.empty_like(own)
    np.subtract(own[1:], own[:-1], out=ahead[:-1])
    np.subtract(chi[planes.stop % size], own[-1], out=ahead[-1])
    pull(0, ahead, duals[0, planes], next_duals[0, planes])
    # The plane before belongs to another piece, which keeps its dual.
    before = planes.start - 1
    total = np.empty_like(own)
    total[0] = pull(0, own[0] - chi[before], duals[0, before], total[0]) - ahead[0]
    np.subtract(ahead[:-1], ahead[1:], out=total[1:])
    for axis in (1, 2):
        steps = np.roll(own, -1, axis)
        steps -= own
        pull(axis, steps, duals[axis, planes], next_duals[axis, planes])
        total -= steps
        total += np.roll(steps, 1, axis)
    return total


def _squared_norms(old: np.ndarray, new: np.ndarray, planes: slice) -> tuple[float, float]:
    change = new[planes] - old[planes]
    return float(np.einsum("ijk,ijk", change, change)), float(np.einsum("ijk,ijk", new[planes], new[planes]))
