"""Joins diffusion series into one: those that share a MultipartID, and those that each hold some shapes of
b-tensor, such as acq-LTE and acq-STE.
"""

import re
from collections.abc import Hashable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from posixpath import basename

import numpy as np

from qmrifit.bids.collection import Collection
from qmrifit.bids.fields import as_number
from qmrifit.bids.gradients import B_ZERO, Encoding, b_values
from qmrifit.errors import CollectionError
from qmrifit.methods.diffusion import tensor_design
from qmrifit.methods.diffusion.series import DiffusionSeries, choose_series
from qmrifit.notes import Notes
from qmrifit.toolkit.session import Session

JOIN_NEEDS = (
    "Series are joined for QTI if their names differ in acq- alone, and they share EchoTime, "
    "RepetitionTime and PhaseEncodingDirection."
)
_TIMES = ("EchoTime", "RepetitionTime")
# The entities in which the parts of one scheme may differ. Others set reconstructions or contrasts apart.
_OF_PARTS = ("acq", "dir", "run")


def _kind(collection: Collection, varying: Sequence[str]) -> Hashable:
    """What series must share, so that only the encoding changes their signal."""
    member = collection.members[0]
    labels = frozenset((key, label) for key, label in collection.entities.items() if key not in varying)
    times = tuple(round(as_number(member.metadata.get(key)) or 0, 4) for key in _TIMES)
    return labels, times, member.text("PhaseEncodingDirection")


def _readable(collections: Iterable[Collection], session: Session) -> dict[str, DiffusionSeries]:
    """By their first files, those that are encoded volume by volume."""
    found = {}
    for item in collections:
        with suppress(CollectionError):  # Its own plan reports that.
            if (series := choose_series(item, session)) and not series.encoding.slices:
                found[item.members[0].file.path] = series
    return found


def _share_origin(parts: Iterable[DiffusionSeries], varying: Sequence[str]) -> bool:
    """A preprocessed image no longer lies where a raw one does."""
    return len({(series.inputs[0].dataset, _kind(series.collection, varying)) for series in parts}) == 1


def companions(collection: Collection, session: Session) -> dict[str, DiffusionSeries]:
    """The series, by their first files, that determine microscopic FA with this one but not alone."""
    kind = _kind(collection, ["acq"])
    alike = [item for item in session.collections if item.family == "dwi" and _kind(item, ["acq"]) == kind]
    readable = _readable(alike if len(alike) > 1 else (), session)
    found = {path: series for path, series in readable.items() if not _suffice([series])}
    joinable = collection.members[0].file.path in found and _share_origin(found.values(), ["acq"])
    return found if joinable and _suffice(list(found.values())) else {}


def _tensors(parts: Sequence[DiffusionSeries]) -> np.ndarray:
    return np.concatenate([part.encoding.tensors for part in parts], axis=1)


def _suffice(parts: Sequence[DiffusionSeries]) -> bool:
    return tensor_design.determines(_tensors(parts), order=2)


def _scheme(collection: Collection) -> str:
    return collection.members[0].text("MultipartID") if collection.family == "dwi" else ""


def _parts(collection: Collection, session: Session) -> list[Collection]:
    """The series that its MultipartID names and that were acquired alike; itself among them."""
    own = (_scheme(collection), _kind(collection, _OF_PARTS))
    return [item for item in session.collections if (_scheme(item), _kind(item, _OF_PARTS)) == own]


def _shared_labels(parts: Sequence[Collection]) -> dict[str, str]:
    first = parts[0].entities
    return {key: label for key, label in first.items() if all(p.entities.get(key) == label for p in parts)}


def _labels_of_scheme(
    parts: Sequence[DiffusionSeries], collection: Collection, session: Session
) -> dict[str, str]:
    """Those that its parts share; and its MultipartID in acq-, if other series would give the same."""
    labels, own = _shared_labels([part.collection for part in parts]), _parts(collection, session)
    others = [item for item in session.collections if item.family == "dwi" and item not in own]
    taken = [_shared_labels(_parts(item, session) if _scheme(item) else [item]) for item in others]
    if _shared_labels(own) in taken:
        labels["acq"] = labels.get("acq", "") + re.sub("[^A-Za-z0-9]", "", _scheme(collection))
    return labels


def series_to_fit(collection: Collection, session: Session) -> list[DiffusionSeries]:
    """The collection's own series, and with the first part of a scheme the whole of it.

    Parts keep maps of their own only if each of them can be fitted.
    """
    if (series := choose_series(collection, session)) is None:
        return []
    if not _scheme(collection) or companions(collection, session):
        return [series]
    path, found = collection.members[0].file.path, _readable(_parts(collection, session), session)
    if path not in found or not _share_origin(found.values(), _OF_PARTS):
        found = {path: series}
    named = [
        item.members[0].file.path for item in session.collections if _scheme(item) == _scheme(collection)
    ]
    if not series.originals and (apart := [basename(other) for other in named if other not in found]):
        for part in (series, *found.values()):
            part.collection.notes.warn(
                f"{', '.join(apart)} has the same MultipartID, but is not joined. Parts must be readable, "
                "all raw or all preprocessed, and share EchoTime, RepetitionTime and PhaseEncodingDirection."
            )
    parts = list(found.values())
    if len(parts) == 1:
        return [series]
    whole = join(parts, _labels_of_scheme(parts, collection, session))
    stand_alone = all(
        tensor_design.determines(tensors, order=1) or b_values(tensors).max() <= B_ZERO
        for tensors in (part.encoding.tensors for part in parts)
    )
    keeps_own = stand_alone and series.collection.entities != whole.collection.entities
    return [replace(series, is_part=True)] * keeps_own + [whole] * (path == next(iter(found)))


def join(parts: Sequence[DiffusionSeries], labels: Mapping[str, str]) -> DiffusionSeries:
    first, notes = parts[0], Notes()
    for part in parts:
        notes.add(part.collection.notes)
    names = ", ".join(basename(part.inputs[0].path) for part in parts)
    notes.assume(f"{names} are joined into one series, and taken to be aligned with each other.")
    for key in _TIMES:
        if not first.collection.has(key):
            notes.warn(
                f"{key} is missing, so it is taken to be the same in {names}. Give it in each sidecar."
            )
    collection = replace(
        first.collection,
        entities=dict(labels),
        members=[member for part in parts for member in part.collection.members],
        notes=notes,
    )
    inputs = [
        item if item.role == "companion" else replace(item, role=f"series{index}")
        for index, part in enumerate(parts)
        for item in part.inputs
    ]
    vectors = [part.encoding.vectors for part in parts if part.encoding.vectors is not None]
    encoding = Encoding(
        _tensors(parts),
        tuple(file for part in parts for file in part.encoding.files),
        vectors=np.concatenate(vectors) if len(vectors) == len(parts) else None,
    )
    return DiffusionSeries(
        collection,
        sorted(inputs, key=lambda item: item.role == "companion"),
        encoding,
        [path for part in parts for path in part.originals],
        first.session,
        tuple(parts),
    )
