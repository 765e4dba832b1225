"""A small, forgiving reader of BIDS names and inherited sidecars, separate from the one it helps to test."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any


def _parse(name: str) -> tuple[dict[str, str], str]:
    *pairs, suffix = name.removesuffix(".gz").rsplit(".", 1)[0].split("_")
    return {key: value for key, _, value in (pair.partition("-") for pair in pairs)}, suffix


@dataclass
class Listed:
    """An image that a layout lists, with all that its sidecars say of it."""

    path: Path
    entities: dict[str, str]
    suffix: str
    sidecar: dict[str, Any]

    @classmethod
    def read(cls, root: Path, path: Path, fallback: Mapping[str, Any]) -> "Listed":
        entities, suffix = _parse(path.name)
        sidecar = dict(fallback)
        for folder in reversed(path.parents):
            for file in sorted((root / folder).glob(f"*{suffix}.json"), key=lambda f: f.name.count("_")):
                its_entities, its_suffix = _parse(file.name)
                if its_suffix == suffix and its_entities.items() <= entities.items():
                    sidecar |= json.loads(file.read_text(encoding="utf-8"))
        return cls(path, entities, suffix, sidecar)

    def number(self, *keys: str, default: float | None = None) -> float:
        """The first of `keys` that is there, or else `default`, or else a KeyError."""
        for key in keys:
            if key in self.sidecar:
                return float(self.sidecar[key])
        if default is None:
            raise KeyError(keys[0])
        return default

    def tr(self, default: float | None = None) -> float:
        return self.number("RepetitionTimeExcitation", "RepetitionTime", "RepititionTime", default=default)

    def preparation_tr(self) -> float:
        return self.number("RepetitionTimePreparation", "RepetitionTimePreperation", "RepetitionTime")

    def block_tr(self) -> float:
        """In a prepared sequence RepetitionTime is that of the preparation, so it cannot stand in."""
        if "RepetitionTimeExcitation" in self.sidecar:
            return self.number("RepetitionTimeExcitation")
        return 2 * self.number("EchoTime")

    def shots(self) -> list[float]:
        shots = self.sidecar["NumberShots"]
        if isinstance(shots, list | tuple):
            return [float(count) for count in shots]
        return [float(shots) * (self.number("SlicePartialFourier", default=1.0) - 0.5), float(shots) / 2]

    def mt(self) -> bool:
        return str(self.sidecar.get("MTState", self.entities.get("mt"))).lower() in ("true", "on")
