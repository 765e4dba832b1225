"""Warnings about folders, images and sidecars that no plan will show, because they are in no collection."""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from posixpath import basename, dirname

from qmrifit.bids.dataset import BidsFile, Dataset
from qmrifit.bids.grouping import FAMILIES, family_of
from qmrifit.bids.names import IMAGE_EXTENSIONS, LABEL, parse_name, stem

_COUNTED = ("echo", "flip", "inv", "mt")
# An acq- label that does the work of one of those entities.
_COUNTING_LABEL = re.compile(r"(inv|fa|flip|echo|te|ti)\d+|MT(on|off|w|0|1)|[PT][D1]w$", re.IGNORECASE)


def _some(names: Sequence[str]) -> str:
    return ", ".join(names[:5]) + (", …" if len(names) > 5 else "")


def misnamed_folders(dataset: Dataset, participant: str = "") -> Iterator[str]:
    """Those of participants, or of one participant's sessions."""
    parent, prefix = (f"sub-{participant}/", "ses-") if participant else ("", "sub-")
    misnamed = [
        parent + name
        for name in dataset.listing(parent.rstrip("/"))
        if name.startswith(prefix)
        and not LABEL.fullmatch(name.removeprefix(prefix))
        and (dataset.root / parent / name).is_dir()
    ]
    if misnamed:
        yield (
            f"Ignored {_some(misnamed)}: a label may hold only letters and digits. "
            "Rename the folders and their files."
        )


def sidecars_without_images(dataset: Dataset, participant: str, sessions: Sequence[str]) -> Iterator[str]:
    """A collection that has lost an image may still be fitted, but not unnoticed."""
    lone = []
    for folder in dataset.image_folders(participant, sessions):
        names = {f"{folder}/{text}": name for text in dataset.listing(folder) if (name := parse_name(text))}
        images = [name for name in names.values() if name.extension in IMAGE_EXTENSIONS]
        lone += [
            path
            for path, name in names.items()
            if name.extension == ".json"
            and family_of(name)
            and not (dataset.root / path).is_symlink()
            and not any(name.suffix == image.suffix and name.applies_to(image) for image in images)
        ]
    if lone:
        yield (
            f"{dirname(lone[0])}/{_some([basename(path) for path in lone])}: the image is missing, so no map "
            "rests on it. Restore the image, or remove the sidecar."
        )


def unfitted_series(files: Iterable[BidsFile]) -> Iterator[str]:
    """Images that differ only in echo, angle, inversion or MT pulse, under a suffix that no method takes."""
    series = defaultdict(list)
    for file in files:
        name = file.name
        if family_of(name) or name.suffix.endswith(("mask", "map", "epi", "sbref")):
            continue
        if name.entities.get("part", "mag") not in ("mag", "real"):
            continue
        rest = {key: label for key, label in name.entities.items() if key not in (*_COUNTED, "part")}
        rest["acq"] = _COUNTING_LABEL.sub("", rest.get("acq", ""))
        series[dirname(file.path), name.suffix, frozenset(rest.items())].append(file)
    for (folder, suffix, _), members in series.items():
        labels = {key: {file.name.entities.get(key) for file in members} for key in (*_COUNTED, "acq")}
        if not (differing := {key for key, found in labels.items() if len(found) > 1}):
            continue
        fitting = [
            f"*_{naming.example}"
            for naming in sorted(FAMILIES.values(), key=lambda naming: len(naming.varying))
            if differing <= {*naming.varying} and ("B1" in naming.example) == folder.endswith("fmap")
        ]
        yield (
            f"{folder}/{_some([basename(stem(file.path)) for file in members])} look quantitative, but no "
            f"method takes the suffix {suffix}, so they are not fitted. If they should be, name them as "
            + (f"a collection, such as {' or '.join(fitting[:2])}." if fitting else "--list-methods says.")
        )


def describe_near_misses(paths: Iterable[str]) -> str:
    """For a dataset in which nothing was recognised."""
    families = "|".join(name for name in FAMILIES if name not in ("B0", "dwi"))
    pattern = rf"(^|_)(echo|flip|fa|inv|mt)-|acq-(inv|fa|flip|echo|te|ti)\d|acq-MT|map\.|{families}"
    near = [path for path in paths if re.search(pattern, basename(path), re.IGNORECASE)]
    shown = ", ".join(basename(stem(path)) for path in near[:8]) + (", …" if len(near) > 8 else "")
    expected = "; ".join(f"*_{naming.example}" for naming in FAMILIES.values())
    lead = f"These look quantitative, but are not named as a collection: {shown}. " if near else ""
    return f"{lead}The expected names, under sub-*/[ses-*/]anat, fmap or dwi, end in: {expected}."
