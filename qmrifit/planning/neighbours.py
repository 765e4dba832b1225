"""Before a refusal asks for a file, this looks for it among the session's others."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from posixpath import basename, dirname

from qmrifit.bids import clues
from qmrifit.bids.dataset import BidsFile, Dataset
from qmrifit.bids.grouping import FAMILIES, family_of, strip_roles
from qmrifit.bids.names import same_label
from qmrifit.errors import CollectionError
from qmrifit.images.nifti import count_volumes
from qmrifit.toolkit.job import Problem

# Every such refusal words its cure so.
_ASKS_FOR_A_FILE = re.compile(r"\bAdd\b")


def with_hints(
    problem: Problem, present: Sequence[BidsFile], chosen: Sequence[BidsFile], raw: Dataset
) -> Problem:
    """`chosen` are those of the `present` files that the filter admits."""
    own = [file for file in present if file.path in problem.files]
    family = family_of(own[0].name) if own else None
    # The cause may lie in another collection, whose own refusal is then quoted.
    if not family or not _ASKS_FOR_A_FILE.search(problem.message) or "Mend that first" in problem.message:
        return problem
    others = [file for file in present if file not in own and file.session == own[0].session]
    hints = [
        *_stacked(own, family, raw),
        *_otherwise_labelled(own, others, chosen, family),
        *_otherwise_named(others, family, raw),
        *_otherwise_suffixed(own, others, family),
    ]
    return replace(problem, message=" ".join([problem.message, *hints]))


def _stacked(own: Sequence[BidsFile], family: str, raw: Dataset) -> Iterator[str]:
    fields = FAMILIES[family].listed
    for file in own[:1] if fields else ():
        with suppress(CollectionError):
            if any(isinstance(value, list) for value in map(raw.metadata(file).get, fields)):
                return
        if (count := count_volumes(raw.root / file.path)) > 1:
            values = ",".join(["VALUE"] * count if count < 4 else ["VALUE", "VALUE", "…"])
            options = " ".join(f"--set {file.name.suffix}.{key}=[{values}]" for key in fields)
            yield (
                f"But {basename(file.path)} holds {count} volumes. If they are the images, give each its "
                f"value, in the sidecar or with {options}."
            )


def _otherwise_labelled(
    own: Sequence[BidsFile], others: Sequence[BidsFile], chosen: Sequence[BidsFile], family: str
) -> Iterator[str]:
    """Files of the same family that would fill a gap in the collection."""

    def place(file: BidsFile) -> tuple[str | None, ...]:
        counters = map(file.name.entities.get, FAMILIES[family].varying)
        return strip_roles(file.name, family)[1], file.name.entities.get("part", "mag"), *counters

    labels, taken = strip_roles(own[0].name, family)[0], set(map(place, own))
    differing: dict[str, list[str]] = {}
    for file in others:
        if family_of(file.name) == family and (place(file) not in taken or len(own) == 1):
            theirs = strip_roles(file.name, family)[0]
            keys = sorted(labels.keys() | theirs.keys())
            differing[file.path] = [
                key for key in keys if not same_label(key, labels.get(key), theirs.get(key))
            ]
    if not differing:
        return
    keys = min(differing.values(), key=len)
    near = [path for path, own_keys in differing.items() if own_keys == keys]
    names = ", ".join(basename(path) for path in near[:3]) + (", …" if len(near) > 3 else "")
    if keys:
        yield (
            f"But look at {names}: they differ only in {' and '.join(f'{key}-' for key in keys)}, which "
            f"makes them separate collections. If they belong together, give them the same label, or none."
        )
    elif set(near) - {file.path for file in chosen}:
        yield f"But --bids-filter-file leaves out {names}."


def _otherwise_suffixed(own: Sequence[BidsFile], others: Sequence[BidsFile], family: str) -> Iterator[str]:
    """Files of no collection that are counted, or given a role, as this family's images are."""
    naming = FAMILIES[family]
    near = [
        basename(file.path)
        for file in others
        if not family_of(file.name)
        and not file.name.suffix.endswith(("mask", "map"))
        and dirname(file.path) == dirname(own[0].path)
        and (
            file.name.entities.keys() & {*naming.varying}
            or (naming.roles and re.match(naming.roles, file.name.entities.get("acq", ""), re.IGNORECASE))
        )
    ]
    if near:
        names = ", ".join(near[:3]) + (", …" if len(near) > 3 else "")
        yield f"But look at {names}: to join the collection, a file needs the suffix {own[0].name.suffix}."


def _otherwise_named(others: Sequence[BidsFile], family: str, raw: Dataset) -> Iterator[str]:
    """Files of no collection whose label or sidecar speaks of this family."""
    for file in others:
        if family_of(file.name) or file.name.suffix.endswith(("mask", "map")):
            continue
        is_uniform = False
        with suppress(CollectionError):
            is_uniform = family == "MP2RAGE" and clues.uniform(raw.metadata(file)) is not None
        if is_uniform or any(family.lower() in label.lower() for label in file.name.entities.values()):
            what, suffix = ("uniform", "UNIT1") if family == "MP2RAGE" else ("missing", family)
            yield (
                f"But {basename(file.path)} may be the {what} image. If it is, give it the suffix {suffix}, "
                "and the labels of the others."
            )
            return
