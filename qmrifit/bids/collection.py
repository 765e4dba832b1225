"""A collection's members, and typed access to their metadata with messages that name the cure."""

import json
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any

from qmrifit.bids import units
from qmrifit.bids.dataset import BidsFile
from qmrifit.bids.fields import as_boolean, as_number, as_text
from qmrifit.errors import CollectionError
from qmrifit.notes import Notes


@dataclass(eq=False)
class Member:
    """One volume. Reading a field through `Collection` leaves its clean value in `metadata`."""

    file: BidsFile
    role: str
    metadata: dict[str, Any]
    # The position in a 4-D file, and that file's length.
    volume: int = 0
    volumes: int = 1
    # What it is if its name has no part-.
    default_part: str = "mag"

    @property
    def part(self) -> str:
        return self.file.name.entities.get("part", self.default_part)

    def entity(self, key: str) -> str | None:
        return self.file.name.entities.get(key)

    def text(self, key: str) -> str:
        return as_text(self.metadata.get(key))


@dataclass
class Collection:
    family: str
    entities: dict[str, str]
    members: list[Member]
    notes: Notes = field(default_factory=Notes)
    overrides: dict[str, Any] = field(default_factory=dict)
    # Whether its files hold complex numbers, which no name shows.
    complex_files: bool = False

    def subset(self, members: Iterable[Member]) -> "Collection":
        return replace(self, members=list(members), notes=self.notes.copy())

    def view(self, members: Iterable[Member]) -> "Collection":
        """Like `subset`, but what is noted while reading it stays with this collection."""
        return replace(self, members=list(members))

    @property
    def is_high_field(self) -> bool:
        """Above 5 T. An unstated field is taken as 3 T."""
        return (as_number(self.members[0].metadata.get("MagneticFieldStrength")) or 3) > 5

    def refuse(self, cause: str, member: Member | None = None) -> CollectionError:
        """An error about one member, or about the whole collection."""
        others = len({member.file.path for member in self.members}) - 1
        more = f" (and {others} more)" if others and not member else ""
        return CollectionError(f"{(member or self.members[0]).file.path}{more}: {cause}")

    def cure(self, key: str, example: str = "VALUE") -> str:
        suffix = "MP2RAGE" if self.family == "MP2RAGE" else self.members[0].file.name.suffix
        return f"Give {key} in the sidecar, or pass --set {suffix}.{key}={example}."

    def has(self, key: str) -> bool:
        return all(key in member.metadata for member in self.members)

    def numbers(self, key: str) -> list[float]:
        values = []
        for member in self.members:
            if key not in member.metadata:
                raise self.refuse(f"{key} is missing. {self.cure(key)}", member)
            if (value := as_number(member.metadata[key])) is None:
                seen = json.dumps(member.metadata[key], ensure_ascii=False)[:80]
                raise self.refuse(f"{key} is {seen}, which is not one number. {self.cure(key)}", member)
            member.metadata[key] = value
            values.append(value)
        return values

    def flip_angles(self, most: float = 180.0) -> list[float]:
        """In degrees."""
        angles = self.numbers("FlipAngle")
        for member, angle in zip(self.members, angles):
            if not 0.1 <= angle <= most:
                cure = self.cure("FlipAngle")
                raise self.refuse(f"FlipAngle is {angle:g}, outside 0.1 to {most:g} degrees. {cure}", member)
        return angles

    def times(self, key: str, limits: units.Range, zero: bool = False) -> list[float]:
        """In seconds."""
        written = self.numbers(key)
        seconds = units.in_seconds(written, limits)
        if seconds is None or any(value < 1e-6 and not (zero and value == 0) for value in seconds):
            raise self.refuse(
                f"{key} is {listed(written)}, which is impossible in seconds and in milliseconds. "
                f"{self.cure(key)}"
            )
        if changed := [old for old, new in zip(written, seconds) if old != new]:
            self.notes.warn(f"{key} of {listed(changed)} is impossible in seconds: read as milliseconds.")
        for member, value in zip(self.members, seconds):
            member.metadata[key] = value
        return seconds

    def fall_back(self, key: str, other: str) -> None:
        """Where `key` is missing, read `other` in its place."""
        for member in self.members:
            if key not in member.metadata and other in member.metadata:
                member.metadata[key] = member.metadata.pop(other)
                self.notes.assume(f"{key} is missing: {other} is taken for it.")

    def excitation_trs(self) -> list[float]:
        key = "RepetitionTimeExcitation"
        self.fall_back(key, "RepetitionTime")
        # A TR of 3 is in seconds after all beside one of 0.5, or if its echo comes later than 3 ms.
        trs = self.numbers(key)
        echoes = [as_number(member.metadata.get("EchoTime")) or 0.0 for member in self.members]
        slow = min(trs) < 1.5 or any(tr / 1000 < echo < 0.1 for tr, echo in zip(trs, echoes))
        mixed = any(longer > 100 * shorter for shorter, longer in pairwise(sorted(trs)))
        in_seconds = slow and not mixed and max(trs) <= (30 if min(trs) < 1 else 10)
        # A series that varies TR runs to seconds, whichever unit it is written in.
        return self.times(key, units.RECOVERY_TR if in_seconds or max(trs) > 2000 else units.EXCITATION_TR)

    def mt_states(self) -> list[bool]:
        by_role = {"mton": True, "mtw": True, "mtoff": False, "pdw": False, "t1w": False}
        for member in self.members:
            named = as_boolean(member.entity("mt")) if member.entity("mt") else by_role.get(member.role)
            stated = as_boolean(member.metadata.get("MTState", named))
            if stated is None:
                seen = member.metadata.get("MTState", "missing")
                raise self.refuse(
                    f"MTState is {seen}, and the name has no mt-on or mt-off. Give one.", member
                )
            if named is not None and stated != named:
                raise self.refuse(
                    f"MTState is {json.dumps(stated)}, but the name says the opposite. Correct one of them.",
                    member,
                )
            if "MTState" not in member.metadata:
                self.notes.assume("MTState is missing: it is taken from the file names.")
            member.metadata["MTState"] = stated
        return [member.metadata["MTState"] for member in self.members]

    def constant(self, key: str, values: Sequence[float], tolerance: float = 1e-3) -> float:
        if max(values) - min(values) > tolerance * abs(max(values)):
            raise self.refuse(
                f"{key} must be the same in all images, but is {listed(values)}. {self.cure(key)}"
            )
        return values[0]

    def varying(self, key: str, values: Sequence[float], least: int) -> None:
        if len(set(values)) >= least:
            return
        if len(values) >= least:
            cure = "Correct the sidecars, so that each image has its own value."
        else:
            cure = (
                f"Add the missing images; or, if a file is 4-D, give {key} as an array with a value a volume."
            )
        raise self.refuse(
            f"the fit needs at least {least} different values of {key}, but has {listed(values)}. {cure}"
        )

    def sort(self, *keys: Sequence[Any]) -> None:
        """Order the members by values, so that the order of their names cannot matter."""
        order = sorted(range(len(self.members)), key=lambda i: tuple(key[i] for key in keys))
        self.members = [self.members[i] for i in order]


def listed(values: Iterable[float]) -> str:
    return ", ".join(f"{value:g}" for value in values)
