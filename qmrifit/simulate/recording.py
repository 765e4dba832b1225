"""What every simulated collection shares: its grid, gain, noise, names and files."""

import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from qmrifit.simulate import export
from qmrifit.simulate.grid import Grid
from qmrifit.simulate.head import Head
from qmrifit.simulate.phantom import Phantom, Tissue, coil_shading

Entities = Mapping[str, Any] | None
Motions = Sequence[np.ndarray | None] | None

CONTRASTS = ("PDw", "T1w", "MTw")
_COIL_DIRECTIONS = {"PDw": (0.8, 0.6, 0.0), "T1w": (0.0, 0.8, 0.6), "MTw": (0.6, 0.0, -0.8)}
_ENTITY_ORDER = (
    "task",
    "acq",
    "ce",
    "rec",
    "dir",
    "run",
    "tsl",
    "echo",
    "flip",
    "inv",
    "mt",
    "part",
    "label",
    "desc",
)
_WHITE_MATTER_LEVEL = 1500.0


def contrast_shading(grid: Grid, contrast: str) -> np.ndarray:
    """How the head coil differs during one MPM contrast, as if the head lay elsewhere in it."""
    return coil_shading(grid.points(), 0.25, _COIL_DIRECTIONS[contrast])


def one_each(value: Any, count: int, name: str) -> list[Any]:
    """A setting for each of `count` scans, from one for all or from a sequence of them."""
    if value is None or np.isscalar(value):
        return [value] * count
    if len(value) != count:
        raise ValueError(f"{name} has {len(value)} entries for {count} scans.")
    return list(value)


class Shot(NamedTuple):
    """One image before gain and noise."""

    head: Head
    signal: np.ndarray
    entities: dict[str, Any]
    sidecar: dict[str, Any]


@dataclass
class Scan:
    """A written collection. Without noise, an image is gain * pd * receive * the sequence's signal."""

    grid: Grid
    tissue: Tissue  # with the head at rest and undistorted
    gain: float
    sigma: float  # SD of the noise in each of the real and imaginary parts, where the g-factor is 1
    files: list[Path] = field(default_factory=list)  # the images; each has a sidecar beside it


class Recorder:
    """Writes the images of one participant in one session."""

    def __init__(
        self,
        root: str | Path,
        participant: str = "01",
        session: str | None = None,
        shape: Sequence[int] = (32, 40, 34),
        snr: float | None = None,
        seed: int = 0,
        phantom: Phantom | None = None,
        dtype: DTypeLike = np.float32,
        compress: bool = True,
        voxel_size: float | None = None,
        g_factor: float = 1.0,
    ) -> None:
        self.root = Path(root)
        self.participant, self.session = participant, session
        self.snr, self.seed, self.g_factor = snr, seed, g_factor
        self.phantom = phantom or Phantom()
        self.dtype = np.dtype(dtype)
        self.extension = ".nii.gz" if compress else ".nii"
        extent = []
        if voxel_size:
            shape = np.maximum(np.rint(self.phantom.field_of_view / voxel_size), 2).astype(int).tolist()
            extent = [voxel_size * size for size in shape]
        self.grid = self.phantom.grid(shape, extent=extent)
        # Sagittal and oblique, so that only the affines can match it to the anatomy.
        self.coarse_grid = self.phantom.grid(
            [round(2 * size / 3) for size in reversed(shape)], "SPL", tilt_deg=5.0
        )
        self._heads: dict[Grid, Head] = {}
        self._flip_indices: dict[Path, dict[str, range]] = {}
        export.describe(self.root, "Simulated quantitative MRI")

    @property
    def tissue(self) -> Tissue:
        """The truth on the anatomical grid."""
        return self._head().tissue

    def head_coil(self, contrast: str, grid: Grid | None = None) -> np.ndarray:
        """The sensitivity in `rb1cor()` and `mpm(receive=True)` of PDw, T1w or MTw, over the body coil's."""
        grid = grid or self.grid
        return self._head(grid).tissue.receive * contrast_shading(grid, contrast)

    def _head(self, grid: Grid | None = None, motion: np.ndarray | None = None) -> Head:
        grid = grid or self.grid
        if motion is not None:
            return Head(self.phantom.sample(grid, motion))
        if grid not in self._heads:
            self._heads[grid] = Head(self.phantom.sample(grid))
        return self._heads[grid]

    def _stem(self, folder: str, suffix: str, entities: Entities = None, role: Entities = None) -> Path:
        """A file's path in the dataset, less its extension. A role in `acq` precedes the caller's label."""
        entities, role = entities or {}, role or {}
        merged = {**entities, **role}
        if "acq" in entities and "acq" in role:
            merged["acq"] = f"{role['acq']}{entities['acq']}"
        if unknown := sorted(set(merged) - set(_ENTITY_ORDER)):
            raise ValueError(f"Unknown entities {unknown}; choose from {', '.join(_ENTITY_ORDER)}.")
        owner = [f"sub-{self.participant}", *([f"ses-{self.session}"] if self.session else [])]
        pairs = [f"{key}-{merged[key]}" for key in _ENTITY_ORDER if merged.get(key) is not None]
        return Path(*owner, folder, "_".join([*owner, *pairs, suffix]))

    def _write(self, scan: Scan, stem: Path, data: np.ndarray, sidecar: Mapping[str, Any]) -> None:
        path = self.root / f"{stem}{self.extension}"
        export.write_image(path, data, scan.grid)
        known = {key: value for key, value in sidecar.items() if value is not None}
        common = {"MagneticFieldStrength": 3, "MRAcquisitionType": "3D"}
        export.write_json(self.root / f"{stem}.json", common | known)
        scan.files.append(path)

    def _stored(self, data: np.ndarray) -> np.ndarray:
        if self.dtype.kind in "iu":
            limits = np.iinfo(self.dtype.name)
            data = np.clip(np.rint(data), limits.min, limits.max)
        return data.astype(self.dtype, copy=False)

    def _start(self, shots: Sequence[Shot], grid: Grid | None = None) -> Scan:
        """Set one gain and one noise level for a collection."""
        grid = grid or self.grid
        brightest = max(shot.head.white_matter_level(shot.signal) for shot in shots)
        sigma = _WHITE_MATTER_LEVEL / self.snr if self.snr else 0.0
        return Scan(grid, self._head(grid).tissue, _WHITE_MATTER_LEVEL / brightest, sigma)

    def _acquire(self, scan: Scan, shot: Shot, stem: Path) -> np.ndarray:
        image = shot.head.volume(scan.gain * shot.signal)
        if not scan.sigma:
            return image
        # Seeded by name, so that an image does not depend on what was scanned before it.
        rng = np.random.default_rng([self.seed, zlib.crc32(stem.name.encode())])
        noise = rng.standard_normal((*image.shape, 2), dtype=np.float32).view(np.complex64)[..., 0]
        if self.g_factor != 1:
            noise = noise * (1 + (self.g_factor - 1) * self.phantom.centrality(scan.grid.points()))
        return image + np.float32(scan.sigma) * noise

    def _record(
        self,
        folder: str,
        suffix: str,
        shots: Sequence[Shot],
        entities: Entities,
        parts: Sequence[str] = ("mag",),
        grid: Grid | None = None,
    ) -> Scan:
        if unknown := sorted(set(parts) - set(export.PARTS)):
            raise ValueError(f"Unknown parts {unknown}; choose from {', '.join(export.PARTS)}.")
        scan = self._start(shots, grid)
        for shot in shots:
            image = self._acquire(scan, shot, self._stem(folder, suffix, entities, shot.entities))
            for part in parts:
                role = shot.entities if list(parts) == ["mag"] else {**shot.entities, "part": part}
                stem = self._stem(folder, suffix, entities, role)
                data = export.PARTS[part](image)
                if part == "phase":
                    self._write(scan, stem, data, {**shot.sidecar, "Units": "rad"})
                else:
                    self._write(scan, stem, self._stored(data), shot.sidecar)
        return scan
