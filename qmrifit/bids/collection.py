"""A collection's members, and typed access to their metadata with messages that name the cure."""

import json
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from posixpath import basename
from typing import Any

from qmrifit.bids import units
from qmrifit.bids.dataset import BidsFile, Dataset
from qmrifit.bids.fields import BOOLEANS, ENTITY_OF, NUMBERS, as_boolean, as_number, as_text
from qmrifit.bids.grouping import Group
from qmrifit.bids.names import label_order
from qmrifit.errors import CollectionError
from qmrifit.notes import Notes

Overrides = Mapping[str, Mapping[str, Any]]
_STACKING = (*ENTITY_OF, "RepetitionTimeExcitation", "MTState")


@dataclass(eq=False)
class Member:
    """One volume. Reading a field through `Collection` leaves its clean value in `metadata`."""

    file: BidsFile
    role: str
    metadata: dict[str, Any]
    # The position in a 4-D file, and that file's length.
    volume: int = 0
    volumes: int = 1

    @property
    def part(self) -> str:
        return self.file.name.entities.get("part", "mag")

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

    def subset(self, members: Iterable[Member]) -> "Collection":
        return replace(self, members=list(members), notes=self.notes.copy())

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
        # A TR of 3 is in seconds after all if its echo, in seconds, comes later than 3 ms.
        echoes = [as_number(member.metadata.get("EchoTime")) or 0.0 for member in self.members]
        slow = any(tr / 1000 < echo < 0.1 and tr <= 10 for tr, echo in zip(self.numbers(key), echoes))
        return self.times(key, (0.001, 10.0) if slow else units.EXCITATION_TR)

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


def load_collection(group: Group, dataset: Dataset, overrides: Overrides) -> Collection:
    collection = Collection(group.family, dict(group.entities), [])
    files = [Member(file, role, dataset.metadata(file)) for file, role in group.files]
    seen: dict[tuple[object, ...], Member] = {}
    for member in files:
        name = member.file.name
        twin = seen.setdefault((frozenset(name.entities.items()), name.suffix), member)
        if twin is not member:
            raise CollectionError(
                f"{twin.file.path} and {basename(member.file.path)} name one image. Remove one."
            )
        for target in (group.family, name.suffix):
            for key, value in overrides.get(target, {}).items():
                member.metadata[key] = collection.overrides[key] = value
    for member in files:
        _pick_own_values(member, files)
    collection.members = [volume for member in files for volume in _unstack(member)]
    return collection


def _pick_own_values(member: Member, files: Sequence[Member]) -> None:
    """An array that a series of 3-D files share has one value for each index of their entity."""
    for key, entity in ENTITY_OF.items():
        values, label = member.metadata.get(key), member.entity(entity)
        if isinstance(values, list) and label:
            labels = sorted({label_order(text) for other in files if (text := other.entity(entity))})
            if len(labels) == len(values):
                member.metadata[key] = values[labels.index(label_order(label))]
    # So has an array of TRs, which have no entity, for each file in the order of the names.
    trs = member.metadata.get("RepetitionTimeExcitation")
    stacked = any(isinstance(member.metadata.get(key), list) for key in (*ENTITY_OF, "MTState"))
    if isinstance(trs, list) and not stacked:
        inversion = member.entity("inv")
        if len(trs) == 2 and inversion and label_order(inversion)[0] in (1, 2):
            member.metadata["RepetitionTimeExcitation"] = trs[int(inversion) - 1]
        elif len(trs) == len(files) > 1:
            member.metadata["RepetitionTimeExcitation"] = trs[files.index(member)]


def _unstack(member: Member) -> list[Member]:
    """A 4-D file has arrays in its sidecar, and becomes one member for each volume."""
    arrays = {
        key: value
        for key, value in member.metadata.items()
        if key in (*NUMBERS, *BOOLEANS) and isinstance(value, list) and len(value) > 1
    }
    lengths = {key: len(value) for key, value in arrays.items() if key in _STACKING}
    if not lengths or member.file.name.suffix in ("UNIT1", "dwi", "phasediff"):
        return [member]
    count = max(lengths.values())
    if min(lengths.values()) != count or count > 4096:
        sizes = ", ".join(f"{key} has {length}" for key, length in lengths.items())
        raise CollectionError(
            f"{member.file.path}: each array needs one value a volume, but {sizes}. Correct them."
        )
    per_volume = [
        {key: value[i] for key, value in arrays.items() if len(value) == count} for i in range(count)
    ]
    return [
        Member(member.file, member.role, member.metadata | own, i, count) for i, own in enumerate(per_volume)
    ]
