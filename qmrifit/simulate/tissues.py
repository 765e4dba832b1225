"""The tissues that the simulator knows, and how they share voxels."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

LABELS = {"air": 0, "scalp": 1, "CSF": 2, "GM": 3, "WM": 4, "ventricle": 5, "deepGM": 6, "lesion": 7}
MYELIN_T2 = 0.020


class Matter(NamedTuple):
    """One uniform tissue. The units are those of `Tissue`."""

    # The key of LABELS under which the truth lists it.
    label: str
    pd: float
    t1: float
    t2: float
    t2star: float
    t1rho: float
    mt_saturation: float
    mwf: float


PROPERTIES = Matter._fields[1:]

# Round figures of the order found at 3 T. The first are in the order of LABELS.
TISSUES = {
    "air": Matter("air", 0, 0, 0, 0, 0, 0, 0),
    "scalp": Matter("scalp", 75, 0.60, 0.055, 0.028, 0.060, 0.006, 0.0),
    "CSF": Matter("CSF", 100, 3.00, 0.800, 0.200, 0.900, 0.0005, 0.0),
    "GM": Matter("GM", 82, 1.40, 0.095, 0.060, 0.100, 0.010, 0.03),
    "WM": Matter("WM", 69, 0.90, 0.070, 0.048, 0.080, 0.020, 0.14),
    "ventricle": Matter("ventricle", 100, 3.00, 0.800, 0.200, 0.900, 0.0005, 0.0),
    "deepGM": Matter("deepGM", 79, 1.15, 0.062, 0.034, 0.085, 0.013, 0.06),
    "lesion": Matter("lesion", 88, 1.70, 0.140, 0.085, 0.150, 0.007, 0.04),
    "bone": Matter("scalp", 5, 0.40, 0.010, 0.004, 0.010, 0.005, 0.0),
    "marrow": Matter("scalp", 60, 0.55, 0.050, 0.012, 0.060, 0.003, 0.0),
    "fat": Matter("scalp", 90, 0.38, 0.070, 0.025, 0.090, 0.001, 0.0),
    "muscle": Matter("scalp", 70, 1.40, 0.035, 0.025, 0.040, 0.016, 0.0),
    "skin": Matter("scalp", 60, 1.00, 0.030, 0.015, 0.035, 0.010, 0.0),
    "blood": Matter("scalp", 87, 1.80, 0.150, 0.035, 0.160, 0.004, 0.0),
    "eye": Matter("scalp", 99, 3.20, 0.700, 0.120, 0.800, 0.0005, 0.0),
    "cord": Matter("scalp", 72, 1.00, 0.073, 0.040, 0.080, 0.017, 0.14),
}


class Mixture(NamedTuple):
    """What voxels with partial volume hold: an entry for each tissue of each voxel, sorted by tissue."""

    voxel: np.ndarray  # index into the flattened grid
    matter: np.ndarray  # row of `table`
    fraction: np.ndarray  # of the voxel's volume
    table: Sequence[Matter]

    def column(self, name: str) -> np.ndarray:
        """One of PROPERTIES, for each entry."""
        return np.array([getattr(matter, name) for matter in self.table], np.float32)[self.matter]

    @property
    def label(self) -> np.ndarray:
        return np.array([LABELS[matter.label] for matter in self.table], np.uint8)[self.matter]

    def total(self, values: np.ndarray, shape: Sequence[int]) -> np.ndarray:
        """The sum of a value for each entry, in each voxel."""
        return np.bincount(self.voxel, values, int(np.prod(shape))).astype(np.float32).reshape(shape)

    def averages(self, shape: Sequence[int]) -> dict[str, np.ndarray]:
        """PROPERTIES in each voxel. Rates and fractions are averaged over its water."""
        water = self.fraction * self.column("pd")
        maps = {"pd": self.total(water, shape)}
        share = water / np.take(maps["pd"], self.voxel)
        for name in ("mt_saturation", "mwf"):
            maps[name] = self.total(share * self.column(name), shape)
        for name in ("t1", "t2", "t2star", "t1rho"):
            rate = self.total(share / self.column(name), shape)
            maps[name] = np.divide(1, rate, out=rate, where=rate > 0)
        return maps

    def commonest_label(self, shape: Sequence[int]) -> np.ndarray:
        """Air only where it fills more than half of the voxel."""
        labels, best, most = self.label, np.zeros(shape, np.uint8), np.zeros(shape, np.float32)
        for label in np.unique(labels):
            fraction = self.total(self.fraction * (labels == label), shape)
            best[fraction > most] = label
            np.maximum(most, fraction, out=most)
        return np.where(self.total(self.fraction, shape) > 0.49, best, 0).astype(np.uint8)


def _offsets(side: int) -> np.ndarray:
    """side³ points in a unit voxel. No two share a coordinate, so that the least motion shows."""
    i, j, k = np.indices((side,) * 3).reshape(3, -1)
    steps = [(a * side + b) * side + c for a, b, c in ((i, j, k), (j, k, i), (k, i, j))]
    return (np.stack(steps, axis=1) + 0.5) / side**3 - 0.5


def mix(
    matter_at: Callable[[np.ndarray], np.ndarray],
    table: Sequence[Matter],
    centres: np.ndarray,
    edges: np.ndarray,
    side: int,
) -> Mixture:
    """Count the tissues at side³ points of each voxel. The columns of `edges` span a voxel."""
    offsets, flat = (_offsets(side) @ edges.T).astype(np.float32), centres.reshape(3, -1)
    counts = np.zeros((len(table), flat.shape[1]), np.uint8)
    for start in range(0, flat.shape[1], 1 << 15):
        part = slice(start, start + (1 << 15))
        found = np.stack([matter_at(flat[:, part] + offset[:, None]) for offset in offsets])
        for row, matter in enumerate(table):
            if matter.pd:
                counts[row, part] = (found == row).sum(axis=0, dtype=np.uint8)
    rows, voxels = np.nonzero(counts)
    return Mixture(voxels, rows.astype(np.uint16), counts[rows, voxels] / np.float32(len(offsets)), table)
