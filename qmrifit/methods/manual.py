"""The reference of methods, as `--list-methods` prints it and docs/methods.md holds it."""

import json
from collections.abc import Iterable, Iterator

from qmrifit.methods.registry import METHODS, READY_B1
from qmrifit.toolkit.declaration import Setting

_LEAD = """\
# Methods

The metadata choose the method. Change a setting with `--option METHOD.name=VALUE`. This page is the
output of `qmrifit --list-methods`.
"""


def _table(settings: Iterable[Setting]) -> Iterator[str]:
    yield "| setting | default | meaning |\n|---|---|---|"
    for setting in settings:
        choices = f" One of {', '.join(setting.choices)}." if setting.choices else ""
        yield f"| `{setting.name}` | `{json.dumps(setting.default)}` | {setting.help}{choices} |"
    yield ""


def describe_methods() -> str:
    lines = [_LEAD]
    for method in METHODS.values():
        lines += [f"## {method.name}\n", f"{method.title}: {method.algorithm}.\n"]
        lines += [f"- Takes: {method.takes}.", f"- Writes: {method.writes}."]
        lines += [f"- Limits: {method.limits}"] * bool(method.limits)
        lines += [f"- References: {'; '.join(method.references)}.\n"]
        if method.parent:
            lines += [
                f"It has the settings of {method.parent}, and those given for {method.parent} apply "
                "to it too.\n"
            ]
        elif method.settings:
            lines += _table(method.settings)
    lines += [
        "## TB1map\n",
        "A ready map, in the raw dataset or in `--derivatives`, is used as it is.\n",
        *_table([READY_B1]),
    ]
    return "\n".join(lines).rstrip()
