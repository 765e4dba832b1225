"""Joins series that each hold some shapes of b-tensor, such as acq-LTE and acq-STE, into one for QTI."""

from collections.abc import Hashable, Sequence
from contextlib import suppress
from dataclasses import replace
from posixpath import basename

import numpy as np

from qmrifit.bids.collection import Collection
from qmrifit.bids.fields import as_number
from qmrifit.bids.gradients import Encoding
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


def _kind(collection: Collection) -> Hashable:
    """What series must share, so that only the encoding changes their signal."""
    member = collection.members[0]
    labels = frozenset((key, label) for key, label in collection.entities.items() if key != "acq")
    times = tuple(round(as_number(member.metadata.get(key)) or 0, 4) for key in _TIMES)
    return labels, times, member.text("PhaseEncodingDirection")


def companions(collection: Collection, session: Session) -> dict[str, DiffusionSeries]:
    """The series, by their first files, that determine microscopic FA with this one but not alone."""
    alike = [
        item for item in session.collections if item.family == "dwi" and _kind(item) == _kind(collection)
    ]
    found = {}
    for item in alike if len(alike) > 1 else ():
        with suppress(CollectionError):  # Its own plan reports that.
            series = choose_series(item, session)
            if series and not series.encoding.slices and not _suffice([series]):
                found[item.members[0].file.path] = series
    # A preprocessed image no longer lies where a raw one does.
    origins = {(series.inputs[0].dataset, _kind(series.collection)) for series in found.values()}
    joinable = collection.members[0].file.path in found and len(origins) == 1
    return found if joinable and _suffice(list(found.values())) else {}


def _tensors(parts: Sequence[DiffusionSeries]) -> np.ndarray:
    return np.concatenate([part.encoding.tensors for part in parts], axis=1)


def _suffice(parts: Sequence[DiffusionSeries]) -> bool:
    return tensor_design.determines(_tensors(parts), order=2)


def join(parts: Sequence[DiffusionSeries]) -> DiffusionSeries:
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
        entities={key: label for key, label in first.collection.entities.items() if key != "acq"},
        members=[member for part in parts for member in part.collection.members],
        notes=notes,
    )
    inputs = [
        item if item.role == "companion" else replace(item, role=f"series{index}")
        for index, part in enumerate(parts)
        for item in part.inputs
    ]
    return DiffusionSeries(
        collection,
        sorted(inputs, key=lambda item: item.role == "companion"),
        Encoding(_tensors(parts), tuple(file for part in parts for file in part.encoding.files)),
        [path for part in parts for path in part.originals],
        first.session,
        tuple(parts),
    )
