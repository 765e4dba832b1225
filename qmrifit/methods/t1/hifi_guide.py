"""Tells DESPOT1-HIFI which B1 is meant where several fit a voxel.

The true B1 is the same in neighbouring voxels. The false ones follow T1, so they part where two tissues meet.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from qmrifit.engine.voxels import VoxelModel, evaluate
from qmrifit.images.resample import resample
from qmrifit.images.smoothing import scaled_width, smooth_inside
from qmrifit.images.volume import Constant, Formula, Stored, Volume
from qmrifit.methods.t1.hifi_kernel import SOLUTIONS
from qmrifit.toolkit.workspace import Workspace

# In mm for a head: how far apart neighbours are, and the width over which their evidence is pooled.
_SPACING, _POOLING = 4.0, 24.0
# Values of ln B1 agree within this. Evidence needs one pair that does, and the next pair worse by as much.
_AGREEMENT = 0.08


def _evidence(logs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of each voxel's solutions (NaN for none), the sum and the count of those that a neighbour confirms."""
    total, count = np.zeros((2, *logs.shape[1:]), np.float32)
    for axis in (axis for axis in (1, 2, 3) if logs.shape[axis] > 1):
        gaps = np.nan_to_num(np.abs(logs[:, None] - np.roll(logs, 1, axis)), nan=9.0).reshape(
            -1, *total.shape
        )
        best, second = np.sort(gaps, axis=0)[:2]
        clear = (best < _AGREEMENT) & (second > best + _AGREEMENT)
        own = np.take_along_axis(logs, gaps.argmin(axis=0)[None] // len(logs), axis=0)[0]
        total, count = total + np.where(clear, own, 0), count + clear
    return total, count


def guide(workspace: Workspace[Any], model: VoxelModel, signals: Sequence[Volume]) -> Volume:
    """A rough B1, as a ratio. The mask must be set."""
    grid = workspace.grid
    strides = np.maximum(1, np.round(scaled_width(grid, _SPACING) / grid.spacing)).astype(int)
    lattice = tuple(slice(None, None, stride) for stride in strides)
    inside = workspace.mask.array()[lattice] > 0
    fit = evaluate(model, np.array([volume.array()[lattice][inside] for volume in signals]), {"guide": 1.0})
    solutions = np.array([fit[key] for key in SOLUTIONS])
    found = np.count_nonzero(solutions, axis=0)
    if not (found > 1).any():
        return Constant(grid, 1.0)
    logs = np.full((len(SOLUTIONS), *inside.shape), np.nan, np.float32)
    logs[:, inside] = np.log(np.where(solutions > 0, solutions, np.nan))
    total, count = _evidence(logs)
    if (share := (found > 1).sum() / (found > 0).sum()) > 0.4:
        workspace.notes.warn(
            f"In {100 * share:.0f} % of the voxels several values of B1 fit equally well, because the "
            "prepared image is near or before its null. The one that neighbouring tissues agree on is taken, "
            "or else the nearest to 100 %, but B1 and T1 may be wrong by tens of percent. A longer or a "
            "second InversionTime removes the doubt."
        )
    if not count.any():
        return Constant(grid, 1.0)

    coarse = replace(grid, shape=inside.shape, affine=grid.affine @ np.diag([*strides, 1]))
    width, overall = scaled_width(grid, _POOLING), total.sum() / count.sum()
    # Far from any evidence, its mean is taken.
    weights = count + 0.02
    field = smooth_inside((total + 0.02 * overall) / weights, weights, coarse, width)
    for _ in range(2):
        misses = np.nan_to_num(np.abs(logs - field), nan=9.0)
        nearest = np.take_along_axis(np.nan_to_num(logs), misses.argmin(axis=0)[None], axis=0)[0]
        near = misses.min(axis=0) < 2 * _AGREEMENT
        field = smooth_inside(np.where(near, nearest, field), near + 0.02, coarse, width / 2)
    ratio = resample(Stored.of(coarse, np.exp(field)), grid, positive_only=True)
    return Formula(lambda values: np.where(values > 0, values, np.exp(overall)), ratio)
