"""--bids-filter-file, in the JSON form of the NiPreps apps."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from qmrifit.bids.dataset import DATATYPES, BidsFile
from qmrifit.bids.grouping import FAMILIES
from qmrifit.bids.names import ENTITY_ORDER, current_suffix, same_label
from qmrifit.bids.text import read_json
from qmrifit.errors import CollectionError, UsageError

_SHORT_KEYS = {
    "subject": "sub",
    "session": "ses",
    "acquisition": "acq",
    "ceagent": "ce",
    "reconstruction": "rec",
    "direction": "dir",
    "inversion": "inv",
    "fa": "flip",
}
_KEYS = {*ENTITY_ORDER, "suffix", "datatype", "extension"}
Filters = Mapping[str, Mapping[str, list[Any]]]


def read_filters(path: Path) -> Filters:
    """Each query's name (a suffix, a datatype or `*`) with the labels that it admits."""
    try:
        content = read_json(path, str(path))
    except CollectionError as error:
        raise UsageError(str(error)) from None
    if not any(isinstance(query, dict) for query in content.values()):
        content = {"*": content}
    filters = {}
    for name, query in content.items():
        if not isinstance(query, dict):
            raise UsageError(f'{path}: "{name}" must hold entities, as in {{"VFA": {{"run": 1}}}}.')
        filters[name] = {
            _SHORT_KEYS.get(key, str(key)): labels if isinstance(labels, list) else [labels]
            for key, labels in query.items()
        }
        if unknown := sorted(set(filters[name]) - _KEYS):
            raise UsageError(
                f'{path}: "{unknown[0]}" is not an entity. Use one of {", ".join(sorted(_KEYS))}.'
            )
    return filters


def idle_queries(filters: Filters) -> list[str]:
    """The queries that can restrict nothing, less those that NiPreps files usually have."""
    known = {"*", *DATATYPES, "t1w", "t2w", "flair", "bold", "sbref", "roi", "unit1", "tb1map", "phasediff"}
    known |= {family.lower() for family in FAMILIES}
    return [
        name
        for name, query in filters.items()
        if current_suffix(name).lower() not in known and "suffix" not in query
    ]


def admits(filters: Filters, file: BidsFile) -> bool:
    """A query restricts the files that it is about: those of its suffix, else of its name."""
    datatype, suffix = file.path.split("/")[-2], file.name.suffix
    labels = {**file.name.entities, "datatype": datatype, "extension": file.name.extension}
    if file.session:
        labels["ses"] = file.session
    subjects = {suffix.lower(), "mp2rage"} if suffix == "UNIT1" else {suffix.lower()}
    verdicts = []
    for name, query in filters.items():
        suffixes = [current_suffix(str(label)) for label in query.get("suffix", [])]
        if name == "*" or name in DATATYPES:
            if name in ("*", datatype):
                chosen = not suffixes or suffix in suffixes
                # A field map with no run- or acq- of its own serves them all.
                shared = name == "*" and datatype == "fmap"
                asked = {key: wanted for key, wanted in query.items() if key in labels or not shared}
                verdicts.append(chosen and _matches(asked, labels))
        elif subjects & {text.lower() for text in suffixes or [current_suffix(name)]}:
            verdicts.append(_matches(query, labels))
    return all(verdicts)


def _matches(query: Mapping[str, list[Any]], labels: Mapping[str, str]) -> bool:
    def equal(key: str, wanted: Any) -> bool:
        label = labels.get(key)
        if wanted is None or wanted == "*":
            return (label is None) == (wanted is None)
        if key == "extension":
            return label == "." + str(wanted).lstrip(".")
        return same_label(key, str(wanted), label)

    return all(any(equal(key, label) for label in wanted) for key, wanted in query.items() if key != "suffix")
