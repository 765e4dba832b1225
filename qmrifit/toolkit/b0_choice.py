"""Chooses the B0 field map that unwarps or corrects a collection."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from posixpath import basename
from typing import Any

from qmrifit.bids.collection import Collection
from qmrifit.errors import CollectionError
from qmrifit.frozen import frozen
from qmrifit.images.volume import Volume, scaled
from qmrifit.toolkit.job import Input, Source
from qmrifit.toolkit.matching import Candidate
from qmrifit.toolkit.session import Session

# The units that BIDS allows a ready field map, in Hz.
_HERTZ = {"hz": 1.0, "rad/s": 1 / (2 * math.pi), "t": 42.577478e6}


@frozen
class FieldMap:
    field: Source
    magnitude: Source


def choose_field_map(collection: Collection, session: Session) -> FieldMap | str:
    """The one that belongs to the collection, or why there is none."""
    try:
        return _choose(collection, session)
    except CollectionError as error:  # A field map's broken sidecar.
        return str(error).rstrip(".")


def choose_field(collection: Collection, session: Session) -> Source | str:
    """As `choose_field_map`, for a fit that has no use for the magnitude."""
    try:
        chosen = _candidate(collection, session)
    except CollectionError as error:
        return str(error).rstrip(".")
    return chosen if isinstance(chosen, str) else chosen[1]


def _choose(collection: Collection, session: Session) -> FieldMap | str:
    if isinstance(chosen := _candidate(collection, session), str):
        return chosen
    candidate, source = chosen
    if source.job:
        return FieldMap(source, Source(job=source.job, key="magnitude"))
    return _with_magnitude(candidate, source, session)


def _candidate(collection: Collection, session: Session) -> tuple[Candidate, Source] | str:
    fitted = session.provided.get("fieldmap", [])
    raw = session.ready(file for file in session.files if file.name.suffix == "fieldmap")
    tiers = [fitted, raw, session.derived_maps("fieldmap")]
    if wanted := _labels((member.metadata for member in collection.members), "B0FieldSource"):
        tiers = [[item for item in tier if wanted & _identifiers(item)] for tier in tiers]
        if not any(tiers):
            return f"no usable B0 map has the B0FieldIdentifier {' or '.join(sorted(wanted))}"
    named = [[item for item in tier if item.is_intended_for(collection)] for tier in tiers]
    candidates = next(filter(None, [*named, *tiers]), [])
    candidates = session.narrow(collection, candidates) or candidates
    if len(candidates) > 1:
        return "several B0 maps could apply; choose with IntendedFor or B0FieldSource"
    if not candidates or not (source := candidates[0].source):
        return "there is no usable B0 map"
    if source.ready and (units := source.ready.metadata.get("Units", "missing")).lower() not in _HERTZ:
        return f"the Units of {basename(candidates[0].path)} are {units}, not Hz, rad/s or T"
    return candidates[0], source


def _with_magnitude(chosen: Candidate, source: Source, session: Session) -> FieldMap | str:
    beside = session.ready(
        file
        for file in (*session.files, *session.derived)
        if file.name.suffix == "magnitude"
        and (file.dataset, file.name.entities) == (source.input.dataset, chosen.entities)
    )
    for magnitude in (item.source for item in beside if item.source):
        return FieldMap(source, Source(ready=replace(magnitude.input, volumes=0)))
    return f"{basename(chosen.path)} has no magnitude image beside it"


def _identifiers(candidate: Candidate) -> set[str]:
    if (source := candidate.source) is None:
        return set()
    images = source.job.inputs if source.job else [source.input]
    return _labels((item.metadata for item in images), "B0FieldIdentifier")


def _labels(sidecars: Iterable[Mapping[str, Any]], key: str) -> set[str]:
    values = [fields[key] for fields in sidecars if key in fields]
    return {str(label) for value in values for label in (value if isinstance(value, list) else [value])}


def field_in_hertz(volume: Volume, source: Input) -> Volume:
    return scaled(volume, _HERTZ[source.metadata.get("Units", "Hz").lower()])
