"""Groups files into collections by their names."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from posixpath import basename, dirname

from qmrifit.bids.dataset import BidsFile
from qmrifit.bids.names import Name, current_suffix, parse_name, stem


@dataclass(frozen=True)
class Family:
    # The entities that tell a collection's members apart.
    varying: tuple[str, ...]
    # Words that begin an acq- label to mark a member's role.
    roles: str = ""
    example: str = ""


_MT_ROLES = "MTon|MToff|MTw|PDw|T1w"
FAMILIES = {
    "VFA": Family(("flip", "echo", "rfphase"), example="flip-1_VFA"),
    "IRT1": Family(("inv",), example="inv-1_IRT1"),
    "MP2RAGE": Family(("inv", "echo", "flip"), example="inv-1_part-mag_MP2RAGE, UNIT1"),
    "MTR": Family(("mt",), "MTon|MToff", "mt-on_MTR"),
    "MTS": Family(("mt", "flip", "echo"), _MT_ROLES, "flip-1_mt-on_MTS"),
    "MPM": Family(("mt", "flip", "echo"), _MT_ROLES, "echo-1_flip-1_mt-on_MPM"),
    "MEGRE": Family(("echo",), example="echo-1_MEGRE"),
    "MESE": Family(("echo",), example="echo-1_MESE"),
    "T1rho": Family(("tsl",), example="tsl-1_<any suffix>"),
    "TB1DAM": Family(("flip",), example="flip-1_TB1DAM"),
    "TB1AFI": Family((), "tr1|tr2", "acq-tr1_TB1AFI"),
    "TB1EPI": Family(("flip", "echo"), example="echo-1_flip-1_TB1EPI"),
    "TB1TFL": Family((), "anat|famp", "acq-famp_TB1TFL"),
    "TB1RFM": Family((), "anat|famp", "acq-famp_TB1RFM"),
    "TB1SRGE": Family(("flip", "inv"), example="flip-1_inv-1_part-mag_TB1SRGE"),
    "RB1COR": Family((), "head|body", "acq-head_RB1COR"),
    "B0": Family((), example="phasediff"),
    "dwi": Family((), example="dwi"),
}
_FAMILY_OF_SUFFIX = {name: name for name in FAMILIES if name not in ("T1rho", "B0")} | {
    "UNIT1": "MP2RAGE",
    **dict.fromkeys(("phasediff", "phase1", "phase2", "magnitude1", "magnitude2"), "B0"),
}
_DENOISED = re.compile("(?i:denoised|uniden|(?<=rage)den$)|^(?i:den)(?![a-z])|(?<![a-z])den$|Den$|DEN$")
_QUANTITATIVE = re.compile(
    r"(^|_)(echo|flip|fa|inv|mt)-|acq-(inv|fa|flip|echo|te|ti)\d|acq-MT|map\.|"
    + "|".join(name for name in FAMILIES if name not in ("B0", "dwi")),
    re.IGNORECASE,
)


@dataclass
class Group:
    """The files of one collection, each with the role that its name gives it."""

    family: str
    entities: dict[str, str]
    files: list[tuple[BidsFile, str]] = field(default_factory=list)


def family_of(name: Name) -> str | None:
    if name.suffix.endswith("mask"):
        return None
    return "T1rho" if "tsl" in name.entities else _FAMILY_OF_SUFFIX.get(name.suffix)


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
            if current_suffix(stem(path).rpartition("_")[2]) in _FAMILY_OF_SUFFIX:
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
        key = (family, file.name.suffix if family == "T1rho" else "", frozenset(labels))
        groups.setdefault(key, Group(family, entities)).files.append((file, role))
    # Magnitudes with no phase beside them are no field map.
    return [
        group
        for group in groups.values()
        if group.family != "B0" or any(file.name.suffix.startswith("phase") for file, _ in group.files)
    ]


def strip_roles(name: Name, family: str) -> tuple[dict[str, str], str]:
    definition = FAMILIES[family]
    entities = {
        key: label for key, label in name.entities.items() if key not in (*definition.varying, "part")
    }
    role = name.suffix if family in ("B0", "MP2RAGE") else ""
    if name.suffix == "UNIT1":
        entities["acq"] = re.sub("^UNI(T?1|images)?$", "", entities.get("acq", ""), flags=re.IGNORECASE)
        for key in ("acq", "rec", "desc"):
            if _DENOISED.search(entities.get(key, "")):
                role, entities[key] = "denoised", _DENOISED.sub("", entities[key])
    if definition.roles and (match := re.match(definition.roles, entities.get("acq", ""), re.IGNORECASE)):
        role, entities["acq"] = match.group().lower(), entities["acq"][match.end() :]
    return {key: label for key, label in entities.items() if label}, role


def describe_near_misses(paths: Iterable[str]) -> str:
    """For a dataset in which nothing was recognised."""
    near = [path for path in paths if _QUANTITATIVE.search(basename(path))]
    shown = ", ".join(basename(stem(path)) for path in near[:8]) + (", …" if len(near) > 8 else "")
    expected = "; ".join(f"*_{family.example}" for family in FAMILIES.values())
    lead = f"These look quantitative, but are not named as a collection: {shown}. " if near else ""
    return f"{lead}The expected names, under sub-*/[ses-*/]anat, fmap or dwi, end in: {expected}."
