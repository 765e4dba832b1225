"""Mends regions that spatial unwrapping has left a whole turn off, as it may a vein or a bleed.

Unwrapping joins a region to its surroundings through one pair of voxels. Here its whole surface has a say.
"""

import math
from collections.abc import Iterator

import numpy as np

from qmrifit.engine.threads import Threads
from qmrifit.methods.susceptibility.fourier import FourierBox

_TURN = 2 * math.pi
_GAP_VOXELS = 8


def neighbours() -> Iterator[tuple[tuple[slice, ...], tuple[slice, ...]]]:
    """For each axis, the indices of all voxels that have a next one, and of those next ones."""
    for axis in range(3):
        before = (slice(None),) * axis
        yield (*before, slice(-1)), (*before, slice(1, None))


def mend_wraps(phase: np.ndarray, mask: np.ndarray, threads: Threads) -> np.ndarray:
    """A region is moved by whole turns only if that makes the phase smoother."""
    from scipy.ndimage import label

    turns = _enclosed_turns(phase, mask, threads)
    if not turns.any():
        return phase
    regions, count = label(turns != 0)
    roughening = np.zeros(count + 1)
    for own, ahead in neighbours():
        edges = (turns[own] != turns[ahead]) & mask[own] & mask[ahead]
        old = phase[ahead][edges] - phase[own][edges]
        new = old - _TURN * (turns[ahead][edges] - turns[own][edges])
        owners = np.maximum(regions[own][edges], regions[ahead][edges])
        roughening += np.bincount(owners, np.abs(new) - np.abs(old), count + 1)
    return np.asarray(phase - _TURN * turns * (roughening < 0)[regions])


def _enclosed_turns(phase: np.ndarray, mask: np.ndarray, threads: Threads) -> np.ndarray:
    """The whole turns whose steps best match the jumps that are left in the phase, by least squares."""
    sources = np.zeros(phase.shape, np.float32)
    for own, ahead in neighbours():
        jumps = np.rint((phase[ahead] - phase[own]) / _TURN) * (mask[own] & mask[ahead])
        sources[own] -= jumps
        sources[ahead] += jumps
    if not sources.any():
        return sources
    box = FourierBox.around(phase.shape, np.ones(3), _GAP_VOXELS, threads)
    laplacian = box.laplacian()
    laplacian[0, 0, 0] = np.inf
    turns = box.filtered(box.forward(box.pad(sources)), 1 / laplacian)[tuple(map(slice, phase.shape))]
    return np.asarray(np.rint(turns) * mask)
