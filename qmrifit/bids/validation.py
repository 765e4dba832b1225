"""Input validation with the official validators, limited to the chosen participants."""

import json
import os
import re
import shutil
import sys
import tempfile
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from fnmatch import fnmatch
from pathlib import Path

from qmrifit.bids.dataset import Dataset
from qmrifit.bids.text import read_text
from qmrifit.errors import UsageError

# For each participant, the sessions to look at; none means all.
Selection = Mapping[str, Sequence[str]]


def _files(dataset: Dataset, selection: Selection) -> Iterator[str]:
    for participant, sessions in selection.items():
        for folder, children, names in os.walk(dataset.root / f"sub-{participant}"):
            chosen = {f"ses-{label}" for label in sessions}
            children[:] = sorted(
                name
                for name in children
                if not name.startswith(".") and (not chosen or name in chosen or not name.startswith("ses-"))
            )
            relative = Path(folder).relative_to(dataset.root).as_posix()
            yield from (f"{relative}/{name}" for name in sorted(names) if not name.startswith("."))


def invalid_names(paths: Sequence[str]) -> list[str]:
    """Those that bids-validator rejects.

    It is slow to prepare all its rules, so it sees only the names that fail the few rules for their suffixes.
    """
    from bidsschematools.rules import regexify_filename_rules
    from bidsschematools.schema import load_schema
    from bidsschematools.types import Namespace

    schema, suffixes = load_schema(), {path.rpartition("_")[2].partition(".")[0] for path in paths}
    rules = [
        rule for rule in schema.rules.files.raw.values(level=2) if suffixes & {*rule.get("suffixes", ())}
    ]
    group = Namespace({f"rule{number}": rule for number, rule in enumerate(rules)})
    patterns = [found["regex"] for found in regexify_filename_rules(group, schema, level=1)]
    doubtful = [path for path in paths if not any(re.match(pattern, path) for pattern in patterns)]
    if not doubtful:
        return []
    from bids_validator import BIDSValidator

    return [path for path in doubtful if not BIDSValidator.is_bids("/" + path)]


def check_names(dataset: Dataset, selection: Selection) -> list[str]:
    findings = []
    if "dataset_description.json" not in dataset.listing(""):
        findings.append("dataset_description.json is missing. Add one with Name and BIDSVersion.")
    ignore = dataset.root / ".bidsignore"
    patterns = (
        [line.strip().strip("/") for line in read_text(ignore, ignore.name).splitlines()]
        if ignore.is_file()
        else []
    )
    patterns = [pattern.removeprefix("**/") for pattern in patterns if pattern]
    files = _files(dataset, selection)
    invalid = invalid_names(
        [path for path in files if not any(fnmatch(f"/{path}/", f"*/{pattern}/*") for pattern in patterns)]
    )
    if invalid:
        findings.append(
            f"{len(invalid)} file name(s) are not current BIDS, such as {', '.join(invalid[:3])}. "
            "Rename them, or list them in .bidsignore."
        )
    return findings


def find_full_validator() -> str | None:
    folders = os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", "")])
    return shutil.which("bids-validator-deno", path=folders)


def _mirror(source: Path, target: Path) -> None:
    """Windows lets few users make symbolic links, and a hard link cannot leave its drive."""
    for link in (target.symlink_to, target.hardlink_to):
        with suppress(OSError):
            return link(source.resolve())
    shutil.copyfile(source, target)


def check_fully(dataset: Dataset, selection: Selection) -> list[str]:
    """The full validator's errors, on a tree of links that holds the chosen participants alone."""
    import subprocess

    program = find_full_validator()
    if program is None:
        raise UsageError(
            "--full-validation needs the full validator. Install qmrifit with its [validate] extra."
        )
    # The table of participants would name folders that the tree lacks.
    top = [name for name in dataset.listing("") if "." in name and not name.startswith("participants.")]
    with tempfile.TemporaryDirectory() as folder:
        tree = Path(folder) / "dataset"
        for path in [*top, ".bidsignore", *_files(dataset, selection)]:
            if (dataset.root / path).is_file():
                (tree / path).parent.mkdir(parents=True, exist_ok=True)
                _mirror(dataset.root / path, tree / path)
        quiet = {"DENO_DIR": f"{folder}/deno", "DENO_NO_UPDATE_CHECK": "1", "NO_COLOR": "1"}
        result = subprocess.run(
            [program, str(tree), "--format", "json"],
            capture_output=True,
            encoding="utf-8",
            errors="replace",
            env=os.environ | quiet,
        )
    try:
        issues = json.loads(result.stdout)["issues"]["issues"]
    except (ValueError, KeyError):
        return [f"The full validator did not run: {result.stderr.strip()[-300:]}"]
    places = defaultdict(list)
    for issue in issues:
        if issue.get("severity") == "error":
            places[f"{issue['code']} {issue.get('subCode', '')}".strip()].append(issue.get("location", "/"))
    return [
        f"{code} in {len(found)} file(s), such as {found[0].lstrip('/')}." for code, found in places.items()
    ]
