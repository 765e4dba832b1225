"""Free water that exchanges with a bound pool, from the Bloch-McConnell equations as matrices.

Times are in seconds, offsets in hertz and pulse amplitudes in tesla. All values broadcast.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import expm

from qmrifit.simulate.spins import Values

_RADIANS_PER_TESLA_SECOND = 2 * np.pi * 42.577478e6
_BOUND_R1 = 1.0
_ORIENTATIONS = 4000
# The rows of a state: the free pool's vector, the bound pool's Zeeman and dipolar order, and a constant 1.
_X, _Y, _Z, _BOUND, _DIPOLAR, _ONE = range(6)


class Pools(NamedTuple):
    fraction: Values  # the bound pool's share of all protons
    exchange: Values  # from the bound pool to the free one, in 1/s
    t1: Values  # as an inversion recovery shows it
    free_t2: Values
    bound_t2: Values
    dipolar_t1: Values = 0.0  # 0 for no dipolar order


def absorption(offset: Values, bound_t2: Values) -> np.ndarray:
    """The bound pool's line, in seconds: Gaussian lines of membranes at every angle to the field."""
    wanted = np.abs(np.multiply(offset, bound_t2))
    # Many voxels share nearly one value, so the sum is taken on a few and interpolated.
    nodes = np.unique(wanted) if wanted.size <= 200 else np.geomspace(wanted.min(), wanted.max(), 200)
    angle = (np.arange(_ORIENTATIONS) + 0.5) * np.pi / 2 / _ORIENTATIONS
    width = np.abs(1.5 * np.cos(angle) ** 2 - 0.5) / (2 * np.pi)
    lines = np.exp(-0.5 * (nodes[:, None] / width) ** 2) / (width * (2 * np.pi) ** 1.5)
    return bound_t2 * np.interp(wanted, nodes, np.average(lines, axis=1, weights=np.sin(angle)))


def _matrix(entries: dict[tuple[int, int], Values]) -> np.ndarray:
    matrix = np.zeros((*np.broadcast_shapes(*map(np.shape, entries.values())), _ONE + 1, _ONE + 1))
    for (row, column), value in entries.items():
        matrix[..., row, column] = value
    return matrix


def _at_rest(pools: Pools) -> np.ndarray:
    """The rates of change with no pulse on. The free pool is 1 at equilibrium."""
    size = pools.fraction / (1 - pools.fraction)

    def rates(free_r1: Values) -> np.ndarray:
        return _matrix(
            {
                (_X, _X): -1 / pools.free_t2,
                (_Y, _Y): -1 / pools.free_t2,
                (_Z, _Z): -free_r1 - pools.exchange * size,
                (_Z, _BOUND): pools.exchange,
                (_Z, _ONE): free_r1,
                (_BOUND, _BOUND): -_BOUND_R1 - pools.exchange,
                (_BOUND, _Z): pools.exchange * size,
                (_BOUND, _ONE): _BOUND_R1 * size,
                (_DIPOLAR, _DIPOLAR): -1 / np.maximum(pools.dipolar_t1, 1e-7),
            }
        )

    def mismatch(free_r1: float) -> np.ndarray:
        """0 if the two pools recover together at the rate 1 / t1."""
        along_z = rates(free_r1)[..., _Z : _BOUND + 1, _Z : _BOUND + 1]
        return np.linalg.det(along_z + np.multiply.outer(1 / pools.t1, np.eye(2)))

    return rates(mismatch(0.0) / (mismatch(0.0) - mismatch(1.0)))


def _irradiation(pools: Pools, amplitude: Values, offset: Values, both_sides: bool = False) -> np.ndarray:
    """What a pulse adds to the rates. One at both +offset and -offset builds no dipolar order."""
    nutation, precession = _RADIANS_PER_TESLA_SECOND * amplitude, 2 * np.pi * offset
    saturation = np.pi * nutation**2 * absorption(offset, pools.bound_t2)
    # The offset over the local dipolar field, whose square is the line's second moment.
    lever = precession * np.sqrt(15) * pools.bound_t2 * (pools.dipolar_t1 > 0) * (not both_sides)
    return _matrix(
        {
            (_X, _Y): precession,
            (_Y, _X): -precession,
            (_Y, _Z): nutation,
            (_Z, _Y): -nutation,
            (_BOUND, _BOUND): -saturation,
            (_BOUND, _DIPOLAR): saturation * lever,
            (_DIPOLAR, _BOUND): saturation * lever,
            (_DIPOLAR, _DIPOLAR): -saturation * lever**2,
        }
    )


def _unchanged_z(change: np.ndarray) -> np.ndarray:
    """The free pool's Mz in the state that the matrix `change` takes to 0."""
    return np.linalg.solve(change[..., :_ONE, :_ONE], -change[..., :_ONE, _ONE:])[..., _Z, 0]


def continuous_wave(pools: Pools, amplitude: Values, offset: Values, both_sides: bool = False) -> np.ndarray:
    """The share of the free pool's Mz that endless irradiation leaves."""
    return _unchanged_z(_at_rest(pools) + _irradiation(pools, amplitude, offset, both_sides))


def pulsed_gre(
    pools: Pools, envelope: np.ndarray, duration: float, offset: Values, flip: Values, tr: float
) -> np.ndarray:
    """A spoiled gradient echo with an MT pulse just before each excitation, which tips free water alone.

    `envelope` has the pulse's amplitude in each of its equal steps, along the first axis.
    """
    rest = _at_rest(pools)
    spoiled = np.diag([0.0, 0.0, 1.0, 1.0, 1.0, 1.0])
    excitation = spoiled + _matrix({(_Z, _Z): np.cos(flip) - 1})
    cycle = expm(rest * (tr - duration)) @ excitation
    for amplitude in envelope:
        cycle = expm((rest + _irradiation(pools, amplitude, offset)) * duration / len(envelope)) @ cycle
    return np.sin(flip) * _unchanged_z(spoiled @ cycle - np.eye(_ONE + 1))
