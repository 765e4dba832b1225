"""The finished jobs of a participant, and their maps on disk."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from qmrifit.derivatives import layout, records
from qmrifit.engine import status
from qmrifit.engine.resources import allowed_memory_mb
from qmrifit.images.nifti import read_image
from qmrifit.images.volume import Storage, Stored
from qmrifit.options import Options

MapEntry = Mapping[str, Any]
_BASE_MB = 250


@dataclass(frozen=True)
class Fit:
    out_dir: Path
    # The record's file name, less its extension.
    name: str
    record: records.Record

    @property
    def method(self) -> str:
        return self.record["method"]

    @property
    def stale(self) -> bool:
        return bool(self.record.get("stale"))

    @property
    def title(self) -> str:
        return " ".join([self.method, *self.entities("sub")])

    def entities(self, *without: str) -> list[str]:
        return [f"{key}-{label}" for key, label in self.record["entities"].items() if key not in without]

    def outputs(self, *kinds: str) -> list[MapEntry]:
        """The images of these kinds."""
        return [
            item for item in self.record["outputs"] if item["kind"] in kinds and ".nii" in item["extension"]
        ]

    def read(self, output: MapEntry, storage: Storage) -> list[Stored]:
        return read_image(layout.inside(self.out_dir, output["path"]), output["path"], storage)

    def status_map(self, storage: Storage) -> Stored | None:
        return next((self.read(output, storage)[0] for output in self.outputs("status")), None)

    def sidecar(self, output: MapEntry) -> dict[str, Any]:
        path = self.out_dir / (output["path"].removesuffix(output["extension"]) + ".json")
        try:
            return dict(json.loads(path.read_bytes()))
        except (OSError, ValueError, TypeError):
            return {}

    def units(self, output: MapEntry) -> str:
        """The sidecar has the last word: a PDmap is in percent only if its calibration ran."""
        return str(self.sidecar(output).get("Units", output["units"]))


def read_fits(out_dir: Path, participant: str) -> list[Fit]:
    """By session, with anatomical maps before field maps. Interrupted jobs are left out."""
    found = records.read_records(out_dir, participant).items()
    fits = [Fit(out_dir, path.stem, record) for path, record in found if record["fingerprint"] is not None]
    return sorted(
        fits,
        key=lambda fit: (
            fit.record["session"] or "",
            [output["datatype"] for output in fit.record["outputs"][:1]],
            fit.name,
        ),
    )


def open_storage(out_dir: Path, options: Options) -> Storage:
    """A share of the memory, as up to three are open at once. What exceeds it goes to a scratch file."""
    memory = options.mem_mb or allowed_memory_mb()
    return Storage(0.15 * max(0, memory - _BASE_MB) * 2**20, layout.scratch_folder(out_dir, options))


def has_estimate(values: np.ndarray, codes: np.ndarray | None, units: str) -> np.ndarray:
    """A fraction or a field may be estimated as exactly 0; a time or a rate never is."""
    known = np.isfinite(values)
    if codes is None:
        return known & (values != 0)
    fitted = (codes == status.FITTED) | (codes == status.PARTLY_FITTED)
    return known & fitted & (values != 0) if units in ("s", "1/s") else known & fitted


def count_statuses(codes: Stored) -> np.ndarray:
    counts = np.zeros(len(status.LABELS), np.int64)
    for slab in codes.grid.slabs:
        values = codes.raw(*slab)
        counts += [np.count_nonzero(values == code) for code in status.LABELS]
    return counts


def fitted_share(counts: np.ndarray) -> float | None:
    """Of the voxels in the mask."""
    tried = counts.sum() - counts[status.OUTSIDE_MASK]
    return float((counts[status.FITTED] + counts[status.PARTLY_FITTED]) / tried) if tried else None
