"""A lopsided head or a given anatomy, and its fields, defined everywhere so that any grid can sample them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from qmrifit.simulate.grid import FIELD_OF_VIEW, Grid, transform
from qmrifit.simulate.labels import Anatomy
from qmrifit.simulate.tissues import LABELS, MYELIN_T2, PROPERTIES, TISSUES, Matter, Mixture, mix

__all__ = ["LABELS", "MYELIN_T2", "Grid", "Phantom", "Tissue", "coil_shading"]

_ARRAY_LOOPS = 16
_HEAD_RADII = (72.0, 91.0, 79.0)

# (tissue, centre, radii) in units of the head's radii. Later ones cover earlier ones.
_ORGANS = (
    ("GM", (0.0, -0.42, -0.48), (0.42, 0.24, 0.20)),
    ("deepGM", (-0.28, 0.10, -0.16), (0.14, 0.20, 0.15)),
    ("deepGM", (0.30, 0.04, -0.14), (0.12, 0.16, 0.13)),
    ("ventricle", (-0.14, -0.04, 0.12), (0.11, 0.33, 0.14)),
    ("ventricle", (0.13, 0.02, 0.10), (0.08, 0.24, 0.11)),
    ("lesion", (0.34, -0.28, 0.28), (0.15, 0.12, 0.14)),
)
# A nose and a single ear, so that the outline alone shows a flip.
_BUMPS = (((0.0, 0.86, -0.36), (0.16, 0.22, 0.20)), ((-0.98, -0.12, -0.18), (0.12, 0.17, 0.22)))


@dataclass
class Tissue:
    """The truth in each voxel. Tissue properties are 0 in air; the three fields go on through it."""

    label: np.ndarray
    pd: np.ndarray  # percent of water
    t1: np.ndarray
    t2: np.ndarray
    t2star: np.ndarray
    t1rho: np.ndarray
    mt_saturation: np.ndarray  # fraction of Mz that one MT pulse removes where b1 is 1
    mwf: np.ndarray  # fraction
    b1: np.ndarray  # 1 is nominal
    off_resonance: np.ndarray  # Hz
    receive: np.ndarray
    # With partial volume: the tissues of each voxel, of which the properties above are the averages.
    mixture: Mixture | None = None

    def fraction(self, *labels: str) -> np.ndarray:
        """The share of each voxel that these keys of LABELS fill."""
        numbers = [LABELS[label] for label in labels]
        if (mixture := self.mixture) is None:
            return np.isin(self.label, numbers).astype(np.float32)
        return mixture.total(mixture.fraction * np.isin(mixture.label, numbers), self.label.shape)


def _in_head_units(points: np.ndarray, size: float = 1.0) -> np.ndarray:
    return np.stack([axis / (radius * size) for axis, radius in zip(points, _HEAD_RADII)])


def _distance_squared(
    points: np.ndarray, centre: Sequence[float], radii: Sequence[float] = (1, 1, 1)
) -> np.ndarray:
    x, y, z = (((axis - middle) / radius) ** 2 for axis, middle, radius in zip(points, centre, radii))
    return x + y + z


def _labels(points: np.ndarray) -> np.ndarray:
    x, y, z = points
    # Flatter on the right, and narrower towards the forehead and towards the neck.
    x = x - 0.15 * (y**2 + z**2 - 0.2)
    radius = np.sqrt((x * (1 + 0.14 * y - 0.10 * z)) ** 2 + (y * (1 - 0.06 * z)) ** 2 + z**2)
    label = np.zeros(x.shape, np.uint8)
    for centre, radii in _BUMPS:
        label[_distance_squared(points, centre, radii) < 1] = LABELS["scalp"]

    head = radius < 1
    inner, radius = points[:, head], radius[head]
    x, y, z = inner
    folds = 0.06 * np.sin(7 * x + 1) * np.sin(8 * y + 0.5) * np.sin(6 * z + 2)
    layers = np.select(
        [radius < 0.69 + 0.06 * x + folds, radius < 0.83, radius < 0.90],
        [LABELS["WM"], LABELS["GM"], LABELS["CSF"]],
        LABELS["scalp"],
    )
    for name, centre, radii in _ORGANS:
        layers[_distance_squared(inner, centre, radii) < 1] = LABELS[name]
    label[head] = layers
    return label


def coil_shading(points: np.ndarray, spread: float, direction: Sequence[float]) -> np.ndarray:
    """A sensitivity of about 1 +- `spread` over the head, rising outwards and along the unit `direction`."""
    x, y, z = _in_head_units(points)
    slope = direction[0] * x + direction[1] * y + direction[2] * z
    return np.exp(spread * (0.7 * slope + 0.4 * (x**2 + y**2 + z**2 - 0.6)))


def _array_shading(points: np.ndarray) -> np.ndarray:
    """The root sum of squares of a helmet of loops, open at the neck. It is 1 in the middle of the head."""
    scaled, total = _in_head_units(points), np.zeros(points.shape[1:], np.float32)
    distance, radius = 1.45, 0.5
    for loop in range(_ARRAY_LOOPS):
        height, turn = 1 - 1.5 * (loop + 0.5) / _ARRAY_LOOPS, 2.4 * loop
        across = math.sqrt(1 - height**2)
        centre = [distance * axis for axis in (across * math.cos(turn), across * math.sin(turn), height)]
        # On a loop's axis the field falls as (radius² + distance²) to the power of 3/2.
        falloff = (radius**2 + distance**2) / (radius**2 + _distance_squared(scaled, centre))
        total += falloff * falloff * falloff
    return np.sqrt(total / _ARRAY_LOOPS)


@dataclass(frozen=True)
class Phantom:
    """The head and its fields. Each tissue is uniform.

    The transmit field and the off-resonance move with the head, which shapes them.
    The receive sensitivity stays with the scanner.
    """

    b1_spread: float = 0.2  # b1 spans about 1 +- this
    off_resonance_hz: float = 40.0  # the peak, behind the nose; the lowest value is about -0.4 of it
    receive_spread: float = 0.0
    variation: float = 0.0  # relative SD between participants of each tissue property but pd
    seed: int = 0  # which participant
    anatomy: Anatomy | None = None  # takes the place of the lopsided head
    partial_volume: bool = False  # whether the lopsided head's voxels mix tissues, as an anatomy's always do
    surface_array: float = 0.0  # an exponent: at 1 the cortex is nearly twice as bright as the middle

    @property
    def field_of_view(self) -> np.ndarray:
        return self.anatomy.field_of_view if self.anatomy else np.array(FIELD_OF_VIEW)

    def grid(
        self,
        shape: Sequence[int],
        orientation: str = "RAS",
        tilt_deg: float = 0.0,
        extent: Sequence[float] = (),
    ) -> Grid:
        """A grid that covers it, or as many mm around it as `extent` says."""
        middle = self.anatomy.middle.tolist() if self.anatomy else (0, 0, 0)
        return Grid.head(shape, orientation, tilt_deg, extent or self.field_of_view.tolist(), middle)

    def sample(self, grid: Grid, motion: np.ndarray | None = None) -> Tissue:
        """The truth in the voxels. `motion` takes each point of the head to its new place."""
        return self.at(grid.points(), motion, grid)

    def at(self, points: np.ndarray, motion: np.ndarray | None = None, voxels: Grid | None = None) -> Tissue:
        """The truth at world coordinates of shape (3, ...), or in `voxels` like a grid's around them."""
        rng = np.random.default_rng(self.seed)
        matters = self.anatomy.table if self.anatomy else [TISSUES[name] for name in LABELS]
        table = np.array([matter[1:] for matter in matters], dtype=np.float32)
        table[:, 1:] *= np.exp(self.variation * rng.standard_normal(table[:, 1:].shape))
        size = 1 + float(np.clip(0.5 * self.variation * rng.standard_normal(), -0.05, 0.05))

        def rows_at(places: np.ndarray) -> np.ndarray:
            return self.anatomy.rows_at(places) if self.anatomy else _labels(_in_head_units(places, size))

        back = np.eye(4) if motion is None else np.linalg.inv(motion)
        at_rest, shape = points if motion is None else transform(back, points), points.shape[1:]
        if voxels and (self.anatomy or self.partial_volume):
            edges = (back @ voxels.affine)[:3, :3]
            fine = self.anatomy and np.linalg.norm(edges, axis=0).max() < 1.4 * self.anatomy.voxel_size
            varied = [Matter(matter.label, *row) for matter, row in zip(matters, table.tolist())]
            mixture = mix(rows_at, varied, at_rest, edges, side=2 if fine else 3)
            label, properties = mixture.commonest_label(shape), mixture.averages(shape)
        else:
            mixture, rows = None, rows_at(at_rest)
            label = np.array([LABELS[matter.label] for matter in matters], np.uint8)[rows]
            properties = {name: column[rows] for name, column in zip(PROPERTIES, table.T)}
        return Tissue(
            label=label,
            **properties,
            b1=self.b1(at_rest),
            off_resonance=self.off_resonance(at_rest),
            receive=self.receive(points),
            mixture=mixture,
        )

    @property
    def _size(self) -> float:
        return self.anatomy.size if self.anatomy else 1.0

    def receive(self, points: np.ndarray) -> np.ndarray:
        shading = coil_shading(points / self._size, self.receive_spread, (0.36, -0.80, 0.48))
        return (
            shading * _array_shading(points / self._size) ** self.surface_array
            if self.surface_array
            else shading
        )

    def centrality(self, points: np.ndarray) -> np.ndarray:
        """1 in the middle of the head, and about 0.1 at the scalp."""
        return np.exp(-2 * _distance_squared(_in_head_units(points, self._size), (0, 0, 0)))

    def b1(self, points: np.ndarray) -> np.ndarray:
        x, y, z = _in_head_units(points, self._size)
        dome = 0.7 - 0.9 * (x**2 + y**2 + z**2) + 0.60 * x - 0.40 * y + 0.35 * z
        # The floor lies outside the head, and keeps the corners of the image positive.
        return 1 + self.b1_spread * np.maximum(dome, -1.6)

    def off_resonance(self, points: np.ndarray) -> np.ndarray:
        x, y, z = scaled = _in_head_units(points, self._size)
        sinus = np.exp(-4 * _distance_squared(scaled, (0.1, 0.7, -0.5)))
        return self.off_resonance_hz * (0.88 * sinus + 0.28 * x + 0.10 * y - 0.15 * z - 0.07)
