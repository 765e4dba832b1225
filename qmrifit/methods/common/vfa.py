"""Tells the spoiled and the balanced series of a VFA collection apart, by their metadata."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

from qmrifit.bids import clues
from qmrifit.bids.collection import Collection, Member
from qmrifit.bids.fields import as_number


def sequence_type(member: Member) -> tuple[str, str]:
    """SPGR or SSFP, and what says so; empty if nothing does."""
    if found := clues.steady_state(member.metadata):
        kind, clue = found
        return kind, str(clue)
    return ("SSFP", "the rfphase- entity") if member.entity("rfphase") else ("SPGR", "")


def _of_type(collections: Sequence[Collection], wanted: str) -> list[Collection]:
    chosen = []
    for collection in collections:
        series = collection.subset(
            member for member in collection.members if sequence_type(member)[0] == wanted
        )
        for member in series.members:
            if not (clue := sequence_type(member)[1]):
                series.notes.warn(
                    "Nothing says whether the sequence is spoiled or balanced: it is taken as SPGR. "
                    "State it with PulseSequenceType."
                )
            elif member.text("PulseSequenceType") != wanted:
                series.notes.assume(f"The sequence is taken as {wanted}, from {clue}.")
        if series.members:
            chosen.append(series)
    return chosen


def follows_inversion(member: Member) -> bool:
    return (as_number(member.metadata.get("InversionTime")) or 0) > 0


def _is_partly_prepared(series: Collection) -> bool:
    """An InversionTime that every image has is a shared sidecar's or a vendor's placeholder."""
    return len(set(map(follows_inversion, series.members))) == 2


def _spoiled(collections: Sequence[Collection]) -> list[Collection]:
    """Prepared images that an inv- entity sets apart belong to the series with their other labels."""
    found = _of_type(collections, "SPGR")
    for series in [item for item in found if "inv" in item.entities]:
        labels = {key: label for key, label in series.entities.items() if key != "inv"}
        host = next((other for other in found if other.entities == labels), None)
        if host and all(map(follows_inversion, series.members)):
            host.members += series.members
            found.remove(series)
    return found


def spoiled_series(collections: Sequence[Collection]) -> list[Collection]:
    return [series for series in _spoiled(collections) if not _is_partly_prepared(series)]


def prepared_series(collections: Sequence[Collection]) -> list[Collection]:
    """Spoiled series in which some images follow an inversion."""
    return [series for series in _spoiled(collections) if _is_partly_prepared(series)]


def balanced_series(collections: Sequence[Collection]) -> list[Collection]:
    """Series that differ only in acq- and in their one phase increment each are one collection."""
    siblings = defaultdict(list)
    for series in _of_type(collections, "SSFP"):
        siblings[tuple((key, label) for key, label in series.entities.items() if key != "acq")].append(series)
    result = []
    for entities, group in siblings.items():
        increments = [
            {as_number(member.metadata.get("SpoilingRFPhaseIncrement")) for member in series.members}
            for series in group
        ]
        distinct = set().union(*increments) - {None}
        if len(group) > 1 and all(len(own) == 1 for own in increments) and len(distinct) == len(group):
            members = [member for series in group for member in series.members]
            merged = replace(group[0].subset(members), entities=dict(entities))
            merged.notes.assume(
                "SSFP series that differ in acq- and in their phase increment are fitted together."
            )
            group = [merged]
        result += group
    return result
