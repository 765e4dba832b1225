"""Finds the rigid motion at which small patches of two images correlate best.

A small patch mostly holds one edge between two tissues, and so correlates, with either sign, whatever the
contrast. The sum of log(1 - r²) over the patches is minimised by reweighted Gauss-Newton steps.
"""

from itertools import combinations
from typing import NamedTuple

import numpy as np

from qmrifit.images.edges import FEWEST_PATCHES, sample, standardised
from qmrifit.images.picture import Picture
from qmrifit.images.rigid import moved, rigid

# Keeps a few perfect patches from outweighing all others.
_FLOOR = 0.003
_MOST_STEPS = 30
# The slopes are differences, so near the best position the cost may rise by this much for a sound step.
_SLACK = 0.002
# An edge within this many radians of a plane of the grid is aliased, and counts for as little as this.
_TERRACE_WIDTH, _TERRACE_WEIGHT = 0.25, 0.01


class _Trial(NamedTuple):
    """The other image at one position."""

    matrix: np.ndarray
    # How much of each of the edges' distortions is allowed for.
    amounts: np.ndarray
    # At every voxel in use; the rest have a row for each patch.
    seen: np.ndarray
    patches: np.ndarray
    norms: np.ndarray
    r: np.ndarray
    distortions: np.ndarray
    residuals: np.ndarray
    misfit: np.ndarray

    @property
    def costs(self) -> np.ndarray:
        """The second term takes all pull from patches that do not correlate."""
        return (1 + _FLOOR) * np.log(self.misfit + _FLOOR) - self.misfit


class Descent:
    """The patches of a reference, with their voxel `indices`, for interpolation of the given `order`."""

    def __init__(self, picture: Picture, indices: np.ndarray, order: int) -> None:
        self.picture, self.order = picture, order
        axes, shape = picture.axes, picture.values.shape
        # Patches overlap, so each voxel, and each neighbour that its slopes need, is sampled once.
        flat = np.ravel_multi_index(tuple(np.moveaxis(indices, -1, 0)), shape)
        strides = np.array([shape[1] * shape[2], shape[2], 1])[axes]
        used = np.zeros(picture.values.size, bool)
        used[flat] = True
        cores = np.flatnonzero(used)
        around = cores + np.stack([strides, -strides])[..., None]
        used[around] = True
        voxels = np.flatnonzero(used)
        self._cores, self._around = np.searchsorted(voxels, cores), np.searchsorted(voxels, around)
        self._members = np.searchsorted(cores, flat)
        self.points = moved(picture.affine, np.stack(np.unravel_index(voxels, shape), axis=-1).astype(float))
        self.centres = moved(picture.affine, indices.mean(axis=1))
        self.centre = self.centres.mean(axis=0)
        self._arms = (self.points[self._cores] - self.centre).T.astype(np.float32)
        # The shifts and rotations that are free: of a slice, those within its plane.
        self._freedom = np.eye(6)
        if len(axes) == 2:
            plane, self._freedom = np.linalg.qr(picture.affine[:3, axes])[0], np.zeros((6, 3))
            self._freedom[:3, :2], self._freedom[3:, 2] = plane, np.cross(*plane.T)

        own = picture.values.ravel()[voxels]
        self._values, norms = standardised(self._patches(own))
        gradient = self._gradient(own)
        self._directions = np.einsum("ipv,kpv->pik", *[gradient[:, self._members]] * 2).astype(float)
        # An edge may lie further out in one contrast, or be softer. Unless fitted, either passes for motion.
        slopes = own[self._around[0]] - own[self._around[1]]
        bend = (own[self._around] - own[self._cores]).sum(axis=(0, 1))
        self._distortions = self._unexplained(np.stack([np.linalg.norm(slopes, axis=0), bend]), norms)

    def _patches(self, values: np.ndarray) -> np.ndarray:
        return values[self._cores][self._members]

    def _gradient(self, values: np.ndarray) -> np.ndarray:
        """Per mm along the world's axes, at the voxels of the patches."""
        to_world = np.linalg.pinv(2 * self.picture.affine[:3, self.picture.axes]).astype(np.float32)
        return np.einsum("ai,an->in", to_world, values[self._around[0]] - values[self._around[1]])

    def _unexplained(self, changes: np.ndarray, norms: np.ndarray) -> np.ndarray:
        """Changes of the voxels as standardised patches, less what brightness and contrast account for."""
        changes = np.take(changes, self._members, axis=1) / norms
        changes -= changes.mean(axis=2, keepdims=True)
        return changes - self._values * np.einsum("kpv,pv->kp", changes, self._values)[..., None]

    def _trust(self, other: Picture, matrix: np.ndarray) -> np.ndarray:
        """Less for an edge that runs along either grid: it moves in whole voxels or not at all."""
        aliasing = np.zeros(len(self.centres))
        for affine in (self.picture.affine, np.linalg.inv(matrix) @ other.affine):
            steps = affine[:3, self.picture.axes]
            tensors = np.einsum("ia,pik,kb->pab", steps, self._directions, steps)
            tensors /= np.einsum("paa->p", tensors)[:, None, None] + 1e-30
            units = list(np.eye(steps.shape[1]))
            diagonals = [a + sign * b for a, b in combinations(units, 2) for sign in (1, -1)]
            for normals, strength in ((units, 0.5), (diagonals, 0.15)):
                for normal in normals:
                    across = normal @ normal - np.einsum("a,pab,b->p", normal, tensors, normal)
                    aliasing += strength * np.exp(-across / _TERRACE_WIDTH**2)
        return 1 / (1 + aliasing / _TERRACE_WEIGHT)

    def _try(self, other: Picture, matrix: np.ndarray, amounts: np.ndarray) -> _Trial:
        seen, inside = sample(other, moved(matrix, self.points), self.order)
        covered = self._patches(inside).all(axis=1) & (np.ptp(self._patches(seen), axis=1) > 1e-6)
        patches, norms = standardised(self._patches(seen))
        r = np.einsum("pv,pv->p", patches, self._values) * covered
        # Edges of reversed contrast have amounts of their own.
        signed = np.stack([np.maximum(r, 0), np.minimum(r, 0)])[:, None, :, None]
        distortions = (signed * self._distortions).reshape(-1, *patches.shape)
        allowed = np.einsum("k,kpv->pv", amounts.astype(np.float32), distortions)
        residuals = patches - r[:, None] * self._values - allowed
        misfit = np.minimum(np.einsum("pv,pv->p", residuals, residuals), 1).astype(float)
        return _Trial(matrix, amounts, seen, patches, norms, r, distortions, residuals, misfit)

    def _shares(self, trial: _Trial, trust: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each patch's share of the next step: of its shift and turn, and of its amounts of distortion."""
        gradient = self._gradient(trial.seen)
        changes = np.concatenate([gradient, np.cross(self._arms, gradient, axis=0)])
        changes = np.einsum("in,ik->kn", changes, self._freedom.astype(np.float32))
        columns = np.concatenate([self._unexplained(changes, trial.norms), -trial.distortions])
        weights = trust * (trial.r != 0) * (1 - trial.misfit) / (trial.misfit + _FLOOR)
        pulls = np.einsum("kpv,pv->pk", columns, trial.residuals) * weights[:, None]
        products = np.einsum("ipv,kpv->pik", columns, columns)
        curvature, count = np.einsum("p,pik->ik", weights, products), len(changes)
        # Holds a distortion that hardly any patch shows.
        curvature += np.diag([1e-9] * count + [1e-5 * weights.sum() + 1e-9] * len(trial.amounts))
        shares = -np.einsum("ik,pk->pi", np.linalg.inv(curvature), pulls)
        return np.einsum("ik,pk->pi", self._freedom, shares[:, :count]), shares[:, count:]

    def run(self, other: Picture, start: np.ndarray, precision: float) -> tuple[np.ndarray, float] | None:
        """The best motion near `start`, to within `precision` voxels, and its standard error in mm.

        None if the images share too little.
        """
        trust = self._trust(other, start)
        trial = self._try(other, start, np.zeros(2 * len(self._distortions)))
        if np.count_nonzero(trial.r) < FEWEST_PATCHES:
            return None
        to_voxels = np.linalg.pinv(self.picture.affine[:3, self.picture.axes])
        arms, stretch, last, lost = self.centres - self.centre, 1.0, None, 0.0
        for _ in range(_MOST_STEPS):
            twists, amounts = self._shares(trial, trust)
            twist = twists.sum(axis=0)
            step = np.einsum("ai,pi->pa", to_voxels, twist[:3] + np.cross(twist[3:], arms))
            if not (length := float(np.linalg.norm(step, axis=1).max())) > precision:
                break
            # Reweighted steps fall short, so they are lengthened for as long as they keep their direction.
            if last is not None:
                stretch = min(1.6 * stretch, 6.0) if (step * last).sum() > 0 else min(stretch / 2, 1.0)
            last, stretch = step, min(stretch, 1 / length)
            # A step is halved until it is no worse than the best position so far.
            while stretch * length > precision / 2:
                matrix = trial.matrix @ rigid(stretch * twist, self.centre)
                new = self._try(other, matrix, trial.amounts + min(stretch, 1) * amounts.sum(axis=0))
                if (rise := lost + _rise(trial, new, trust)) < _SLACK:
                    trial, lost = new, max(rise, 0.0)
                    break
                stretch /= 2
            else:
                break
        return trial.matrix, self._error(twists)

    def _error(self, shares: np.ndarray) -> float:
        """The standard error of the worst-placed point, from each patch's share of the last step."""
        shifts = np.broadcast_to(np.eye(3), (len(shares), 3, 3))
        levers = np.concatenate([shifts, np.cross((self.centres - self.centre)[:, None], np.eye(3))], axis=2)
        spread = np.einsum("pai,ik->pak", levers, np.einsum("pi,pk->ik", shares, shares))
        # Patches that overlap do not count as independent.
        overlap = self._members.size / self._cores.size
        return float(np.sqrt(np.einsum("pak,pak->p", spread, levers).max() * overlap))


def _rise(old: _Trial, new: _Trial, trust: np.ndarray) -> float:
    """In the mean cost of the patches that both positions cover."""
    weights = trust * (old.r != 0) * (new.r != 0)
    if np.count_nonzero(weights) < FEWEST_PATCHES:
        return np.inf
    return float(np.average(new.costs - old.costs, weights=weights))
