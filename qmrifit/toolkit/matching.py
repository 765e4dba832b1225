"""Chooses which of a session's maps belongs to a collection."""

from collections.abc import Iterable, Mapping, Sequence
from posixpath import basename
from typing import Any

from qmrifit.bids.collection import Collection
from qmrifit.bids.names import parse_name, same_label, stem
from qmrifit.frozen import frozen
from qmrifit.toolkit.job import Source

# Every entity counts, these first.
_MOST_TELLING = ("ses", "sample", "ce", "run", "acq", "rec", "chunk", "task", "dir")


@frozen
class Candidate:
    # The method or suffix that it comes from, and the first file behind it.
    origin: str
    path: str
    entities: Mapping[str, str]
    intended_for: frozenset[str]
    # None if its collection cannot be fitted; `failure` then says why.
    source: Source | None
    failure: str = ""

    def __str__(self) -> str:
        return f"{self.origin} ({basename(self.path)})"

    def is_intended_for(self, collection: Collection) -> bool:
        return bool(named_among(self.intended_for, (member.file.path for member in collection.members)))

    def conflicts(self, entities: Mapping[str, str]) -> list[str]:
        """The entities that it labels otherwise."""
        shared = (key for key in entities if key in self.entities and key not in ("sub", "ses", "desc"))
        return [key for key in shared if not same_label(key, self.entities[key], entities[key])]


def intended_files(sidecars: Iterable[Mapping[str, Any]], own: Iterable[str]) -> frozenset[str]:
    """The names in IntendedFor, whichever way their paths are written. A file that names itself
    says nothing.
    """
    entries = []
    for sidecar in sidecars:
        value = sidecar.get("IntendedFor", [])
        entries += value if isinstance(value, list) else [value]
    own = list(own)
    targets = (str(entry).strip().replace("\\", "/").rpartition(":")[2] for entry in entries)
    names = {_identity(path, _folder_session(own[0])) for path in targets}
    return frozenset(names - {_identity(path) for path in own} - {""})


def intended_by(collection: Collection) -> frozenset[str]:
    members = collection.members
    return intended_files((member.metadata for member in members), (member.file.path for member in members))


def named_among(intended: frozenset[str], paths: Iterable[str]) -> list[str]:
    return [path for path in paths if _identity(path) in intended] if intended else []


def _folder_session(path: str) -> str:
    return next((part.removeprefix("ses-") for part in path.split("/")[:-1] if part.startswith("ses-")), "")


def _identity(path: str, session: str = "") -> str:
    """A name that lacks ses- has its folder's, or else `session`."""
    name = parse_name(basename(stem(path)))
    if name is None:
        return ""
    entities = {"ses": _folder_session(path) or session, **name.entities}
    labels = (f"{key}-{label.lstrip('0') if label.isdecimal() else label}" for key, label in entities.items())
    return "_".join([*sorted(labels), name.suffix])


def narrow(
    candidates: Sequence[Candidate], collection: Collection, present: Iterable[str]
) -> list[Candidate]:
    """Those intended for the collection; else, of those intended for nothing else, the best by labels."""
    existing = {_identity(path) for path in present}
    remaining = [candidate for candidate in candidates if candidate.is_intended_for(collection)]
    if not remaining:
        remaining = [candidate for candidate in candidates if not candidate.intended_for & existing]
    for key in dict.fromkeys([*_MOST_TELLING, *collection.entities]):
        label = collection.entities.get(key)
        alike = [candidate for candidate in remaining if same_label(key, candidate.entities.get(key), label)]
        unlabelled = [candidate for candidate in remaining if key not in candidate.entities]
        remaining = alike or unlabelled or remaining
    return remaining
