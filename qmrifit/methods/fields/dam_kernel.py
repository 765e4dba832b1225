"""Fully relaxed images at two or more angles: S = A |sin(B1 a)|."""

import math
from collections.abc import Sequence

import numpy as np

from qmrifit.engine.dialect import (
    Cells,
    Doubles,
    Floats,
    Integers,
    LaneArray,
    Lanes,
    Nothing,
    Status,
    declared,
    gather,
    inline,
    jit,
    where,
)
from qmrifit.engine.lookup import best_match
from qmrifit.engine.separable import Curves, Search, separable_solver
from qmrifit.engine.status import FITTED, NO_SIGNAL
from qmrifit.engine.voxel_loop import VoxelKernel
from qmrifit.engine.voxels import VoxelModel


@declared
class Protocol:
    flips: Doubles
    edges: Integers
    # A grid of B1 from bound to bound, and for each node its curve of length 1.
    grid: Doubles
    unit_curves: Floats


class Parameters(Cells):
    b1: Lanes
    amplitude: LaneArray


class Maps(Cells):
    TB1map: Lanes


@jit
def signal(at: Parameters, _known: Nothing, protocol: Protocol, _work: Curves, curve: LaneArray) -> None:
    for i in range(curve.size):
        curve[i] = at.amplitude[0] * abs(math.sin(at.b1 * protocol.flips[i]))


@inline
def _shape(b1: Lanes, _q: Lanes, flips: Doubles, curves: Curves) -> None:
    for i in range(flips.size):
        sine, slope = math.sin(b1 * flips[i]), flips[i] * math.cos(b1 * flips[i])
        curves.g[i], curves.by_p[i] = abs(sine), where(sine >= 0.0, slope, -slope)


_solve = separable_solver(_shape, two_parameters=False)


@jit
def estimate(y: LaneArray, _known: Nothing, protocol: Protocol, work: Curves, found: Parameters) -> Status:
    grid, has_signal = protocol.grid, (y.size > 2) | ((y[0] > 0.0) & (y[1] > 0.0))
    search = Search(gather(grid, best_match(y, protocol.unit_curves)), grid[0], grid[grid.size - 1])
    solution = _solve(
        y, protocol.edges, protocol.flips, search, Search(0.0, 0.0, 0.0), has_signal, work, found.amplitude
    )
    found.b1 = solution.p
    return where(has_signal, solution.status, NO_SIGNAL)


@jit
def derive(at: Parameters, _known: Nothing, _protocol: Protocol, _work: Curves, out: Maps) -> Status:
    out.TB1map = 100.0 * at.b1
    return FITTED


DAM = VoxelKernel("dam", estimate, signal, derive, has_errors=False)


def largest_b1(flips: Sequence[float]) -> float:
    """Up to where the magnitudes tell B1 from its mirror images."""
    if len(set(flips)) == 2:
        return min(3.0, math.pi / max(flips))
    common = math.gcd(*(round(10 * math.degrees(flip)) for flip in flips)) / 10
    return min(3.0, 90 / common)


def model(flips: Sequence[float]) -> VoxelModel:
    grid = np.linspace(0.05, largest_b1(flips) * (1 - 1e-6), 16 + round(24 * max(flips)))
    curves = np.abs(np.sin(np.outer(grid, flips)))
    curves /= np.linalg.norm(curves, axis=1, keepdims=True)
    protocol = Protocol(flips=flips, edges=[0, len(flips)], grid=grid, unit_curves=curves)
    return VoxelModel(DAM, protocol, parameters=2, sizes={"amplitude": 1})
