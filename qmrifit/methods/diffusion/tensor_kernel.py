"""DTI and QTI: ln S = ln S0 - B:D [+ (B x B):C / 2], by least squares weighted with the squared signal."""

import math

from qmrifit.engine.dialect import (
    Amplitude,
    Cells,
    Doubles,
    Integers,
    LaneArray,
    Lanes,
    PerParameterPair,
    PerSignal,
    Status,
    clip,
    declared,
    dot,
    fill,
    inline,
    jit,
    part,
)
from qmrifit.engine.status import AT_BOUND, FITTED, NO_SIGNAL, NOT_CONVERGED
from qmrifit.engine.voxel_loop import VoxelKernel

# Less attenuation than this over the whole series is rounding.
_NO_DECAY = 1e-6


@declared
class Protocol:
    """Each table but the last has a block for each encoding that a slice may have."""

    # An orthonormal basis of the design, by coefficient and signal.
    basis: Doubles
    ranks: Integers
    # From the coefficients to `Moments`, in their order.
    readout: Doubles
    # 1 for each signal that is used.
    used: Doubles
    # Into the colours' axes.
    rotation: Doubles


class Known(Cells):
    # The slice's block, counted from 1; empty if there is only one.
    block: LaneArray


class Parameters(Cells):
    coefficients: LaneArray


class Moments(Cells):
    log_s0: Lanes
    xx: Lanes
    yy: Lanes
    zz: Lanes
    xy: Lanes
    xz: Lanes
    yz: Lanes
    # The covariance's shares of <tr(D D)> and of <tr(D)^2>.
    in_squares: Lanes
    in_trace: Lanes


class Work(Cells):
    # The largest signal that is used, which the logarithms refer to.
    peak: Lanes
    measured: PerSignal
    logs: PerSignal
    weights: PerSignal
    weighted: PerSignal
    normal: PerParameterPair
    moments: Moments


class Maps(Cells):
    FA: Lanes
    ADC: Lanes
    S0map: Amplitude
    red: Lanes
    green: Lanes
    blue: Lanes
    microFA: Lanes


@jit
def _combine(basis: LaneArray, coefficients: LaneArray, target: LaneArray) -> None:
    fill(target, 0.0)
    for j in range(coefficients.size):
        column, coefficient = part(basis, j * target.size, target.size), coefficients[j]
        for i in range(target.size):
            target[i] += coefficient * column[i]


@inline
def _solve(matrix: LaneArray, vector: LaneArray) -> bool:
    """By Cholesky, in place, from the lower triangle."""
    size = vector.size
    for j in range(size):
        row = part(matrix, j * size, size)
        for k in range(j + 1):
            other = part(matrix, k * size, size)
            rest = row[k] - dot(part(row, 0, k), other)
            if k < j:
                row[k] = rest / other[k]
            elif rest > 1e-14 * row[k]:
                row[k] = math.sqrt(rest)
            else:
                return False
        vector[j] = (vector[j] - dot(part(row, 0, j), vector)) / row[j]
    for j in range(size - 1, -1, -1):
        vector[j] /= matrix[j * size + j]
        for k in range(j):
            vector[k] -= matrix[j * size + k] * vector[j]
    return True


@inline
def _eigenvalues(d: Moments) -> tuple[float, float, float]:
    """Falling, from the trigonometric solution of the cubic."""
    mean = (d.xx + d.yy + d.zz) / 3.0
    xx, yy, zz, xy, xz, yz = d.xx - mean, d.yy - mean, d.zz - mean, d.xy, d.xz, d.yz
    radius = math.sqrt((xx * xx + yy * yy + zz * zz + 2.0 * (xy * xy + xz * xz + yz * yz)) / 6.0)
    determinant = xx * (yy * zz - yz * yz) - xy * (xy * zz - yz * xz) + xz * (xy * yz - yy * xz)
    angle = math.acos(clip(determinant / (2.0 * radius * radius * radius), -1.0, 1.0)) / 3.0
    high = mean + 2.0 * radius * math.cos(angle)
    low = mean + 2.0 * radius * math.cos(angle + 2.0 * math.pi / 3.0)
    return high, 3.0 * mean - high - low, low


@inline
def _direction(d: Moments, value: float) -> tuple[float, float, float]:
    """Every column of the adjugate of D - value I lies along the eigenvector: take the longest."""
    xx, yy, zz, xy, xz, yz = d.xx - value, d.yy - value, d.zz - value, d.xy, d.xz, d.yz
    a, b, c = yy * zz - yz * yz, xx * zz - xz * xz, xx * yy - xy * xy
    ab, ac, bc = xz * yz - xy * zz, xy * yz - xz * yy, xy * xz - xx * yz
    x, y, z = ac, bc, c
    if a >= b and a >= c:
        x, y, z = a, ab, ac
    elif b >= c:
        x, y, z = ab, b, bc
    length = max(math.sqrt(x * x + y * y + z * z), 1e-300)
    return x / length, y / length, z / length


@inline
def block_of(known: Known, protocol: Protocol) -> int:
    return int(clip(known.block[0] - 1.0, 0.0, protocol.ranks.size - 1.0)) if known.block.size else 0


@inline
def _own(table: Doubles, block: int, protocol: Protocol) -> Doubles:
    size = table.size // protocol.ranks.size
    return part(table, block * size, size)


@jit
def signal(at: Parameters, known: Known, protocol: Protocol, work: Work, curve: LaneArray) -> None:
    block = block_of(known, protocol)
    used = _own(protocol.used, block, protocol)
    _combine(_own(protocol.basis, block, protocol), part(at.coefficients, 0, protocol.ranks[block]), curve)
    for i in range(curve.size):
        curve[i] = work.peak * math.exp(curve[i]) if used[i] > 0.0 else work.measured[i]


@jit
def estimate(y: LaneArray, known: Known, protocol: Protocol, work: Work, found: Parameters) -> Status:
    n, block = y.size, block_of(known, protocol)
    basis, used, rank = (
        _own(protocol.basis, block, protocol),
        _own(protocol.used, block, protocol),
        protocol.ranks[block],
    )
    logs, weights, weighted, coefficients = (
        work.logs,
        work.weights,
        work.weighted,
        part(found.coefficients, 0, rank),
    )
    least, peak, balance = math.inf, 0.0, 0.0
    for i in range(n):
        work.measured[i] = y[i]
        balance += used[i] if y[i] > 0.0 else -used[i]
        if y[i] > 0.0 and used[i] > 0.0:
            least, peak = min(least, y[i]), max(peak, y[i])
    if balance <= 0.0:
        return NO_SIGNAL
    if peak - least < _NO_DECAY * peak:
        return AT_BOUND
    work.peak = peak
    # A signal that has died has no logarithm: it counts as the least that the voxel has shown.
    for i in range(n):
        logs[i] = math.log(max(y[i], least) / peak)

    # The weights come from the unweighted fit, since those from the signals themselves would bias it.
    for j in range(rank):
        coefficients[j] = dot(part(basis, j * n, n), logs)
    _combine(basis, coefficients, weights)
    for i in range(n):
        weights[i] = math.exp(2.0 * weights[i])
    for j in range(rank):
        column = part(basis, j * n, n)
        for i in range(n):
            weighted[i] = weights[i] * column[i]
        coefficients[j] = dot(weighted, logs)
        for k in range(j + 1):
            work.normal[j * rank + k] = dot(weighted, part(basis, k * n, n))
    return FITTED if _solve(work.normal, coefficients) else NOT_CONVERGED


@jit
def read_out(at: Parameters, known: Known, protocol: Protocol, values: LaneArray) -> None:
    """The first rows of the readout."""
    block, size = block_of(known, protocol), at.coefficients.size
    readout, coefficients = (
        _own(protocol.readout, block, protocol),
        part(at.coefficients, 0, protocol.ranks[block]),
    )
    for k in range(values.size):
        values[k] = dot(coefficients, part(readout, k * size, size))


@inline
def _along(axis: Doubles, x: float, y: float, z: float) -> float:
    return abs(axis[0] * x + axis[1] * y + axis[2] * z)


@jit
def derive(at: Parameters, known: Known, protocol: Protocol, work: Work, out: Maps) -> Status:
    d = work.moments
    read_out(at, known, protocol, d.flat)
    high, middle, low = _eigenvalues(d)
    trace, squares = high + middle + low, high * high + middle * middle + low * low
    if not trace > 0.0:
        return AT_BOUND
    whole = squares + d.in_squares
    micro = 1.5 - 0.5 * (trace * trace + d.in_trace) / whole if whole > 0.0 else 0.0
    # Noise can make an eigenvalue negative, which no diffusion does.
    middle, low = max(middle, 0.0), max(low, 0.0)
    trace, squares = high + middle + low, high * high + middle * middle + low * low
    out.FA = math.sqrt(clip(1.5 - 0.5 * trace * trace / squares, 0.0, 1.0))
    out.ADC, out.microFA = trace / 3.0, math.sqrt(clip(micro, 0.0, 1.0))
    out.S0map = work.peak * math.exp(d.log_s0)
    x, y, z = _direction(d, high)
    out.red = out.FA * _along(part(protocol.rotation, 0, 3), x, y, z)
    out.green = out.FA * _along(part(protocol.rotation, 3, 3), x, y, z)
    out.blue = out.FA * _along(part(protocol.rotation, 6, 3), x, y, z)
    return FITTED


TENSOR = VoxelKernel("tensor", estimate, signal, derive, lanes=False)
