"""Fills the HTML templates."""

from pathlib import Path
from typing import Any

from qmrifit.atomic import write_file
from qmrifit.version import __version__

TEMPLATES = Path(__file__).with_name("templates")
_SYMBOLS = {"percent": "%", "degrees": "°", "mm^2/s": "mm²/s", "arbitrary": "", "1": ""}


def write_page(path: Path, template: str, **context: Any) -> None:
    import jinja2

    from qmrifit.report.charts import number

    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(TEMPLATES),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"number": number, "percent": _percent, "plain": plain, "symbol": _symbol}
    write_file(path, environment.get_template(template).render(version=__version__, **context))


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
