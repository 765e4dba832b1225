"""Fills the HTML templates."""

import json
import shlex
import time
from dataclasses import asdict
from pathlib import Path
from typing import Any

from qmrifit.atomic import write_file
from qmrifit.options import Options
from qmrifit.report.charts import number
from qmrifit.version import __version__

TEMPLATES = Path(__file__).with_name("templates")
_SYMBOLS = {"percent": "%", "degrees": "°", "mm^2/s": "mm²/s", "arbitrary": "", "1": ""}
# Options that say where and how fast to run. They change no result, and a worker has its own.
_RESOURCES = ("nprocs", "omp_nthreads", "mem", "scheduler", "slurm", "work_dir")


def write_page(path: Path, template: str, **context: Any) -> None:
    import jinja2

    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(TEMPLATES),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"number": number, "percent": _percent, "plain": plain, "symbol": _symbol}
    write_file(path, environment.get_template(template).render(version=__version__, **context))


def origin(bids_dir: Path, out_dir: Path, level: str, options: Options) -> dict[str, str]:
    """The date, and the command that has these options, whether they came from it, a config or Python."""
    words, defaults = ["qmrifit", str(bids_dir), str(out_dir), level], asdict(Options())
    for key, value in asdict(options).items():
        if value == defaults[key] or key.startswith(_RESOURCES):
            continue
        flag = "--" + key.replace("_", "-")
        if isinstance(value, dict):
            for target, fields in value.items():
                for name, item in fields.items():
                    words += [flag, f"{target}.{name}={item if isinstance(item, str) else json.dumps(item)}"]
        else:
            words += [flag, *(() if value is True else value if isinstance(value, tuple) else [str(value)])]
    return {"date": time.strftime("%Y-%m-%d %H:%M %Z"), "command": shlex.join(words)}


def _symbol(units: str) -> str:
    """The units as they follow a number."""
    return _SYMBOLS.get(units, units)


def _percent(share: float | None) -> str:
    return "–" if share is None else f"{100 * share:.1f} %"


def plain(value: Any) -> str:
    """A sidecar's value as a reader would write it."""
    if isinstance(value, list | tuple):
        return ", ".join(map(plain, value))
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, float):
        return f"{value:.6g}"
    return "not stated" if value is None else str(value)
