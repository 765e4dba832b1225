"""BIDS file names, current and draft."""

import re
from collections.abc import Iterable, Mapping

from qmrifit.frozen import frozen

IMAGE_EXTENSIONS = (".nii.gz", ".nii")
ENTITY_ORDER = (
    *("sub", "ses", "sample", "task", "acq", "ce", "rec", "dir", "run", "mod", "echo", "flip", "inv", "mt"),
    *("part", "rfphase", "tsl", "space", "chunk", "res", "label", "from", "to", "mode", "desc"),
)
_INDEX_ENTITIES = {"run", "echo", "flip", "inv", "rfphase", "tsl", "chunk"}
_KEY_SYNONYMS = {"fa": "flip"}
_PART_SYNONYMS = {"pha": "phase", "magnitude": "mag", "complex": "mag", "imaginary": "imag"}
# By their lower case. Those of the methods are added by `declare_suffixes`.
_CURRENT_SUFFIXES = {
    "meset2": "MESE",
    "b1dam": "TB1DAM",
    "tb1rmf": "TB1RFM",
    "b1map": "TB1map",
    "tb1map": "TB1map",
}
# Labels become parts of paths, so nothing else may be in them.
LABEL = re.compile(r"[A-Za-z0-9+]+")
_LENIENT_LABEL = re.compile(r"[A-Za-z0-9+.-]+")


@frozen
class Name:
    entities: Mapping[str, str]
    suffix: str
    extension: str

    def applies_to(self, other: "Name") -> bool:
        """The inheritance principle: whether each of these entities is also in the other name."""
        return all(same_label(key, label, other.entities.get(key)) for key, label in self.entities.items())


def declare_suffixes(suffixes: Iterable[str]) -> None:
    """From now on these are read in any case."""
    _CURRENT_SUFFIXES.update({suffix.lower(): suffix for suffix in suffixes})


def current_suffix(suffix: str) -> str:
    return _CURRENT_SUFFIXES.get(suffix.lower(), suffix)


def same_label(key: str, first: str | None, second: str | None) -> bool:
    if key in _INDEX_ENTITIES and first and second and first.isdecimal() and second.isdecimal():
        return int(first) == int(second)
    return first == second


def label_order(label: str) -> tuple[int, str]:
    return (int(label), "") if label.isdecimal() else (-1, label)


def parse_name(filename: str) -> Name | None:
    """The name in today's spelling, or None if it is not a BIDS name."""
    head, _, tail = filename.rpartition("_")
    suffix, dot, extension = tail.partition(".")
    if filename.startswith(".") or not LABEL.fullmatch(suffix):
        return None
    entities: dict[str, str] = {}
    for pair in head.split("_") if head else ():
        key, _, label = pair.partition("-")
        key = _KEY_SYNONYMS.get(key, key)
        if not LABEL.fullmatch(key) or not _LENIENT_LABEL.fullmatch(label) or key in entities:
            return None
        entities[key] = _PART_SYNONYMS.get(label, label) if key == "part" else label
    return Name(entities, current_suffix(suffix), dot + extension)


def build_name(entities: Mapping[str, str], suffix: str) -> str:
    """A name without its extension, with the entities in the standard order."""
    rank = {key: position for position, key in enumerate(ENTITY_ORDER)}
    keys = sorted(entities, key=lambda key: (rank.get(key, rank["space"]), key))
    # A label such as 0.8mm is read, but other tools would take its dot for the extension.
    pairs = (f"{key}-{entities[key].replace('.', 'p').replace('-', '')}" for key in keys)
    return "_".join([*pairs, suffix])


def stem(path: str) -> str:
    """An image's path without .nii or .nii.gz."""
    return path.removesuffix(".gz").removesuffix(".nii")
