"""Smooth fields as polynomials in a grid's voxel indices, fitted by weighted least squares."""

import itertools

import numpy as np

from qmrifit.frozen import frozen


def _powers(positions: np.ndarray, order: int) -> np.ndarray:
    return positions[:, None] ** np.arange(order + 1)


def _contract(values: np.ndarray, tables: list[np.ndarray]) -> np.ndarray:
    """Multiplies each axis by its table. einsum, unlike BLAS, sums alike on any number of threads."""
    for table in tables:
        values = np.einsum("ijk,il->jkl", values, table)
    return values


def _solve(matrix: np.ndarray, sums: np.ndarray) -> np.ndarray:
    """Gauss-Jordan on a positive definite matrix. At this size, LAPACK's result depends on its threads."""
    rows = np.column_stack([matrix, sums])
    for step in range(len(rows)):
        pivot = rows[step] / rows[step, step]
        rows -= rows[:, step, None] * pivot
        rows[step] = pivot
    return rows[:, -1]


@frozen
class Polynomials:
    """Those of a total `order` over a grid of `shape`, whose axes run from -1 to 1."""

    shape: tuple[int, ...]
    order: int

    @property
    def exponents(self) -> np.ndarray:
        """A row for each term. The first is the constant."""
        every = itertools.product(range(self.order + 1), repeat=3)
        return np.array([term for term in every if sum(term) <= self.order])

    def _tables(self, order: int) -> list[np.ndarray]:
        return [_powers(np.linspace(-1, 1, size), order) for size in self.shape]

    def projections(self, values: np.ndarray) -> np.ndarray:
        """The sum of `values` times each term."""
        return _contract(values.astype(float), self._tables(self.order))[tuple(self.exponents.T)]

    def products(self, weights: np.ndarray) -> np.ndarray:
        """The weighted sum of each pair of terms: the matrix of the normal equations."""
        moments = _contract(weights.astype(float), self._tables(2 * self.order))
        pairs = self.exponents[:, None] + self.exponents[None]
        return moments[tuple(np.moveaxis(pairs, -1, 0))]

    def field(self, coefficients: np.ndarray) -> np.ndarray:
        cube = np.zeros((self.order + 1,) * 3)
        cube[tuple(self.exponents.T)] = coefficients
        return _contract(cube, [table.T for table in self._tables(self.order)]).astype(np.float32)

    def fit(self, values: list[np.ndarray], weights: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """The field, and a level for each class, whose sum best explains the classes' `values`.

        Each class has a value and a weight in every voxel. The first class's level is 0.
        """
        weighted, count = [own * weight for own, weight in zip(values, weights)], len(self.exponents)
        mixed = np.array([self.projections(own) for own in weights[1:]]).reshape(-1, count)
        matrix = np.block([[self.products(np.sum(weights, axis=0)), mixed.T], [mixed, np.diag(mixed[:, 0])]])
        sums = [*self.projections(np.sum(weighted, axis=0)), *(own.sum(dtype=float) for own in weighted[1:])]
        # The ridge keeps terms that the tissue does not determine at 0.
        solution = _solve(matrix + (1e-10 * matrix[0, 0] + 1e-30) * np.eye(len(matrix)), np.array(sums))
        return self.field(solution[:count]), np.array([0.0, *solution[count:]])
