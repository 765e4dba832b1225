"""Groups files into collections by their names."""

import re
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from posixpath import basename, dirname

from qmrifit.bids.dataset import BidsFile
from qmrifit.bids.names import Name, current_suffix, declare_suffixes, parse_name, same_label, stem
from qmrifit.frozen import frozen


@frozen
class Naming:
    """How the files of a family of collections are named. A method's `Stage` declares it."""

    # The end of one file's name, for messages.
    example: str
    # The entities that tell a collection's members apart, besides part-.
    varying: tuple[str, ...] = ()
    # A pattern for the words that begin an acq- label to mark a member's role.
    roles: str = ""
    # Its suffixes, if they are not just the family's name. Each is then its files' role.
    suffixes: tuple[str, ...] = ()
    # An entity that puts a file of any suffix in the family.
    marker: str = ""
    # The fields that need a value for each volume, if the images come as one 4-D file.
    listed: tuple[str, ...] = ()


# Filled by the methods' stages as the registry imports them, so read it only inside functions.
FAMILIES: dict[str, Naming] = {}
# Entities that count a sequence's images. BIDS allows them also where a method has no use for them.
_COUNTERS = ("echo", "flip", "inv")
_DENOISED = re.compile("(?i:denoised|uniden|(?<=rage)den$)|^(?i:den)(?![a-z])|(?<![a-z])den$|Den$|DEN$")


@dataclass
class Group:
    """The files of one collection, each with the role that its name gives it."""

    family: str
    entities: dict[str, str]
    files: list[tuple[BidsFile, str]] = field(default_factory=list)


def declare_family(family: str, naming: Naming) -> None:
    FAMILIES[family] = naming
    if not naming.marker:
        declare_suffixes(naming.suffixes or [family])


def family_of(name: Name) -> str | None:
    if name.suffix.endswith("mask"):
        return None
    marked = (family for family, naming in FAMILIES.items() if naming.marker in name.entities)
    return next(marked, None) or _family_of_suffix(name.suffix)


def _family_of_suffix(suffix: str) -> str | None:
    for family, naming in FAMILIES.items():
        if not naming.marker and suffix in (naming.suffixes or [family]):
            return family
    return None


def recognise(dataset: str, paths: Iterable[str]) -> tuple[list[BidsFile], list[str]]:
    """The images with a readable name, and warnings about those that are misfiled."""
    files: list[BidsFile] = []
    misfiled: list[BidsFile] = []
    warnings = []
    for path in paths:
        name = parse_name(basename(path))
        if name is None and (name := parse_name(basename(path).replace("_UNIT1_denoised", "_UNIT1"))):
            name = Name({**name.entities, "rec": "denoised"}, name.suffix, name.extension)
        if name is None or name.extension not in (".nii", ".nii.gz"):
            if _family_of_suffix(current_suffix(stem(path).rpartition("_")[2])):
                warnings.append(
                    f"Ignored {path}: its name is not made of key-label pairs. Rename it if it is needed."
                )
            continue
        file = BidsFile(dataset, path, name)
        expected = {"sub": path.split("/")[0].removeprefix("sub-"), "ses": file.session}
        wrong = any(name.entities.get(key) != label for key, label in expected.items())
        (misfiled if wrong else files).append(file)

    # A name that only lacks its session is read, unless the rightly named file is there too.
    ignored = []
    present = {
        (dirname(file.path), frozenset(file.name.entities.items()), file.name.suffix) for file in files
    }
    for file in misfiled:
        entities = {"ses": file.session or "", **file.name.entities}
        lacks_session = "ses" not in file.name.entities and file.path.startswith(
            f"sub-{entities.get('sub')}/"
        )
        if (
            lacks_session
            and (dirname(file.path), frozenset(entities.items()), file.name.suffix) not in present
        ):
            files.append(BidsFile(dataset, file.path, Name(entities, file.name.suffix, file.name.extension)))
        elif family_of(file.name):
            ignored.append(file.path)
    if ignored:
        warnings.append(
            f"Ignored {len(ignored)} file(s) whose sub- or ses- label is not their folder's, "
            f"such as {ignored[0]}. Rename them if they are needed."
        )
    return files, warnings


def group_files(files: Iterable[BidsFile]) -> list[Group]:
    groups: dict[tuple[object, ...], Group] = {}
    for file in files:
        if (family := family_of(file.name)) is None:
            continue
        entities, role = strip_roles(file.name, family)
        labels = (
            (key, str(int(text)) if key == "run" and text.isdecimal() else text)
            for key, text in entities.items()
        )
        key = (family, file.name.suffix if FAMILIES[family].marker else "", frozenset(labels))
        groups.setdefault(key, Group(family, entities)).files.append((file, role))
    # Magnitudes with no phase beside them are no field map.
    return [
        group
        for group in _joined_across_counters(list(groups.values()))
        if group.family != "B0" or any(file.name.suffix.startswith("phase") for file, _ in group.files)
    ]


def _joined_across_counters(groups: list[Group]) -> list[Group]:
    """acq-tr1_echo-1 and acq-tr2_echo-2 are one collection. A whole set for each echo is not."""
    siblings = defaultdict(list)
    for group in groups:
        shared = tuple(sorted(item for item in group.entities.items() if item[0] not in _COUNTERS))
        siblings[group.family, shared].append(group)
    joined = []
    for (family, _), parts in siblings.items():
        files = [item for group in parts for item in group.files]
        keys = (*FAMILIES[family].varying, "part")
        places = {(role, *map(file.name.entities.get, keys)) for file, role in files}
        if len(parts) > 1 and len(places) == len(files) and not FAMILIES[family].marker:
            entities = {
                key: label
                for key, label in parts[0].entities.items()
                if all(same_label(key, label, group.entities.get(key)) for group in parts)
            }
            parts = [Group(family, entities, files)]
        joined += parts
    return joined


def strip_roles(name: Name, family: str) -> tuple[dict[str, str], str]:
    definition = FAMILIES[family]
    entities = {
        key: label for key, label in name.entities.items() if key not in (*definition.varying, "part")
    }
    role = name.suffix if definition.suffixes else ""
    if name.suffix == "UNIT1":
        entities["acq"] = re.sub("^UNI(T?1|images)?$", "", entities.get("acq", ""), flags=re.IGNORECASE)
        for key in ("acq", "rec", "desc"):
            if _DENOISED.search(entities.get(key, "")):
                role, entities[key] = "denoised", _DENOISED.sub("", entities[key])
    if definition.roles and (match := re.match(definition.roles, entities.get("acq", ""), re.IGNORECASE)):
        role, entities["acq"] = match.group().lower(), entities["acq"][match.end() :]
    return {key: label for key, label in entities.items() if label}, role
