"""A lopsided head, defined at every point in space so that any grid and any motion can sample it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from qmrifit.simulate.grid import Grid, transform

__all__ = ["LABELS", "MYELIN_T2", "Grid", "Phantom", "Tissue", "coil_shading"]

LABELS = {"air": 0, "scalp": 1, "CSF": 2, "GM": 3, "WM": 4, "ventricle": 5, "deepGM": 6, "lesion": 7}
MYELIN_T2 = 0.020
PROPERTIES = ("pd", "t1", "t2", "t2star", "t1rho", "mt_saturation", "mwf")

# Round figures of the order found at 3 T, in the order of PROPERTIES.
_TISSUES = {
    "air": (0, 0, 0, 0, 0, 0, 0),
    "scalp": (75, 0.60, 0.055, 0.028, 0.060, 0.006, 0.0),
    "CSF": (100, 3.00, 0.800, 0.200, 0.900, 0.0005, 0.0),
    "GM": (82, 1.40, 0.095, 0.060, 0.100, 0.010, 0.03),
    "WM": (69, 0.90, 0.070, 0.048, 0.080, 0.020, 0.14),
    "ventricle": (100, 3.00, 0.800, 0.200, 0.900, 0.0005, 0.0),
    "deepGM": (79, 1.15, 0.062, 0.034, 0.085, 0.013, 0.06),
    "lesion": (88, 1.70, 0.140, 0.085, 0.150, 0.007, 0.04),
}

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


@dataclass(frozen=True)
class Phantom:
    """The head and its fields. Each tissue is uniform, and no voxel mixes two.

    The transmit field and the off-resonance move with the head, which shapes them.
    The receive sensitivity stays with the scanner.
    """

    b1_spread: float = 0.2  # b1 spans about 1 +- this
    off_resonance_hz: float = 40.0  # the peak, behind the nose; the lowest value is about -0.4 of it
    receive_spread: float = 0.0
    variation: float = 0.0  # relative SD between participants of each tissue property but pd
    seed: int = 0  # which participant

    def sample(self, grid: Grid, motion: np.ndarray | None = None) -> Tissue:
        """The truth at the voxel centres. `motion` takes each point of the head to its new place."""
        return self.at(grid.points(), motion)

    def at(self, points: np.ndarray, motion: np.ndarray | None = None) -> Tissue:
        """The truth at world coordinates of shape (3, ...)."""
        rng = np.random.default_rng(self.seed)
        table = np.array([_TISSUES[name] for name in LABELS], dtype=np.float32)
        table[:, 1:] *= np.exp(self.variation * rng.standard_normal(table[:, 1:].shape))
        size = 1 + float(np.clip(0.5 * self.variation * rng.standard_normal(), -0.05, 0.05))

        at_rest = points if motion is None else transform(np.linalg.inv(motion), points)
        label = _labels(_in_head_units(at_rest, size))
        return Tissue(
            label=label,
            **{name: column[label] for name, column in zip(PROPERTIES, table.T)},
            b1=self.b1(at_rest),
            off_resonance=self.off_resonance(at_rest),
            receive=coil_shading(points, self.receive_spread, (0.36, -0.80, 0.48)),
        )

    def b1(self, points: np.ndarray) -> np.ndarray:
        x, y, z = _in_head_units(points)
        dome = 0.7 - 0.9 * (x**2 + y**2 + z**2) + 0.60 * x - 0.40 * y + 0.35 * z
        # The floor lies outside the head, and keeps the corners of the image positive.
        return 1 + self.b1_spread * np.maximum(dome, -1.6)

    def off_resonance(self, points: np.ndarray) -> np.ndarray:
        x, y, z = scaled = _in_head_units(points)
        sinus = np.exp(-4 * _distance_squared(scaled, (0.1, 0.7, -0.5)))
        return self.off_resonance_hz * (0.88 * sinus + 0.28 * x + 0.10 * y - 0.15 * z - 0.07)
