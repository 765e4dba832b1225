"""Printing to a console that lacks some characters, as those of Windows and of LANG=C do."""

import codecs
import io
import sys

_PLAIN = {
    **{"…": "...", "°": " deg", "²": "^2", "³": "^3", "µ": "u", "μ": "u", "±": "+-", "×": "x", "·": "*"},
    **{"−": "-", "–": "-", "≥": ">=", "≤": "<=", "≈": "~", "ρ": "rho", "χ": "chi", "α": "alpha"},
}


def _spell_out(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    lacking = error.object[error.start : error.end]
    return "".join(_PLAIN.get(sign) or ascii(sign)[1:-1] for sign in lacking), error.end


def tolerate_any_console() -> None:
    codecs.register_error("qmrifit", _spell_out)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="qmrifit")
