"""Eigenvalues and eigenvectors of a small Hermitian matrix: Householder's reduction, then implicit QL.

Real and imaginary parts lie in arrays of their own. A real matrix has an empty imaginary part.
"""

import math
from typing import NamedTuple

from qmrifit.engine.dialect import Doubles, declared, fill, inline, jit, part

_MOST_SWEEPS = 60


@declared
class Numbers:
    real: Doubles
    imag: Doubles


class _Piece(NamedTuple):
    real: Doubles
    imag: Doubles


Vector = Numbers | _Piece


@declared
class Eigensystem:
    size: int
    # The matrix, column after column. `decompose` leaves its reflectors here.
    columns: Numbers
    # The eigenvalues, in no order.
    values: Doubles
    # Of the tridiagonal form: its second diagonal, and its eigenvectors one after the other.
    couplings: Doubles
    basis: Doubles
    # The factor of each reflector.
    factors: Numbers
    spare: Numbers


@inline
def piece(vector: Vector, start: int, size: int) -> Vector:
    return _Piece(part(vector.real, start, size), part(vector.imag, start, size if vector.imag.size else 0))


@inline
def get(vector: Vector, i: int) -> complex:
    return complex(vector.real[i], vector.imag[i] if vector.imag.size else 0.0)


@inline
def put(vector: Vector, i: int, value: complex) -> None:
    vector.real[i] = value.real
    if vector.imag.size:
        vector.imag[i] = value.imag


@inline
def clear(vector: Vector) -> None:
    fill(vector.real, 0.0)
    fill(vector.imag, 0.0)


@inline
def inner(first: Vector, second: Vector) -> complex:
    """The sum of conj(first) * second."""
    real = imag = 0.0
    if first.imag.size == 0:
        for i in range(first.real.size):
            real += first.real[i] * second.real[i]
    for i in range(first.imag.size):
        real += first.real[i] * second.real[i] + first.imag[i] * second.imag[i]
        imag += first.real[i] * second.imag[i] - first.imag[i] * second.real[i]
    return complex(real, imag)


@inline
def add(target: Vector, factor: complex, source: Vector) -> None:
    if target.imag.size == 0:
        for i in range(target.real.size):
            target.real[i] += factor.real * source.real[i]
    for i in range(target.imag.size):
        real, imag = source.real[i], source.imag[i]
        target.real[i] += factor.real * real - factor.imag * imag
        target.imag[i] += factor.real * imag + factor.imag * real


@inline
def _below(system: Eigensystem, column: int, row: int) -> Vector:
    """A column's entries below a row."""
    return piece(system.columns, column * system.size + row + 1, system.size - row - 1)


@inline
def _make_reflector(vector: Vector) -> tuple[complex, float]:
    """Turns x into v, so that (1 - factor v v')' x is (length, 0, 0, ...). Returns the factor and length."""
    first, norm = get(vector, 0), math.sqrt(inner(vector, vector).real)
    if not norm > 1e-150:
        return 0j, 0.0
    length = -norm if first.real > 0 else norm
    gap = first - length
    scale = gap.conjugate() * (1 / (gap.real**2 + gap.imag**2))
    for i in range(1, vector.real.size):
        put(vector, i, get(vector, i) * scale)
    put(vector, 0, 1 + 0j)
    return gap * (-1 / length), length


@inline
def _tridiagonalise(system: Eigensystem) -> None:
    for k in range(system.size - 1):
        reflector, rest = _below(system, k, k), system.size - k - 1
        factor, system.couplings[k] = _make_reflector(reflector)
        put(system.factors, k, factor)
        image = piece(system.spare, 0, rest)
        clear(image)
        for j in range(rest):
            add(image, factor * get(reflector, j), _below(system, k + 1 + j, k))
        add(image, -0.5 * factor * inner(image, reflector), reflector)
        for j in range(rest):
            add(_below(system, k + 1 + j, k), -get(image, j).conjugate(), reflector)
            add(_below(system, k + 1 + j, k), -get(reflector, j).conjugate(), image)
    system.couplings[system.size - 1] = 0.0
    for k in range(system.size):
        system.values[k] = system.columns.real[k * system.size + k]


@inline
def _sweep(system: Eigensystem, first: int, last: int) -> None:
    """One QL step with Wilkinson's shift on a block of the tridiagonal form, by Givens rotations."""
    values, couplings, size = system.values, system.couplings, system.size
    ratio = (values[first + 1] - values[first]) / (2 * couplings[first])
    root = math.sqrt(ratio * ratio + 1)
    pivot = values[last] - values[first] + couplings[first] / (ratio + (root if ratio > 0 else -root))
    sine, cosine, moved = 1.0, 1.0, 0.0
    for i in range(last - 1, first - 1, -1):
        bulge, coupling = sine * couplings[i], cosine * couplings[i]
        couplings[i + 1] = norm = math.sqrt(bulge * bulge + pivot * pivot)
        sine, cosine = (bulge / norm, pivot / norm) if norm > 0 else (0.0, 1.0)
        lower = values[i + 1] - moved
        mixed = (values[i] - lower) * sine + 2 * cosine * coupling
        moved, pivot = sine * mixed, cosine * mixed - coupling
        values[i + 1] = lower + moved
        own, following = part(system.basis, i * size, size), part(system.basis, (i + 1) * size, size)
        for j in range(size):
            own[j], following[j] = (
                cosine * own[j] - sine * following[j],
                sine * own[j] + cosine * following[j],
            )
    values[first] -= moved
    couplings[first], couplings[last] = pivot, 0.0


@jit
def decompose(system: Eigensystem) -> None:
    """Sets the eigenvalues of a matrix that has no negative ones."""
    _tridiagonalise(system)
    fill(system.basis, 0.0)
    negligible = 0.0
    for k in range(system.size):
        system.basis[k * system.size + k] = 1.0
        negligible += 1e-15 * abs(system.values[k])
    for first in range(system.size):
        for _ in range(_MOST_SWEEPS):
            last = first
            while last < system.size - 1 and abs(system.couplings[last]) > negligible:
                last += 1
            if last == first:
                break
            _sweep(system, first, last)


@jit
def eigenvector(system: Eigensystem, index: int) -> Vector:
    """That of `values[index]`. It lasts until the next call."""
    vector, size = piece(system.spare, 0, system.size), system.size
    for k in range(size):
        put(vector, k, complex(system.basis[index * size + k], 0.0))
    for k in range(size - 2, -1, -1):
        reflector, tail = _below(system, k, k), piece(vector, k + 1, size - k - 1)
        add(tail, -get(system.factors, k) * inner(reflector, tail), reflector)
    return vector
