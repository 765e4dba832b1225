"""From a group of files to a collection: inherited sidecars, overrides, and arrays of values."""

from collections.abc import Mapping, Sequence
from posixpath import basename
from typing import Any

from qmrifit.bids import clues
from qmrifit.bids.collection import Collection, Member
from qmrifit.bids.dataset import Dataset
from qmrifit.bids.fields import BOOLEANS, ENTITY_OF, NUMBERS
from qmrifit.bids.grouping import Group
from qmrifit.bids.names import label_order
from qmrifit.errors import CollectionError

Overrides = Mapping[str, Mapping[str, Any]]
_TRS = ("RepetitionTimeExcitation", "RepetitionTime")
_STACKING = (*ENTITY_OF, *_TRS, "MTState")
# The two blocks of MP2RAGE have their own angles and TRs, and a TR may go with its flip angle.
_INDEXED_BY: dict[str, tuple[str, ...]] = {
    **{key: (entity,) for key, entity in ENTITY_OF.items()},
    "FlipAngle": ("flip", "inv"),
    **dict.fromkeys(_TRS, ("inv", "tr", "flip")),
}
# MP2RAGE has these two, also if the images of one are missing.
_BLOCKS = {label_order("1"), label_order("2")}


def load_collection(group: Group, dataset: Dataset, overrides: Overrides, whole: Group) -> Collection:
    """`whole` is the group before any filter, which an array of values may be written for."""
    collection = Collection(group.family, dict(group.entities), [])
    files = [Member(file, role, dataset.metadata(file)) for file, role in group.files]
    files = _without_derived(files, collection)
    for member in files:
        _read_clues(member, collection)
    seen: dict[tuple[object, ...], Member] = {}
    for member in files:
        name = member.file.name
        twin = seen.setdefault(
            (frozenset({**name.entities, "part": member.part}.items()), name.suffix), member
        )
        if twin is not member:
            raise CollectionError(
                f"{twin.file.path} and {basename(member.file.path)} name the same image. Remove one."
            )
        for target in (group.family, name.suffix):
            for key, value in overrides.get(target, {}).items():
                member.metadata[key] = collection.overrides[key] = value
    finer = "RepetitionTimePreparation" if group.family in ("MP2RAGE", "TB1SRGE") else _TRS[0]
    if "RepetitionTime" in collection.overrides and finer in files[-1].metadata:
        collection.notes.warn(f"--set of RepetitionTime has no effect, because {finer} is given. Set that.")
    unfiltered = [Member(file, role, {}) for file, role in whole.files]
    for member in files:
        _pick_own_values(member, files, unfiltered)
    collection.members = [volume for member in files for volume in _unstack(member)]
    return collection


def _without_derived(files: list[Member], collection: Collection) -> list[Member]:
    """Scanners append their own map to a series. Diffusion and field maps have their own rules for that."""
    marked = {
        member: clue
        for member in files
        if "/anat/" in member.file.path and (clue := clues.derived(member.metadata))
    }
    # What is said of every image may be a shared sidecar's, and tells none from another.
    if len(marked) == len(files):
        collection.notes.warn(
            f"{marked[files[0]]} speaks of a map that the scanner derived, in every image. They are fitted "
            "all the same: check that they are the acquired images."
        )
        return files
    for member, clue in marked.items():
        name = basename(member.file.path)
        collection.notes.warn(
            f"{name} is an image that the scanner derived, by its {clue}: it is left out."
            if clue.is_certain
            else f"{name} may be a map that the scanner derived, by its {clue}. If it is, remove it."
        )
    return [member for member in files if member not in marked or not marked[member].is_certain]


def _read_clues(member: Member, collection: Collection) -> None:
    """What its sidecar says an image is, where its name does not."""
    name, notes = basename(member.file.path), collection.notes
    if member.role == "UNIT1" and (clue := clues.denoised(member.metadata)):
        member.role = "denoised"
        notes.assume(f"{name} is taken as a denoised uniform image, from {clue}.")
    names_its_phase = member.file.name.suffix.startswith("phase") or member.role in ("famp", "UNIT1")
    if member.part != "mag" or names_its_phase or clues.angle_map(member.metadata):
        return
    if clue := clues.imaginary(member.metadata):
        notes.warn(f"{name} is used as a magnitude, but {clue} says that it is imaginary. Name it part-imag.")
    elif clue := clues.phase(member.metadata):
        if clue.is_certain and not member.entity("part") and collection.family != "B0":
            member.default_part = "phase"
            notes.assume(f"{name} is taken as a phase image, from {clue}.")
        else:
            notes.warn(f"{name} is used as a magnitude, but {clue} speaks of phase. Check its name.")


def _pick_own_values(member: Member, files: Sequence[Member], unfiltered: Sequence[Member]) -> None:
    """An array that a series of 3-D files share has one value for each index of an entity."""

    def index(other: Member, entity: str) -> str | None:
        return other.role[2:] if entity == "tr" and other.role in ("tr1", "tr2") else other.entity(entity)

    for key, entities in _INDEXED_BY.items():
        values = member.metadata.get(key)
        if not isinstance(values, list) or len(values) < 2:
            continue
        if (own := next((name for name in entities if index(member, name)), None)) is None:
            continue
        labels, every = (
            sorted({label_order(text) for other in some if (text := index(other, own))})
            for some in (files, unfiltered)
        )
        if member.file.name.suffix == "MP2RAGE" and own == "inv" and set(labels) < _BLOCKS:
            labels = every = sorted(_BLOCKS)
        labels = every if len(every) == len(values) else labels
        if len(labels) != len(values):
            raise CollectionError(
                f"{member.file.path}: {key} has {len(values)} values, but the collection has {len(labels)} "
                f"{own} indices. Give one value for each, in rising order, or one in each image's sidecar."
            )
        member.metadata[key] = values[labels.index(label_order(index(member, own) or ""))]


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
