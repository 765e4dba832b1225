"""Text and JSON files in the encodings that people save."""

import codecs
import json
import os
from pathlib import Path
from typing import Any

from qmrifit.errors import CollectionError

# Real sidecars with an embedded DICOM header reach 1 MB and a depth of 10.
MAX_TEXT_BYTES = 8 << 20
MAX_NESTING = 64
MAX_VALUES = 500_000
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def unreadable(path: Path, shown: str, error: OSError | None = None) -> CollectionError:
    if os.path.islink(path) and not os.path.exists(path):
        return CollectionError(
            f"{shown}: the link points to content that is not here. Fetch it with `datalad get {shown}`."
        )
    cause = error.strerror if error else "missing, or not a regular file"
    return CollectionError(f"{shown}: cannot be read ({cause}). Restore the file or its permissions.")


def read_text(path: Path, shown: str) -> str:
    """`shown` is the file's name in messages."""
    try:
        if not path.is_file():  # Opening a pipe would wait for ever.
            raise unreadable(path, shown)
        if path.stat().st_size > MAX_TEXT_BYTES:
            raise CollectionError(
                f"{shown}: larger than the limit of {MAX_TEXT_BYTES >> 20} MB. Remove what is not metadata."
            )
        content = path.read_bytes()
    except OSError as error:
        raise unreadable(path, shown, error) from None
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), "utf-8")
    if encoding == "utf-8" and 0 in content[:2]:
        encoding = "utf-16-be" if content[0] == 0 else "utf-16-le"
    try:
        return content.decode(encoding)
    except UnicodeDecodeError:
        # Numbers and keys are ASCII in every code page, so a wrong guess can only garble free text.
        return content.decode("cp1252", errors="replace")


def read_json(path: Path, shown: str) -> dict[str, Any]:
    def without_conflicts(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        result: dict[str, Any] = {}
        for key, value in pairs:
            if result.setdefault(key, value) is not value and result[key] != value:
                raise CollectionError(f"{shown}: {key} is given twice, with different values. Keep one.")
        return result

    too_deep = CollectionError(
        f"{shown}: nested deeper than {MAX_NESTING} levels. Remove what is not metadata."
    )
    text = read_text(path, shown).rstrip("\x1a\0")
    if sum(map(text.count, "[{,")) > MAX_VALUES:
        raise CollectionError(f"{shown}: more than {MAX_VALUES:,} values. Remove what is not metadata.")
    try:
        content = json.loads(text, object_pairs_hook=without_conflicts, strict=False)
    except json.JSONDecodeError as error:
        curly = any(quote in text[error.pos : error.pos + 2] for quote in "“”‘’„")
        cure = "Replace the curly quotes with straight ones." if curly else "Correct the JSON there."
        raise CollectionError(
            f"{shown}: broken JSON at line {error.lineno}, column {error.colno} ({error.msg}). {cure}"
        ) from None
    except RecursionError:
        raise too_deep from None
    except ValueError as error:
        raise CollectionError(f"{shown}: broken JSON ({error}). Correct it.") from None
    if not isinstance(content, dict):
        raise CollectionError(f"{shown}: holds no JSON object. Write its fields between {{ and }}.")
    level: list[Any] = [content]
    for _ in range(MAX_NESTING):
        children = (child for item in level for child in (item.values() if isinstance(item, dict) else item))
        if not (level := [child for child in children if isinstance(child, dict | list)]):
            return content
    raise too_deep
