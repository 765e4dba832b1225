"""Rigid motion from the correlation of small patches.

A patch mostly holds one edge between two tissues, and so correlates, with either sign, whatever the contrast and
the bias field. The sum of -log(1 - r²) over patches, their mutual information, is maximised by Gauss-Newton steps.
"""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import map_coordinates

from qmrifit.images.picture import Picture

_MOST_PATCHES, _FEWEST_PATCHES = 600, 8
# Keeps a few perfect patches from outweighing all others.
_FLOOR = 0.01
_MOST_STEPS = 40


@dataclass(frozen=True, eq=False)
class Motion:
    # Takes a world point of the reference to where it lies in the other image.
    matrix: np.ndarray
    # Points all over the object, a row each.
    points: np.ndarray
    # The median r² of the patches, and the standard error in mm of the worst-placed point.
    agreement: float
    error: float

    @property
    def displacements(self) -> np.ndarray:
        return _apply(self.matrix, self.points) - self.points

    @property
    def largest(self) -> float:
        """In mm, at the object's edge."""
        return float(np.linalg.norm(self.displacements, axis=1).max())

    @property
    def shift(self) -> float:
        """In mm, at the object's centre."""
        return float(np.linalg.norm(self.displacements.mean(axis=0)))

    @property
    def degrees(self) -> float:
        return float(np.degrees(np.arccos(np.clip((np.trace(self.matrix[:3, :3]) - 1) / 2, -1, 1))))

    def voxels(self, affine: np.ndarray) -> float:
        """The largest displacement, in the voxels of a grid."""
        return float(np.linalg.norm(self.displacements @ np.linalg.inv(affine[:3, :3]).T, axis=1).max())


def _apply(matrix: np.ndarray, points: np.ndarray) -> np.ndarray:
    # Here and below einsum stands in for BLAS, whose sums depend on its number of threads.
    return np.einsum("ij,...j->...i", matrix[:3, :3], points) + matrix[:3, 3]


def _rigid(twist: np.ndarray, centre: np.ndarray) -> np.ndarray:
    """A shift, and a rotation vector about `centre`, as a matrix."""
    cross, angle = np.cross(np.eye(3), twist[3:]), np.linalg.norm(twist[3:]) / np.pi
    matrix = np.eye(4)
    matrix[:3, :3] += np.sinc(angle) * cross + 0.5 * np.sinc(angle / 2) ** 2 * cross @ cross
    matrix[:3, 3] = twist[:3] + centre - matrix[:3, :3] @ centre
    return matrix


def _standardised(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    rows = rows - rows.mean(axis=1, keepdims=True)
    norms = np.linalg.norm(rows, axis=1, keepdims=True) + 1e-12
    return rows / norms, norms


def _choose(picture: Picture) -> np.ndarray:
    """The voxel indices of patches that hold edges, of shape (patch, voxel, 3)."""
    shape, side = picture.values.shape, 5 if len(picture.axes) == 3 else 7
    stride = side if picture.values.size > 100_000 else 3
    starts = [np.arange(1, size - side, stride) if size > 1 else [0] for size in shape]
    corners = np.stack(np.meshgrid(*starts, indexing="ij"), axis=-1).reshape(-1, 1, 3)
    offsets = np.argwhere(np.ones([side if size > 1 else 1 for size in shape]))
    spread = picture.values[tuple((corners + offsets[::4]).T)].std(axis=0)
    kept = np.flatnonzero(spread > max(np.median(spread), 0.1 * np.quantile(spread, 0.95), 1e-6))
    picks = np.linspace(0, kept.size - 1, min(kept.size, _MOST_PATCHES)).astype(int)
    return corners[kept[picks]] + offsets


class Patches:
    """The reference at one scale."""

    def __init__(self, picture: Picture) -> None:
        indices, affine = _choose(picture), picture.affine
        self.points = _apply(affine, indices.astype(float))
        if len(indices) < _FEWEST_PATCHES:
            return

        def at(offset: np.ndarray | int) -> np.ndarray:
            return picture.values[tuple(np.moveaxis(indices + offset, -1, 0))].astype(float)

        self.centres = self.points.mean(axis=1)
        self.centre = self.centres.mean(axis=0)
        self.values, norms = _standardised(at(0))
        slopes = np.stack(
            [(at(step) - at(-step)) / 2 for step in np.eye(3, dtype=int)[picture.axes]], axis=-1
        )
        directions = affine[:3, picture.axes]
        gradient = np.einsum("pva,ai->pvi", slopes, np.linalg.pinv(directions))
        # The shifts and rotations that are free: of a slice, those within its plane.
        self.freedom = np.eye(6)
        if len(picture.axes) == 2:
            plane, self.freedom = np.linalg.qr(directions)[0], np.zeros((6, 3))
            self.freedom[:3, :2], self.freedom[3:, 2] = plane, np.cross(*plane.T)
        change = np.concatenate([gradient, np.cross(self.points - self.centre, gradient)], axis=-1)
        change = np.einsum("pvi,ik->pvk", change, self.freedom) / norms[..., None]
        change -= change.mean(axis=1, keepdims=True)
        change -= self.values[..., None] * np.einsum("pv,pvk->pk", self.values, change)[:, None]
        self.change, self.curvature = change, np.einsum("pvi,pvk->pik", change, change)

    def _compare(self, other: Picture, matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The other image's patches, and their correlations: 0 for those that it does not cover."""
        where, shape = _apply(np.linalg.inv(other.affine) @ matrix, self.points), np.array(other.values.shape)
        covered = ((where > -0.5) & (where < shape - 0.5)).all(axis=(1, 2))
        seen = map_coordinates(other.values, np.moveaxis(where, -1, 0), float, order=1, mode="nearest")
        seen, norms = _standardised(seen)
        return seen, np.einsum("pv,pv->p", seen, self.values) * (covered & (norms[:, 0] > 1e-6))

    def match(self, other: Picture, start: np.ndarray, precision: float) -> Motion | None:
        """The best motion near `start`, to within `precision` mm. None if the images share too little."""
        if len(self.points) < _FEWEST_PATCHES:
            return None
        matrix, arms = start, self.centres - self.centre
        reach, gain, last = np.linalg.norm(arms, axis=1).max(), 1.0, None
        for _ in range(_MOST_STEPS):
            seen, r = self._compare(other, matrix)
            if np.count_nonzero(r) < _FEWEST_PATCHES:
                return None
            weights = r / (1 + _FLOOR - r**2)
            pulls = weights[:, None] * np.einsum("pv,pvk->pk", seen, self.change)
            curvature = np.einsum("p,pik->ik", weights * r, self.curvature)
            inverse = self.freedom @ np.linalg.inv(curvature + 1e-9 * np.eye(len(curvature)))
            twist = inverse @ pulls.sum(axis=0)
            step = twist * [1, 1, 1, reach, reach, reach]
            if np.linalg.norm(step) < precision:
                break
            # Reweighted steps fall short, so they are lengthened for as long as they keep their direction.
            if last is not None:
                gain = min(1.6 * gain, 6.0) if step @ last > 0 else min(gain / 2, 1.0)
            last = step
            matrix = matrix @ np.linalg.inv(_rigid(gain * twist, self.centre))
        # Each patch's share of the last step shows how far they disagree.
        shares = np.einsum("ik,pk->pi", inverse, pulls)
        covariance = np.einsum("pi,pk->ik", shares, shares)
        levers = np.concatenate(
            [np.broadcast_to(np.eye(3), (len(arms), 3, 3)), np.cross(arms[:, None], np.eye(3))], 2
        )
        variance = np.einsum("pai,ik,pak->p", levers, covariance, levers).max()
        return Motion(matrix, self.centres, float(np.median(r[r != 0] ** 2)), float(np.sqrt(variance)))


def obstacle(reference: Picture, other: Picture) -> str:
    """Why motion between two images cannot be measured, or nothing."""
    if min(len(reference.axes), len(other.axes)) < 2:
        return "the images are too small"
    if min(len(reference.axes), len(other.axes)) == 2 and not reference.source.matches(other.source):
        return "one has few slices, and the other is not on its grid"
    if not (np.ptp(reference.values) and np.ptp(other.values)):
        return "an image is blank"
    return ""


def finest_size(*pictures: Picture) -> float:
    """The voxel size, in mm, that all can show."""
    return max(float(picture.grid.spacing[picture.axes].min()) for picture in pictures)


class Reference:
    """An image that others are compared with."""

    def __init__(self, picture: Picture) -> None:
        self.picture = picture
        self._patches: dict[float, Patches] = {}

    def match(self, other: Picture, start: np.ndarray | None = None) -> Motion | None:
        """Without `start`, from rest and through a coarser scale. There must be no `obstacle`."""
        finest, motion = finest_size(self.picture, other), None
        extent = (self.picture.grid.spacing * self.picture.values.shape)[self.picture.axes].min()
        coarse = start is None and extent > 48 * finest
        for size in (3 * finest, finest) if coarse else (finest,):
            if size not in self._patches:
                self._patches[size] = Patches(self.picture.blurred(size))
            start = motion.matrix if motion else np.eye(4) if start is None else start
            precision = size * (0.002 if size == finest else 0.02)
            motion = self._patches[size].match(other.blurred(size), start, precision)
        return motion
