"""Prints the Boutiques descriptor: `python containers/make_descriptor.py > containers/boutiques.json`."""

import argparse
import json
from typing import Any

from qmrifit.cli.arguments import build_parser
from qmrifit.version import __version__

# The output folder is a String, because Boutiques takes a File to exist already.
_FILES = {"bids_dir", "bids_filter_file", "config", "derivatives", "atlas"}
# The command checks these itself, to say more than argparse would.
_CHOICES = {"mask": ("auto", "none")}
_NO_RUN = {"help", "version", "list_methods"}


def describe_input(action: argparse.Action) -> dict[str, Any]:
    is_number = action.type is int or action.dest == "mem_mb"
    kind = "File" if action.dest in _FILES else "Number" if is_number else "String"
    entry: dict[str, Any] = {
        "id": action.dest,
        "name": action.dest.replace("_", " "),
        "description": action.help,
        "type": "Flag" if action.nargs == 0 else kind,
        "value-key": f"[{action.dest.upper()}]",
        "optional": bool(action.option_strings),
    }
    if action.option_strings:
        entry["command-line-flag"] = action.option_strings[0]
    if is_number:
        entry |= {"integer": True, "minimum": 1}
    if choices := _CHOICES.get(action.dest, action.choices):
        entry["value-choices"] = list(choices)
    if isinstance(action, argparse._AppendAction):
        entry["list"] = True
        if action.nargs is None:  # The flag is repeated for each value.
            entry["list-separator"] = f" {action.option_strings[0]} "
    return entry


def describe() -> dict[str, Any]:
    parser = build_parser()
    inputs = [
        describe_input(action)
        for action in parser._actions
        if action.help != argparse.SUPPRESS and action.dest not in _NO_RUN
    ]
    return {
        "name": parser.prog,
        "description": parser.description,
        "author": "The qmrifit developers",
        "tool-version": __version__,
        "schema-version": "0.5",
        "command-line": " ".join([parser.prog, *(entry["value-key"] for entry in inputs)]),
        "inputs": inputs,
        "output-files": [
            {"id": "maps", "name": "the derivative dataset", "path-template": "[OUT_DIR]", "optional": True}
        ],
        "error-codes": [
            {"code": 1, "description": "A collection failed, and the rest was written."},
            {"code": 2, "description": "Wrong usage, or nothing to fit."},
        ],
        "tags": {"domain": ["neuroimaging", "mri", "bids"]},
    }


if __name__ == "__main__":
    print(json.dumps(describe(), indent=2))
