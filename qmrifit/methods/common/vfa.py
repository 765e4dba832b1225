"""Tells the spoiled and the balanced series of a VFA collection apart, by their metadata."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

from qmrifit.bids.collection import Collection, Member
from qmrifit.bids.fields import as_boolean, as_number

_BALANCED = re.compile(
    r"ssfp|freeprecession|truefisp|trufi|fiesta|b[ft]fe|(?<!un)balanced|tfi[23]d|trss(?!p)"
)
_SPOILED = re.compile(r"spgr|flash|t1ffe|(?<!un)(?<!non)spoil|fl[23]d|vibe|lava|thrive")
# From the most telling field to the least.
_CLUES = (
    *("PulseSequenceType", "SequenceName", "PulseSequenceName", "SequenceVariant", "SpoilingState"),
    *("PulseSequenceDetails", "ScanOptions", "SeriesDescription", "ProtocolName"),
)


def sequence_type(member: Member) -> tuple[str, str]:
    """SPGR or SSFP, and the field that says so; none if nothing does. A bare "GRE" may be either."""
    for key in _CLUES:
        # Words are joined, as in "True FISP"; but "slab FFE" is no bFFE.
        words = re.sub(r"(?<=[a-z]b)[^a-z0-9]+(?=[ft]fe)", "x", member.text(key).lower())
        text = re.sub("[^a-z0-9]", "", words)
        spoiled, balanced = bool(_SPOILED.search(text)), bool(_BALANCED.search(text))
        if key == "SequenceVariant":
            spoiled = "SP" in re.split(r"[^A-Z]+", member.text(key).upper())
        elif key == "SpoilingState":
            spoiled = bool(as_boolean(text))
        if spoiled != balanced:
            return "SPGR" if spoiled else "SSFP", key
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
                seen = f" ({member.text(clue)})" if member.text(clue) else ""
                series.notes.assume(f"The sequence is taken as {wanted}, from {clue}{seen}.")
        if series.members:
            chosen.append(series)
    return chosen


def spoiled_series(collections: Sequence[Collection]) -> list[Collection]:
    return _of_type(collections, "SPGR")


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
