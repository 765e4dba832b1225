"""DTI and QTI: ln S = ln S0 - B:D [+ (B x B):C / 2], by least squares weighted with the squared signal.

Tables, one block for each encoding of a slice: an orthonormal basis of the design (size x n), its rank,
and the readout (9 x size) from coefficients to ln S0, xx, yy, zz, xy, xz, yz of D, and the covariance's
shares of <tr(D D)> and <tr(D)^2>; and 1 for each signal that is used. Then the rotation into the
colours' axes. Fixed: the block's number from 1, if there are several.
Outputs: FA, MD, S0, three colours, microscopic FA.
"""

import math

from qmrifit.engine.driver import voxel_driver
from qmrifit.engine.jit import Array, clip, dot, fill, inline, jit, part, table
from qmrifit.engine.status import AT_BOUND, FITTED, NO_SIGNAL, NOT_CONVERGED

_READOUT = 9
# Less attenuation than this over the whole series is rounding.
_NO_DECAY = 1e-6


@jit
def _combine(basis: Array, coefficients: Array, target: Array) -> None:
    fill(target, 0.0)
    for j in range(coefficients.size):
        column, coefficient = part(basis, j * target.size, target.size), coefficients[j]
        for i in range(target.size):
            target[i] += coefficient * column[i]


@inline
def _solve(matrix: Array, vector: Array) -> bool:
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
def _eigenvalues(d: Array) -> tuple[float, float, float]:
    """Falling, from the trigonometric solution of the cubic."""
    mean = (d[0] + d[1] + d[2]) / 3.0
    xx, yy, zz, xy, xz, yz = d[0] - mean, d[1] - mean, d[2] - mean, d[3], d[4], d[5]
    radius = math.sqrt((xx * xx + yy * yy + zz * zz + 2.0 * (xy * xy + xz * xz + yz * yz)) / 6.0)
    determinant = xx * (yy * zz - yz * yz) - xy * (xy * zz - yz * xz) + xz * (xy * yz - yy * xz)
    angle = math.acos(clip(determinant / (2.0 * radius * radius * radius), -1.0, 1.0)) / 3.0
    high = mean + 2.0 * radius * math.cos(angle)
    low = mean + 2.0 * radius * math.cos(angle + 2.0 * math.pi / 3.0)
    return high, 3.0 * mean - high - low, low


@inline
def _direction(d: Array, value: float) -> tuple[float, float, float]:
    """Every column of the adjugate of D - value I lies along the eigenvector: take the longest."""
    xx, yy, zz, xy, xz, yz = d[0] - value, d[1] - value, d[2] - value, d[3], d[4], d[5]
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
def _describe(moments: Array, rotation: Array, out: Array) -> int:
    d = part(moments, 1, 6)
    high, middle, low = _eigenvalues(d)
    trace, squares = high + middle + low, high * high + middle * middle + low * low
    if not trace > 0.0:
        return AT_BOUND
    whole = squares + moments[7]
    micro = 1.5 - 0.5 * (trace * trace + moments[8]) / whole if whole > 0.0 else 0.0
    # Noise can make an eigenvalue negative, which no diffusion does.
    middle, low = max(middle, 0.0), max(low, 0.0)
    trace, squares = high + middle + low, high * high + middle * middle + low * low
    anisotropy = math.sqrt(clip(1.5 - 0.5 * trace * trace / squares, 0.0, 1.0))
    out[0], out[1], out[6] = anisotropy, trace / 3.0, math.sqrt(clip(micro, 0.0, 1.0))
    x, y, z = _direction(d, high)
    for k in range(3):
        out[3 + k] = anisotropy * abs(rotation[3 * k] * x + rotation[3 * k + 1] * y + rotation[3 * k + 2] * z)
    return FITTED


@jit
def _fit(y: Array, fixed: Array, tables: Array, work: Array, out: Array, curve: Array) -> int:
    n, ranks = y.size, table(tables, 1)
    block = int(clip(fixed[0] - 1.0, 0.0, ranks.size - 1.0)) if fixed.size else 0
    size, rank = table(tables, 0).size // (n * ranks.size), int(ranks[block])
    basis = part(table(tables, 0), block * size * n, size * n)
    readout = part(table(tables, 2), block * size * _READOUT, size * _READOUT)
    used = part(table(tables, 3), block * n, n)
    logs, weights, weighted = part(work, 0, n), part(work, n, n), part(work, 2 * n, n)
    moments, coefficients = part(work, 3 * n, _READOUT), part(work, 3 * n + _READOUT, rank)
    normal = part(work, 3 * n + _READOUT + rank, rank * rank)

    least, peak, balance = math.inf, 0.0, 0.0
    for i in range(n):
        balance += used[i] if y[i] > 0.0 else -used[i]
        if y[i] > 0.0 and used[i] > 0.0:
            least, peak = min(least, y[i]), max(peak, y[i])
    if balance <= 0.0:
        return NO_SIGNAL
    if peak - least < _NO_DECAY * peak:
        return AT_BOUND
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
            normal[j * rank + k] = dot(weighted, part(basis, k * n, n))
    if not _solve(normal, coefficients):
        return NOT_CONVERGED

    _combine(basis, coefficients, curve)
    for i in range(n):
        curve[i] = peak * math.exp(curve[i]) if used[i] > 0.0 else y[i]
    for k in range(_READOUT):
        moments[k] = dot(coefficients, part(readout, k * size, rank))
    out[2] = peak * math.exp(moments[0])
    return _describe(moments, table(tables, 4), out)


entry = voxel_driver(_fit)
