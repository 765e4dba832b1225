"""--bids-filter-file, in the JSON form of the NiPreps apps."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from qmrifit.bids.dataset import DATATYPES, BidsFile
from qmrifit.bids.grouping import FAMILIES, family_of, strip_roles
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
# How PyBIDS prints "absent" and "present".
_WILDCARDS = {"Query.NONE": None, "<Query.NONE: 1>": None, "Query.ANY": "*", "<Query.ANY: 2>": "*"}
_NIPREPS_QUERIES = ("t1w", "t2w", "flair", "bold", "sbref", "roi")
Query = Mapping[str, list[Any]]
Filters = Mapping[str, Query]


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
        # Any suffix is no restriction.
        if any(_WILDCARDS.get(str(label), label) in ("*", None) for label in filters[name].get("suffix", [])):
            del filters[name]["suffix"]
        if unknown := sorted(set(filters[name]) - _KEYS):
            raise UsageError(
                f'{path}: "{unknown[0]}" is not an entity. Use one of {", ".join(sorted(_KEYS))}.'
            )
    return filters


def _guess(suffix: str) -> str:
    from difflib import get_close_matches

    close = get_close_matches(suffix.lower(), _own_suffixes(), n=1)
    return f" Did you mean {_own_suffixes()[close[0]]}?" if close else ""


def _exists(suffix: str, files: Sequence[BidsFile]) -> bool:
    """Whether qmrifit, the dataset or BIDS has the suffix. A filter may be shared with other programs."""
    wanted = current_suffix(suffix).lower()
    if wanted in (*_own_suffixes(), *_NIPREPS_QUERIES, *(file.name.suffix.lower() for file in files)):
        return True
    from bidsschematools.schema import load_schema

    return any(wanted == item["value"].lower() for item in load_schema().objects.suffixes.values())


def _own_suffixes() -> dict[str, str]:
    suffixes = (suffix for naming in FAMILIES.values() for suffix in naming.suffixes)
    return {suffix.lower(): suffix for suffix in (*FAMILIES, *suffixes, "TB1map")}


def idle_queries(filters: Filters, files: Sequence[BidsFile]) -> Iterator[str]:
    """Warnings about queries that restrict nothing, less those that NiPreps files have, or admit nothing.

    Raises `UsageError` for a "suffix" that does not exist: what it should have left out would be fitted.
    """
    for name, query in filters.items():
        for suffix in map(str, query.get("suffix", [])):
            if not _exists(suffix, files):
                raise UsageError(
                    f'The filter\'s query "{name}" is for the suffix "{suffix}", which neither BIDS nor the '
                    f"dataset has.{_guess(suffix)} Correct it in the --bids-filter-file."
                )
        known = ("*", *DATATYPES, *_own_suffixes(), *_NIPREPS_QUERIES)
        if current_suffix(name).lower() not in known and "suffix" not in query:
            yield f'The filter\'s query "{name}" names no suffix, and has no effect.{_guess(name)}'
        elif {_verdict(name, query, file) for file in files if family_of(file.name)} - {None} == {False}:
            yield f'The filter\'s query "{name}" leaves out every file that it is about. Check its labels.'


def admits(filters: Filters, file: BidsFile) -> bool:
    return all(_verdict(name, query, file) is not False for name, query in filters.items())


def _verdict(name: str, query: Query, file: BidsFile) -> bool | None:
    """None unless the query is about the file: about those of its suffix, else of its name."""
    datatype, suffix = file.path.split("/")[-2], file.name.suffix
    suffixes = [current_suffix(str(label)) for label in query.get("suffix", [])]
    subjects = {suffix.lower(), "mp2rage"} if suffix == "UNIT1" else {suffix.lower()}
    if name == "*" or name in DATATYPES:
        if name not in ("*", datatype):
            return None
        if suffixes and suffix not in suffixes:
            return False
    elif not subjects & {text.lower() for text in suffixes or [current_suffix(name)]}:
        return None
    # A field map with no run- or acq- of its own serves them all.
    shared = name == "*" and datatype == "fmap"
    return any(
        _matches({key: wanted for key, wanted in query.items() if key in labels or not shared}, labels)
        for labels in _readings(file)
    )


def _readings(file: BidsFile) -> Iterator[dict[str, str]]:
    """A file's labels as they are written, and with acq- less the role that it may begin with."""
    labels = {**file.name.entities, "datatype": file.path.split("/")[-2], "extension": file.name.extension}
    if file.session:
        labels["ses"] = file.session
    yield labels
    if "acq" in labels and (family := family_of(file.name)):
        rest = strip_roles(file.name, family)[0].get("acq")
        yield {key: label for key, label in labels.items() if key != "acq"} | ({"acq": rest} if rest else {})


def _matches(query: Query, labels: Mapping[str, str]) -> bool:
    def equal(key: str, wanted: Any) -> bool:
        label, wanted = labels.get(key), _WILDCARDS.get(str(wanted), wanted)
        if wanted is None or wanted == "*":
            return (label is None) == (wanted is None)
        if key == "extension":
            return label == "." + str(wanted).lstrip(".")
        return same_label(key, str(wanted), label)

    return all(any(equal(key, label) for label in wanted) for key, wanted in query.items() if key != "suffix")
