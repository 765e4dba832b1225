"""Steps that the planning of most methods shares: parts of complex data, and groups of echoes."""

from collections import Counter
from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

from qmrifit.bids import clues, units
from qmrifit.bids.collection import Collection, Member, listed
from qmrifit.bids.consistency import differences
from qmrifit.bids.fields import PHILIPS_SCALING
from qmrifit.errors import CollectionError
from qmrifit.toolkit.job import Input
from qmrifit.toolkit.session import as_input

_PARTNER = {"mag": "phase", "real": "imag"}
_OF_ONE_FILE = ("Units", *PHILIPS_SCALING)


@dataclass
class Series:
    """A collection with one member for each image: its magnitude or real part. The other part goes
    with it.
    """

    collection: Collection
    partners: dict[Member, Member]

    @property
    def is_complex(self) -> bool:
        return bool(self.partners) or self.collection.complex_files

    def inputs(
        self, role: Callable[[Member], str] = lambda _: "", scan: Callable[[Member], str] = lambda _: ""
    ) -> list[Input]:
        members = self.collection.members
        leading = [as_input(member, role(member), scan(member)) for member in members]
        others = []
        for member, first in zip(members, leading):
            if partner := self.partners.get(member):
                # The two parts share their acquisition, but each file has its own scale.
                other = as_input(partner, first.role, first.scan)
                fields = {key: value for key, value in first.metadata.items() if key not in _OF_ONE_FILE}
                fields |= {key: value for key, value in other.metadata.items() if key in _OF_ONE_FILE}
                others.append(replace(other, metadata=fields))
        return leading + others


def _why_phase(member: Member) -> str:
    clue = member.default_part == "phase" and clues.phase(member.metadata)
    return f" This is a phase image, by its {clue}." if clue else ""


def pair_parts(collection: Collection, use_phase: bool = False) -> Series:
    def identity(member: Member, part: str) -> Hashable:
        entities = {**member.file.name.entities, "part": part}
        return frozenset(entities.items()), member.file.name.suffix, member.volume

    by_identity = {identity(member, member.part): member for member in collection.members}
    parts = {member.part for member in collection.members}
    lead = (
        "real" if "real" in parts and ("mag" not in parts or (use_phase and "phase" not in parts)) else "mag"
    )
    leading = collection.subset(member for member in collection.members if member.part == lead)
    if not leading.members:
        raise collection.refuse(
            f"there are no magnitude images.{_why_phase(collection.members[0])} "
            "Add part-mag, or part-real with part-imag."
        )
    for member in collection.members:
        if member.part == _PARTNER[lead] and identity(member, lead) not in by_identity:
            raise collection.refuse(f"its part-{lead} image is missing.{_why_phase(member)} Add it.", member)
    found = {member: by_identity.get(identity(member, _PARTNER[lead])) for member in leading.members}
    lone = [member for member, partner in found.items() if partner is None]
    if lone and lead == "real":
        raise collection.refuse("its part-imag image is missing. Add it.", lone[0])
    if lone and use_phase and len(lone) < len(found):
        leading.notes.warn(f"{lone[0].file.path} has no part-phase image, so no phase is used.")
    usable = not lone and (use_phase or lead == "real")
    return Series(leading, {member: partner for member, partner in found.items() if partner and usable})


def echo_groups(collection: Collection, keys: Sequence[Hashable]) -> tuple[list[float], list[int]]:
    """Sorts the members by key, then by echo time. Returns the echo times and the size of each group.

    Repeats of one image are groups of their own. With one echo a group, no echo time is needed.
    """
    key_of = dict(zip(collection.members, keys))
    echoes = {member.entity("echo") for member in collection.members} - {None}
    stated = {str(member.metadata.get("EchoTime")) for member in collection.members}
    if len(echoes) <= 1 and (len(set(keys)) == len(keys) or len(stated) == 1):
        collection.sort(keys)
        if collection.has("EchoTime"):
            _note_unequal_echo_times(collection)
        return [0.0] * len(keys), [1] * len(keys)
    collection.sort(keys, collection.times("EchoTime", units.GRADIENT_ECHO_TIME))
    times, sizes = collection.numbers("EchoTime"), Counter(key_of[member] for member in collection.members)
    pairs = [(key_of[member], time) for member, time in zip(collection.members, times)]
    if len(set(pairs)) < len(pairs):
        raise collection.refuse(
            f"EchoTime must differ between the echoes of one scan, but is {listed(times)}. "
            "Correct the sidecars."
        )
    return times, list(sizes.values())


def _note_unequal_echo_times(collection: Collection) -> None:
    """The fit does not use the echo time, so a bad one is no reason to refuse."""
    with suppress(CollectionError):
        collection.times("EchoTime", units.GRADIENT_ECHO_TIME, zero=True)
    for difference in differences(collection, ["EchoTime"]):
        collection.notes.warn(f"{difference}: T2* decay biases the maps.")


def edges(sizes: Sequence[int]) -> list[int]:
    return [sum(sizes[:end]) for end in range(len(sizes) + 1)]


def per_group(values: Sequence[float], sizes: Sequence[int]) -> list[float]:
    return [values[start] for start in edges(sizes)[:-1]]
