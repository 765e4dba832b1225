"""Rigid motion from the correlation of small patches.

A patch mostly holds one edge between two tissues, and so correlates, with either sign, whatever the contrast.
The sum of -log(1 - r²) over the patches, their mutual information, is maximised by Gauss-Newton steps.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.ndimage import map_coordinates

from qmrifit.images.picture import Picture

UNLIKE = "the images have too little in common"
_MOST_PATCHES, _FEWEST_PATCHES = 800, 8
# Keeps a few perfect patches from outweighing all others.
_FLOOR = 0.01
_MOST_STEPS = 30
# In voxels. Less leaves the noise and the interpolation to prefer whole-voxel shifts.
_BLUR = 0.6
_POLISH_BLUR, _POLISH_PATCHES = 0.9, 4000
# Still scans of unlike contrast reach 0.07 in simulation.
_CLEAR_GAIN = 0.08
_LEAST_AGREEMENT = 0.35
# More than a head can move in a coil.
_MOST_DEGREES, _MOST_SHIFT_MM = 20.0, 40.0


@dataclass(frozen=True, eq=False)
class Motion:
    # Takes a world point of the reference to where it lies in the other image.
    matrix: np.ndarray
    # Points all over the object, a row each.
    points: np.ndarray
    # The median r² of the patches, and the standard error in mm of the worst-placed point.
    agreement: float
    error: float
    # How much better the unblurred images match than at rest.
    gain: float = 0.0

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

    @property
    def evident(self) -> bool:
        """Whether the images show that there was any motion."""
        return self.gain > 0 and self.largest > (2 if self.gain > _CLEAR_GAIN else 10) * self.error

    @property
    def flaw(self) -> str:
        """Why it cannot be believed, or nothing."""
        if not self.agreement > _LEAST_AGREEMENT:
            return UNLIKE
        if self.degrees > _MOST_DEGREES or self.shift > _MOST_SHIFT_MM:
            return f"the best match, {self.shift:.0f} mm and {self.degrees:.0f}° away, is implausible"
        return ""

    def inverse(self) -> "Motion":
        return replace(self, matrix=np.linalg.inv(self.matrix), points=_apply(self.matrix, self.points))

    def gap(self, other: "Motion") -> float:
        """The most, in mm, by which two motions differ."""
        return replace(self, matrix=np.linalg.inv(other.matrix) @ self.matrix).largest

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


def _choose(picture: Picture, most: int) -> np.ndarray:
    """The voxel indices of patches centred on edges, of shape (patch, voxel, 3)."""
    shape, side = picture.values.shape, 5 if len(picture.axes) == 3 else 7
    values, margin = picture.values, side // 2 + 1
    inner = tuple(slice(margin, size - margin) if size > 1 else slice(None) for size in shape)
    steepness = np.sum([np.gradient(values, axis=axis)[inner] ** 2 for axis in picture.axes], axis=0)
    typical, steep = np.quantile(steepness.ravel()[:: 1 + 6 * (steepness.size > 100_000)], [0.5, 0.99])
    edges = np.flatnonzero(steepness > max(typical, 0.02 * steep, 1e-12))
    # Steps of the golden ratio spread the patches evenly, and never in step with the rows.
    picks = np.unique((np.arange(most) * 0.6180339887498949 % 1 * edges.size).astype(int))
    centres = np.stack(np.unravel_index(edges[picks[picks < edges.size]], steepness.shape), axis=-1)
    offsets = np.argwhere(np.ones([side if size > 1 else 1 for size in shape]))
    return centres[:, None] + offsets + (np.array(shape) > 1)


class Patches:
    """The reference at one scale. `indices` must hold some patches."""

    def __init__(self, picture: Picture, indices: np.ndarray, unshade: bool = True) -> None:
        self.picture, self.indices, self.unshade = picture, indices, unshade
        self.points = _apply(picture.affine, indices.astype(float))
        self.centres = self.points.mean(axis=1)
        self.centre = self.centres.mean(axis=0)
        self.arms = self.centres - self.centre
        self.reach = float(np.linalg.norm(self.arms, axis=1).max())
        self.levels = self._at(0).mean(axis=1)
        self.values, self.norms = _standardised(self._at(0))
        # The shifts and rotations that are free: of a slice, those within its plane.
        self.freedom = np.eye(6)
        if len(picture.axes) == 2:
            plane, self.freedom = np.linalg.qr(picture.affine[:3, picture.axes])[0], np.zeros((6, 3))
            self.freedom[:3, :2], self.freedom[3:, 2] = plane, np.cross(*plane.T)

    def _at(self, offset: np.ndarray | int) -> np.ndarray:
        return self.picture.values[tuple(np.moveaxis(self.indices + offset, -1, 0))].astype(float)

    @cached_property
    def _derivatives(self) -> tuple[np.ndarray, np.ndarray]:
        """How each standardised patch changes with each freedom, and the products of those changes."""
        axes = self.picture.axes
        slopes = np.stack([self._at(step) - self._at(-step) for step in np.eye(3, dtype=int)[axes]], axis=-1)
        gradient = np.einsum("pva,ai->pvi", slopes / 2, np.linalg.pinv(self.picture.affine[:3, axes]))
        change = np.concatenate([gradient, np.cross(self.points - self.centre, gradient)], axis=-1)
        change = np.einsum("pvi,ik->pkv", change, self.freedom, order="C") / self.norms[..., None]
        change -= change.mean(axis=2, keepdims=True)
        change -= self.values[:, None] * np.einsum("pv,pkv->pk", self.values, change)[..., None]
        return change, np.einsum("piv,pkv->pik", change, change)

    def _compare(
        self, other: Picture, matrix: np.ndarray, unshade: bool = True
    ) -> tuple[np.ndarray, np.ndarray]:
        """The other image's patches, and their correlations: 0 for those that it does not cover."""
        where = _apply(np.linalg.inv(other.affine) @ matrix, self.points)
        covered = ((where > -0.5) & (where < np.array(other.values.shape) - 0.5)).all(axis=(1, 2))
        seen = map_coordinates(other.values, np.moveaxis(where, -1, 0), float, order=1, mode="nearest")
        covered &= np.ptp(seen, axis=1) > 1e-6
        seen = _standardised(self._unshaded(seen, covered) if unshade and self.unshade else seen)[0]
        return seen, np.einsum("pv,pv->p", seen, self.values) * covered

    def _unshaded(self, seen: np.ndarray, covered: np.ndarray) -> np.ndarray:
        """Less the slope of a log-quadratic gain between the images, which would pass for a shift."""
        weights = np.minimum(self.levels / np.median(self.levels), 1) ** 2 * covered
        ratio = np.log((seen.mean(axis=1) + 1e-9) / (self.levels + 1e-9))
        place = np.concatenate([np.ones((len(seen), 1)), self.arms / self.reach], axis=1)
        terms = (place[:, :, None] * place[:, None]).reshape(-1, 16)
        normal = np.einsum("pi,pk->ik", weights[:, None] * terms, terms) + 1e-3 * np.eye(16)
        form = np.linalg.solve(normal, np.einsum("p,pi->i", weights * ratio, terms)).reshape(4, 4)
        slopes = 2 * np.einsum("pi,ik->pk", place, form[:, 1:]) / self.reach
        return seen * np.exp(-np.einsum("vi,pi->pv", self.points[0] - self.centres[0], slopes))

    def score(self, other: Picture, matrix: np.ndarray) -> float:
        """Twice the mutual information of an average patch."""
        r = self._compare(other, matrix)[1]
        r = r[r != 0]
        return float(-np.log(1 + _FLOOR - r**2).mean()) if r.size >= _FEWEST_PATCHES else 0.0

    def match(self, other: Picture, start: np.ndarray, precision: float) -> Motion | None:
        """The best motion near `start`, to within `precision` mm. None if the images share too little."""
        change, products = self._derivatives
        matrix, gain, last = start, 1.0, None
        for _ in range(_MOST_STEPS):
            seen, r = self._compare(other, matrix)
            if np.count_nonzero(r) < _FEWEST_PATCHES:
                return None
            weights = r / (1 + _FLOOR - r**2)
            pulls = weights[:, None] * np.einsum("pv,pkv->pk", seen, change)
            curvature = np.einsum("p,pik->ik", weights * r, products)
            inverse = self.freedom @ np.linalg.inv(curvature + 1e-9 * np.eye(len(curvature)))
            twist = inverse @ pulls.sum(axis=0)
            step = twist * np.repeat([1, self.reach], 3)
            if np.linalg.norm(step) < precision:
                break
            # Reweighted steps fall short, so they are lengthened for as long as they keep their direction.
            if last is not None:
                gain = min(1.6 * gain, 6.0) if step @ last > 0 else min(gain / 2, 1.0)
            last = step
            matrix = matrix @ np.linalg.inv(_rigid(gain * twist, self.centre))
        error = self._error(np.einsum("ik,pk->pi", inverse, pulls))
        # The gain alone can make a featureless image correlate.
        plain = self._compare(other, matrix, unshade=False)[1]
        return Motion(matrix, self.centres, float(np.median(np.minimum(r**2, plain**2)[r != 0])), error)

    def _error(self, shares: np.ndarray) -> float:
        """The standard error of the worst-placed point, from each patch's share of the last step."""
        shifts = np.broadcast_to(np.eye(3), (len(shares), 3, 3))
        levers = np.concatenate([shifts, np.cross(self.arms[:, None], np.eye(3))], axis=2)
        variance = np.einsum("pai,ik,pak->p", levers, np.einsum("pi,pk->ik", shares, shares), levers).max()
        # Patches that overlap do not count as independent.
        used = np.zeros(self.picture.values.shape, bool)
        used[tuple(self.indices.T)] = True
        return float(np.sqrt(variance * self.values.size / np.count_nonzero(used)))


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
    """An image that others are compared with.

    Allowing for different shading also absorbs a part of a rotation, so `same_coil` gives the finer answer.
    """

    def __init__(self, picture: Picture, same_coil: bool = False) -> None:
        self.picture, self.same_coil = picture, same_coil
        self._patches: dict[tuple[float, float], Patches | None] = {}

    def _at(self, size: float, blur: float = _BLUR) -> Patches | None:
        if (size, blur) not in self._patches:
            picture = self.picture.blurred(size, blur)
            same = None if blur else self._at(size)
            most = _POLISH_PATCHES if self.same_coil or blur == _POLISH_BLUR else _MOST_PATCHES
            indices = same.indices if same else _choose(picture, most)
            enough = len(indices) >= _FEWEST_PATCHES
            self._patches[size, blur] = Patches(picture, indices, not self.same_coil) if enough else None
        return self._patches[size, blur]

    def _is_fine(self, size: float) -> bool:
        """Whether there are voxels to spare for more blur."""
        return bool(
            (self.picture.grid.spacing * self.picture.values.shape)[self.picture.axes].min() > 48 * size
        )

    def polish(self, other: Picture, motion: Motion) -> Motion:
        """With more patches and more blur, which lessen the pull of sharp edges towards the grid."""
        size = finest_size(self.picture, other)
        if not self._is_fine(size) or not (patches := self._at(size, _POLISH_BLUR)):
            return motion
        found = patches.match(other.blurred(size, _POLISH_BLUR), motion.matrix, 0.004 * size)
        return replace(motion, matrix=found.matrix) if found and motion.gap(found) < size else motion

    def match(self, other: Picture, start: np.ndarray | None = None) -> Motion | None:
        """Without `start`, from rest or from the match at a coarser scale. There must be no `obstacle`."""
        size, rest = finest_size(self.picture, other), np.eye(4)
        patches, sharp, blurred = self._at(size), self._at(size, 0), other.blurred(size, _BLUR)
        if not patches or not sharp:
            return None
        if start is None and self._is_fine(size) and (coarse := self._at(3 * size)):
            rough = coarse.match(other.blurred(3 * size, _BLUR), rest, 0.1 * size)
            if rough and patches.score(blurred, rough.matrix) > patches.score(blurred, rest):
                start = rough.matrix
        if not (motion := patches.match(blurred, rest if start is None else start, 0.004 * size)):
            return None
        # Blur mixes tissues, which misleads where their contrast is reversed: the sharp images have a say.
        unblurred = other.blurred(size, 0)
        return replace(motion, gain=sharp.score(unblurred, motion.matrix) - sharp.score(unblurred, rest))
