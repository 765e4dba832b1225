"""The finished jobs of a participant, and their maps on disk."""

import json
from collections.abc import Iterable, Mapping
from functools import cached_property
from pathlib import Path
from posixpath import basename
from typing import Any

import numpy as np

from qmrifit.bids.names import parse_name, stem
from qmrifit.derivatives import layout, records
from qmrifit.engine import status
from qmrifit.engine.resources import allowed_memory_mb
from qmrifit.frozen import frozen
from qmrifit.images.nifti import read_image
from qmrifit.images.volume import Storage, Stored, Volume
from qmrifit.options import Options

MapEntry = Mapping[str, Any]
_BASE_MB = 250
# The entities that tell a fit's maps from one another. The rest are the fit's own.
MAP_ENTITIES = ("model", "param", "label", "desc")
# MTV is 0 outside the brain, whatever the status of the fit that it comes from.
_BRAIN_ONLY = ("MTVmap",)
_PLACE = ("space", "res")
_NO_QUANTITY = ("dseg", "probseg", "mask", "xfm")


@frozen
class Fit:
    out_dir: Path
    # The record's file name, less its extension.
    name: str
    record: records.Record
    # If not, `record` holds only what the sidecars tell.
    recorded: bool = True

    @property
    def method(self) -> str:
        return self.record["method"]

    @property
    def stale(self) -> bool:
        return bool(self.record.get("stale"))

    @property
    def title(self) -> str:
        if self.in_template:
            source = self.record["entities"].get("desc", "Maps")
            return " ".join([source, *self.entities("sub", *_PLACE, "desc"), "in the template"])
        return " ".join([self.method, *self.entities("sub")])

    def entities(self, *without: str) -> list[str]:
        return [f"{key}-{label}" for key, label in self.record["entities"].items() if key not in without]

    def outputs(self, *kinds: str) -> list[MapEntry]:
        """The images of these kinds."""
        return [
            item for item in self.record["outputs"] if item["kind"] in kinds and ".nii" in item["extension"]
        ]

    def maps(self) -> list[MapEntry]:
        """The images of a quantity, as against their errors and those that label voxels."""
        return [
            item
            for item in self.outputs(*{item["kind"] for item in self.record["outputs"]})
            if item["kind"] not in ("stderr", "rmse") and item["suffix"] not in _NO_QUANTITY
        ]

    @property
    def in_template(self) -> bool:
        """Whether its maps are another fit's, taken to a template's space."""
        return self.method == "Template"

    def map_entities(self, output: MapEntry) -> list[str]:
        """What tells a map from other maps of its suffix and method in one session."""
        named = name_entities(output)
        own = {key: named[key] for key in ("model", "param") if key in named} | {"desc": output["desc"]}
        return self.entities("sub", "ses") + [f"{key}-{label}" for key, label in own.items() if label]

    def read(self, output: MapEntry, storage: Storage) -> list[Stored]:
        return read_image(layout.inside(self.out_dir, output["path"]), output["path"], storage)

    def status_map(self, storage: Storage) -> Stored | None:
        return next((self.read(output, storage)[0] for output in self.outputs("status")), None)

    def sidecar(self, output: MapEntry) -> dict[str, Any]:
        return self._sidecars[output["path"]]

    @cached_property
    def _sidecars(self) -> dict[str, dict[str, Any]]:
        return {
            item["path"]: read_object(self.out_dir / f"{item['path'].removesuffix(item['extension'])}.json")
            for item in self.record["outputs"]
        }

    def warnings(self, *outputs: MapEntry) -> list[str]:
        """Every doubt about these maps, or about all: sidecars add those of the maps that they rest on."""
        stated = (self.sidecar(item).get("Warnings") for item in outputs or self.record["outputs"])
        others = [str(text) for texts in stated if isinstance(texts, list) for text in texts]
        if not outputs:  # One map may have as its own what another has after a method's name.
            repeated = {text.partition(": ")[2] for text in others}
            others = [text for text in others if text not in repeated]
        return list(dict.fromkeys([*self.record["warnings"], *others, *self.motion.get("warnings", [])]))

    @cached_property
    def motion(self) -> Mapping[str, Any]:
        """What the motion check found. Its first release kept that in a file beside the records."""
        if "motion" in self.record["quality"]:
            return self.record["quality"]["motion"] or {}
        folder = layout.lock_path(self.out_dir, self.record["participant"]).parent
        kept = read_object(folder / "motion.json").get(self.name)
        return (
            kept if isinstance(kept, dict) and kept.get("fingerprint") == self.record["fingerprint"] else {}
        )

    @property
    def b1_state(self) -> str:
        corrected, warnings = "B1" in self.record["needs"], self.record["warnings"]
        method = self.method
        if method == "PD":  # It rescales another fit's amplitude.
            amplitude = read_object(self.out_dir / f"{stem(self.record['inputs'][0])}.json")
            corrected = any("_TB1map.nii" in uri for uri in amplitude.get("Sources", []))
            warnings, method = amplitude.get("Warnings", []), amplitude.get("EstimationMethod", "")
        if corrected or method == "DESPOT1-HIFI":  # HIFI measures its own.
            return "corrected"
        if any("uncorrected for B1+" in text for text in warnings):
            return "uncorrected"
        suffixes = {output["suffix"] for output in self.record["outputs"]}
        return "estimated" if "TB1map" in suffixes else "not used"

    def units(self, output: MapEntry) -> str:
        """The sidecar has the last word: a PDmap is in percent only if its calibration ran."""
        return str(self.sidecar(output).get("Units", output["units"]))


def read_object(path: Path) -> dict[str, Any]:
    """Empty if the file is missing or broken."""
    try:
        content = json.loads(path.read_bytes())
    except (OSError, ValueError):
        return {}
    return content if isinstance(content, dict) else {}


def name_entities(output: MapEntry) -> Mapping[str, str]:
    name = parse_name(basename(output["path"]))
    return name.entities if name else {}


def quantity(output: MapEntry) -> str:
    """What a map measures. Diffusion models share one suffix, and name it in an entity."""
    return name_entities(output).get("param", output["suffix"])


def read_fits(out_dir: Path, participant: str) -> list[Fit]:
    """Interrupted jobs are left out."""
    found = records.read_records(out_dir, participant).items()
    fits = [Fit(out_dir, path.stem, record) for path, record in found if record["fingerprint"] is not None]
    return in_order(fits)


def in_order(fits: Iterable[Fit]) -> list[Fit]:
    """By session, with anatomical maps before field maps."""
    return sorted(
        fits,
        key=lambda fit: (
            fit.record["session"] or "",
            [output["datatype"] for output in fit.record["outputs"][:1]],
            fit.name,
        ),
    )


def open_storage(out_dir: Path, options: Options, at_once: int = 3) -> Storage:
    """A share of the memory, as several are open at once. What exceeds it goes to a scratch file."""
    memory = options.mem_mb or allowed_memory_mb()
    return Storage(
        0.45 / at_once * max(0, memory - _BASE_MB) * 2**20, layout.scratch_folder(out_dir, options)
    )


def zero_counts(suffix: str, units: str) -> bool:
    """A fraction or a field may be estimated as exactly 0; a time or a rate never is."""
    return units not in ("s", "1/s") and suffix not in _BRAIN_ONLY


def has_estimate(values: np.ndarray, codes: np.ndarray | None, zero_counts: bool) -> np.ndarray:
    known = np.isfinite(values)
    if codes is None:
        return known & (values != 0)
    fitted = status.has_estimate(codes)
    return known & fitted if zero_counts else known & fitted & (values != 0)


def count_statuses(codes: Volume) -> np.ndarray:
    counts = np.zeros(len(status.LABELS), np.int64)
    for slab in codes.grid.slabs:
        values = codes.raw(*slab) if isinstance(codes, Stored) else codes.read(*slab)
        # Nearly all voxels are outside the mask or fitted, and counting those is quick.
        counts += np.bincount(values[values > status.FITTED].astype(int), minlength=counts.size)[
            : counts.size
        ]
        counts[status.FITTED] += np.count_nonzero(values == status.FITTED)
    counts[status.OUTSIDE_MASK] = codes.grid.size - counts.sum()
    return counts
