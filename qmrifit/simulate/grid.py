"""Voxel grids and rigid motions in world millimetres (right, anterior, superior)."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

FIELD_OF_VIEW = (176.0, 224.0, 192.0)
_DIRECTIONS = {"R": (0, 1), "L": (0, -1), "A": (1, 1), "P": (1, -1), "S": (2, 1), "I": (2, -1)}


def rigid_motion(degrees: Sequence[float] = (0, 0, 0), shift: Sequence[float] = (0, 0, 0)) -> np.ndarray:
    """The 4 x 4 matrix that turns about x, y and z in that order, and then shifts."""
    matrix = np.eye(4)
    matrix[:3, :3] = Rotation.from_euler("xyz", degrees, degrees=True).as_matrix()
    matrix[:3, 3] = shift
    return matrix


def transform(matrix: np.ndarray, points: Sequence[np.ndarray] | np.ndarray) -> np.ndarray:
    """Apply a 4 x 4 matrix to three broadcastable coordinate arrays."""
    x, y, z = points
    return np.stack([a * x + b * y + d + c * z for a, b, c, d in np.asarray(matrix)[:3].tolist()])


@dataclass(frozen=True, eq=False)
class Grid:
    shape: tuple[int, ...]
    affine: np.ndarray

    @classmethod
    def head(
        cls,
        shape: Sequence[int],
        orientation: str = "RAS",
        tilt_deg: float = 0.0,
        field_of_view: Sequence[float] = FIELD_OF_VIEW,
        middle: Sequence[float] = (0, 0, 0),
    ) -> "Grid":
        """A grid over the field of view, tilted about the left-right axis.

        `orientation` names the direction in which each voxel index grows.
        """
        if len(shape) != 3 or min(shape) < 1:
            raise ValueError(f"A grid needs three positive sizes, not {tuple(shape)}.")
        directions = [_DIRECTIONS.get(letter, (-1, 0)) for letter in orientation]
        if sorted(axis for axis, _ in directions) != [0, 1, 2]:
            raise ValueError(f"An orientation names each axis once, as RAS does, not {orientation!r}.")
        affine = np.diag([0.0, 0.0, 0.0, 1.0])
        for index, (axis, sign) in enumerate(directions):
            step = sign * field_of_view[axis] / shape[index]
            affine[axis, index] = step
            affine[axis, 3] = -step * (shape[index] - 1) / 2
        return cls(tuple(int(size) for size in shape), rigid_motion((tilt_deg, 0, 0), middle) @ affine)

    def points(self) -> np.ndarray:
        """World coordinates of the voxel centres, of shape (3, *shape)."""
        return transform(self.affine, np.indices(self.shape, dtype=np.float32, sparse=True))
