"""DKI: the maps that follow from D and V. The fit itself is the tensor kernel's, with a longer design.

In the axes of D, every mean of K(n) = V(n) / D(n)² keeps only the even terms of V: V_iiii and V_iijj.
"""

import math

from qmrifit.engine.dialect import Cells, LaneArray, Lanes, Status, clip, fill, inline, jit
from qmrifit.engine.status import AT_BOUND, FITTED
from qmrifit.engine.voxel_loop import VoxelKernel
from qmrifit.methods.diffusion import tensor_kernel
from qmrifit.methods.diffusion.tensor_kernel import Known, Parameters, Protocol

# Water in spherical pores has the least kurtosis. Only a vanishing diffusivity gives more than the most.
_LEAST, _MOST = -3 / 7, 10.0
# A diffusivity below this share of the mean is no divisor to trust.
_SLOWEST = 1e-3
# The sum over ln s that gives the mean kurtosis to six digits.
_FIRST_NODE, _STEP, _NODES = -9.0, 0.8, 34


class Forms(Cells):
    log_s0: Lanes
    xx: Lanes
    yy: Lanes
    zz: Lanes
    xy: Lanes
    xz: Lanes
    yz: Lanes
    # The coefficients of V, for each set of four rising axes.
    terms: LaneArray


class Work(Cells):
    fit: tensor_kernel.Work
    forms: Forms
    # D as it is made diagonal, and its eigenvectors, one a row.
    matrix: LaneArray
    axes: LaneArray
    direction: LaneArray


class Maps(Cells):
    mk: Lanes
    ak: Lanes
    rk: Lanes
    mkt: Lanes


@jit
def estimate(y: LaneArray, known: Known, protocol: Protocol, work: Work, found: Parameters) -> Status:
    return tensor_kernel.estimate(y, known, protocol, work.fit, found)


@jit
def signal(at: Parameters, known: Known, protocol: Protocol, work: Work, curve: LaneArray) -> None:
    tensor_kernel.signal(at, known, protocol, work.fit, curve)


@inline
def _turn(values: LaneArray, first: int, second: int, cosine: float, sine: float) -> None:
    a, b = values[first], values[second]
    values[first], values[second] = cosine * a - sine * b, sine * a + cosine * b


@jit
def _diagonalise(work: Work) -> None:
    """By Jacobi's rotations, which give perpendicular axes also where eigenvalues are equal."""
    d, m, axes = work.forms, work.matrix, work.axes
    m[0], m[1], m[2], m[3], m[4], m[5], m[6], m[7], m[8] = (
        d.xx,
        d.xy,
        d.xz,
        d.xy,
        d.yy,
        d.yz,
        d.xz,
        d.yz,
        d.zz,
    )
    fill(axes, 0.0)
    axes[0] = axes[4] = axes[8] = 1.0
    for _sweep in range(6):
        for p in range(3):
            q = (p + 1) % 3
            if abs(m[3 * p + q]) <= 1e-12 * (abs(m[4 * p]) + abs(m[4 * q])):
                continue
            cotangent = (m[4 * q] - m[4 * p]) / (2.0 * m[3 * p + q])
            tangent = math.copysign(1.0, cotangent) / (
                abs(cotangent) + math.sqrt(cotangent * cotangent + 1.0)
            )
            cosine = 1.0 / math.sqrt(tangent * tangent + 1.0)
            for k in range(3):
                _turn(m, 3 * p + k, 3 * q + k, cosine, tangent * cosine)
                _turn(axes, 3 * p + k, 3 * q + k, cosine, tangent * cosine)
            for k in range(3):
                _turn(m, 3 * k + p, 3 * k + q, cosine, tangent * cosine)


@jit
def _quartic(work: Work, first: int, second: int, share: float) -> float:
    """V along one eigenvector plus `share` of another."""
    n, total, term = work.direction, 0.0, 0
    for i in range(3):
        n[i] = work.axes[3 * first + i] + share * work.axes[3 * second + i]
    for i in range(3):
        for j in range(i, 3):
            for k in range(j, 3):
                for m in range(k, 3):
                    total += work.forms.terms[term] * n[i] * n[j] * n[k] * n[m]
                    term += 1
    return total


@inline
def _mixed(work: Work, first: int, second: int, pure: float) -> float:
    """V_iijj, given `pure`, which is V_iiii + V_jjjj."""
    return (_quartic(work, first, second, 1.0) + _quartic(work, first, second, -1.0) - 2.0 * pure) / 12.0


@jit
def derive(at: Parameters, known: Known, protocol: Protocol, work: Work, out: Maps) -> Status:
    tensor_kernel.read_out(at, known, protocol, work.forms.flat)
    _diagonalise(work)
    m = work.matrix
    along = 0 if m[0] >= max(m[4], m[8]) else 1 if m[4] >= m[8] else 2
    second, third = (along + 1) % 3, (along + 2) % 3
    mean = (m[0] + m[4] + m[8]) / 3.0
    d1, d2, d3 = m[4 * along] / mean, m[4 * second] / mean, m[4 * third] / mean
    if not (mean > 0.0 and min(d2, d3) > _SLOWEST):
        return AT_BOUND
    v11, v22 = _quartic(work, along, along, 0.0), _quartic(work, second, second, 0.0)
    v33 = _quartic(work, third, third, 0.0)
    v12, v13 = _mixed(work, along, second, v11 + v22), _mixed(work, along, third, v11 + v33)
    v23 = _mixed(work, second, third, v22 + v33)

    # Over the sphere, <K> = 3/4 ∫ s sqrt(a1 a2 a3) Σ V_iijj a_i a_j ds, with a_i = 1 / (1 + s d_i).
    sphere, s = 0.0, math.exp(_FIRST_NODE)
    for _node in range(_NODES):
        a1, a2, a3 = 1.0 / (1.0 + s * d1), 1.0 / (1.0 + s * d2), 1.0 / (1.0 + s * d3)
        pure, mixed = (
            v11 * a1 * a1 + v22 * a2 * a2 + v33 * a3 * a3,
            v12 * a1 * a2 + v13 * a1 * a3 + v23 * a2 * a3,
        )
        sphere += 0.75 * _STEP * s * s * math.sqrt(a1 * a2 * a3) * (pure + 2.0 * mixed)
        s *= math.exp(_STEP)
    p, q = math.sqrt(d2), math.sqrt(d3)
    circle = v22 * (2.0 * p + q) / (p * d2) + v33 * (2.0 * q + p) / (q * d3) + 6.0 * v23 / (p * q)
    circle /= 2.0 * (p + q) * (p + q)

    scale = 1.0 / (mean * mean)
    out.mk, out.rk = clip(scale * sphere, _LEAST, _MOST), clip(scale * circle, _LEAST, _MOST)
    out.ak = clip(scale * v11 / (d1 * d1), _LEAST, _MOST)
    out.mkt = clip(scale * (v11 + v22 + v33 + 2.0 * (v12 + v13 + v23)) / 5.0, _LEAST, _MOST)
    return FITTED


KURTOSIS = VoxelKernel("kurtosis", estimate, signal, derive, lanes=False)
