"""The quick measure of motion: how far a thousand edges of one image have slid in another.

Each edge is a short profile along an axis of the grid. It correlates with the other image's, with either
sign, whatever the contrast. One rigid motion is then fitted to the slides, and is believed only if many edges
agree on it. Nothing is interpolated, and only a small share of the voxels is read.
"""

from functools import partial

import numpy as np

from qmrifit.frozen import frozen
from qmrifit.images.volume import Volume, finite

# A shorter axis shows no motion along it.
SHORTEST_AXIS = 16
_CANDIDATES, _EDGES, _FEWEST_EDGES = 12_000, 1000, 40
# In samples: half the length of a profile, and how far it is sought.
_HALF, _REACH = 3, 4
_LEAST_CORRELATION = 0.9
# Within this many samples, an edge agrees with a motion.
_TOLERANCE = 0.5
# In voxels. Below this, nobody asks how much better the images match than at rest.
_NO_MOTION = 0.25
_CHUNK = 1 << 24


@frozen
class Slide:
    """A rigid motion, as the edges show it."""

    # Of the object's centre in world mm, and the turn about it.
    shift: np.ndarray
    degrees: float
    # Shift and turn as one vector in mm along the grid, with the turn taken at the object's radius.
    twist: np.ndarray
    # The largest displacement of an edge, in mm and in voxels, and its standard error in voxels.
    largest: float
    voxels: float
    error: float
    # The share of the edges that agree with it, and how many times better they match than at rest.
    support: float
    gain: float


def _read(volume: Volume, indices: np.ndarray) -> np.ndarray:
    flat, size = indices.ravel(), volume.grid.size
    if size <= _CHUNK:
        values = volume.read(0, size, flat)
    else:
        values = np.empty(flat.size, np.float32)
        for start in range(0, size, _CHUNK):
            within = (flat >= start) & (flat < start + _CHUNK)
            values[within] = volume.read(start, min(start + _CHUNK, size), flat[within] - start)
    return np.abs(finite(values)).reshape(indices.shape)


def _standardised(rows: np.ndarray) -> np.ndarray:
    rows = rows - rows.mean(axis=-1, keepdims=True)
    return rows / (np.sqrt(np.einsum("...i,...i", rows, rows))[..., None] + 1e-300)


class Edges:
    """The steepest edges of a reference image, sampled every `step` voxels."""

    def __init__(self, reference: Volume, step: int = 1) -> None:
        grid = reference.grid
        self.shape, self.spacing, self.affine = np.array(grid.shape), grid.spacing, grid.affine
        self.free = self.shape >= SHORTEST_AXIS
        self.steps = np.clip(np.minimum(step, self.shape // SHORTEST_AXIS), 1, None)
        self._strides = np.array([1, grid.shape[0], grid.shape[0] * grid.shape[1]])
        self.centres, self.axes = self._steepest(reference)
        # Whether the edges are anatomy, which goes on from one line to the next, and not noise.
        self.distinct = False
        if len(self.centres) < _FEWEST_EDGES:
            return
        self._at_rest = self._bundles(self.centres, _HALF + _REACH)
        bundles = _read(reference, self._bundles(self.centres, _HALF + 1)).astype(float)
        profiles = bundles.mean(axis=(1, 2))
        self._profiles = _standardised(profiles[:, 1:-1])
        left, right = (_standardised(bundles[:, side].mean(axis=1)) for side in (0, 2))
        near, far = (_standardised(bundles[:, :, side].mean(axis=1)) for side in (0, 2))
        self.distinct = np.median(np.minimum((left * right).sum(axis=1), (near * far).sum(axis=1))) > 0.3
        self._rising = np.sign(profiles[:, _HALF + 2] - profiles[:, _HALF])
        self._design = self._slides_per_motion(bundles)
        # Errors are judged between regions, since neighbouring edges err alike.
        arms = self.centres - self.centres.mean(axis=0)
        self._regions = np.digitize(arms / (arms.std(axis=0) + 1e-9), (-0.5, 0.5)) * self.free @ (1, 3, 9)

    def _steepest(self, reference: Volume) -> tuple[np.ndarray, np.ndarray]:
        """Voxels on edges, and for each the axis that crosses its edge best."""
        margin = self.free * _HALF * self.steps
        # Steps of irrational length spread the points evenly.
        spread = (0.5 + np.arange(_CANDIDATES)[:, None] * 1.2207440846057596 ** -np.arange(1.0, 4.0)) % 1
        flat = np.unique((margin + spread * (self.shape - 2 * margin)).astype(int) @ self._strides)
        jumps = self.free * self.steps * self._strides
        ends = _read(reference, flat[:, None, None] + jumps[:, None] * (1, -1))
        slopes = np.abs(ends[..., 0] - ends[..., 1])
        steepness = slopes.max(axis=1)
        # Not the very steepest alone: those are the scalp's, which is too round to show a turn.
        chosen = np.argsort(-steepness, kind="stable")[: min(2 * _EDGES, len(flat) // 4)]
        chosen = np.sort(chosen[steepness[chosen] > 0][:: 1 + (len(chosen) > 1.5 * _EDGES)])
        return flat[chosen, None] // self._strides % self.shape, slopes[chosen].argmax(axis=1)

    def _bundles(self, centres: np.ndarray, half: int) -> np.ndarray:
        """The flat indices of 3 × 3 lines through each centre, as (edge, across, across, along)."""
        parts = []
        for turn, reach in ((1, 1), (2, 1), (0, half)):
            axes = (self.axes + turn) % 3
            places = centres[np.arange(len(axes)), axes, None]
            places = places + self.steps[axes, None] * np.arange(-reach, reach + 1)
            parts.append(np.clip(places, 0, self.shape[axes, None] - 1) * self._strides[axes, None])
        return (parts[0][:, :, None] + parts[1][:, None, :])[..., None] + parts[2][:, None, None, :]

    def _slides_per_motion(self, bundles: np.ndarray) -> np.ndarray:
        """How many samples each profile slides for each of the free shifts (mm) and turns (rad)."""
        profiles = bundles.mean(axis=(1, 2))
        along = profiles[:, 2:] - profiles[:, :-2]
        # An oblique edge also slides when the head moves across its profile.
        gradients = np.zeros((len(bundles), 3))
        for turn, slope in (
            (0, along),
            (1, (bundles[:, 2] - bundles[:, 0]).mean(axis=1)[:, 1:-1]),
            (2, (bundles[:, :, 2] - bundles[:, :, 0]).mean(axis=1)[:, 1:-1]),
        ):
            gradients[np.arange(len(bundles)), (self.axes + turn) % 3] = (slope * along).sum(axis=1)
        gradients /= (along**2).sum(axis=1, keepdims=True) + 1e-300
        self._normals = np.clip(gradients, -2, 2) * self.free / self.steps
        arms = (self.centres - self.centres.mean(axis=0)) * self.spacing
        shifts = np.broadcast_to(np.eye(3), (len(arms), 3, 3))
        levers = np.concatenate([shifts, np.cross(np.eye(3), arms[:, None]).swapaxes(1, 2)], axis=2)
        # A turn is free if both of the axes that it mixes are.
        self._freedom = np.r_[self.free, np.roll(self.free, 1) & np.roll(self.free, 2)]
        # The displacement of each edge in voxels, for each parameter.
        self._levers = levers[:, :, self._freedom] / self.spacing[:, None]
        return np.einsum("ea,eak->ek", self._normals, self._levers)

    def _slides(self, other: Volume, offsets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Where each profile fits best near its `offsets` (voxels), and its correlation there, or 0."""
        indices = self._bundles(self.centres + offsets, _HALF + _REACH) if offsets.any() else self._at_rest
        lines = np.einsum("eabi->ei", _read(other, indices), dtype=float)
        windows = np.lib.stride_tricks.sliding_window_view(lines, 2 * _HALF + 1, axis=1)
        r = np.einsum("esi,ei->es", _standardised(windows), self._profiles)
        best, edges = np.abs(r).argmax(axis=1), np.arange(len(r))
        inner = np.clip(best, 1, 2 * _REACH - 1)
        before, peak, after = (r[edges, inner + side] * np.sign(r[edges, best]) for side in (-1, 0, 1))
        found = (best == inner) & (peak > _LEAST_CORRELATION)
        between = 0.5 * (before - after) / np.minimum(before - 2 * peak + after, -1e-12)
        slides = inner - _REACH + between + (self._normals * offsets).sum(axis=1)
        return np.where(found, slides, 0), r[edges, best] * found

    def measure(self, other: Volume) -> Slide | None:
        """`other` lies on the reference's grid. None if the two share too few edges."""
        if len(self.centres) < _FEWEST_EDGES:
            return None
        offsets, count, at_rest = np.zeros_like(self.centres), self._design.shape[1], None
        last = np.zeros(offsets.shape)
        for _ in range(6):
            slides, r = self._slides(other, offsets)
            if np.count_nonzero(r) < _FEWEST_EDGES // 2:
                return None
            # An edge may lie further out in one contrast, which would pass for motion unless it is fitted.
            swelling = self._rising[:, None] * np.stack([r > 0, r < 0], axis=1)
            design = np.asfortranarray(np.hstack([self._design, swelling]))
            trust = (r != 0) / (1.03 - r**2)
            at_rest = at_rest or partial(_robust_fit, swelling, slides, trust)
            solution, residuals, weights = _robust_fit(design, slides, trust)
            displacements = np.einsum("eak,k->ea", self._levers, solution[:count])
            # Far from where it was sought, a profile crosses other anatomy: look again where the fit points.
            if np.abs((displacements - last) / self.steps).max() < 0.25:
                break
            last = displacements
            offsets = np.rint(np.clip(displacements, -self.shape, self.shape)).astype(int)

        pull = weights * np.where(trust > 0, residuals, 0)
        pulls = [np.bincount(self._regions, column * pull, minlength=27) for column in design.T]
        shares = np.linalg.solve(_curvature(design, weights), pulls)[:count]
        lengths = np.linalg.norm(displacements, axis=1)
        worst = int(lengths.argmax())
        direction = displacements[worst] / (lengths[worst] + 1e-300)
        motion = np.zeros(6)
        motion[self._freedom] = solution[:count]
        return Slide(
            shift=self.affine[:3, :3] @ (motion[:3] / self.spacing),
            degrees=float(np.degrees(np.linalg.norm(motion[3:]))),
            twist=np.r_[motion[:3], motion[3:] * np.linalg.norm(self.centres.std(axis=0) * self.spacing)],
            largest=float(np.linalg.norm(displacements * self.spacing, axis=1).max()),
            voxels=float(lengths[worst]),
            error=float(np.linalg.norm(direction @ self._levers[worst] @ shares)),
            support=float(np.mean(np.abs(residuals) < _TOLERANCE)),
            gain=float(weights.sum() / at_rest()[2].sum())
            if at_rest and lengths[worst] > _NO_MOTION
            else 1.0,
        )


def _curvature(design: np.ndarray, weights: np.ndarray) -> np.ndarray:
    # einsum stands in for BLAS, whose sums depend on its number of threads.
    products = np.einsum("ie,ke->ik", design.T * weights, design.T)
    return products + 1e-6 * np.eye(design.shape[1])


def _robust_fit(
    design: np.ndarray, slides: np.ndarray, trust: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The solution, residuals and weights of least squares that close in on the edges that agree."""
    weights = trust
    for scale in (2.0, 1.4, 1.0, 0.8, 0.7, 0.7, 0.7):
        solution = np.linalg.solve(_curvature(design, weights), np.einsum("ei,e", design, weights * slides))
        residuals = np.where(trust > 0, slides - np.einsum("ei,i", design, solution), np.inf)
        weights = trust / (1 + (residuals / scale) ** 2) ** 2
    return solution, residuals, weights
