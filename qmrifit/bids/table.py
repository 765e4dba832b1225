"""Tables as BIDS writes them, and as spreadsheets save them."""

import csv
import re
from collections import Counter
from collections.abc import Callable, Sequence
from pathlib import Path

from qmrifit.bids.fields import as_number
from qmrifit.bids.text import read_text
from qmrifit.errors import CollectionError

# In the order of trial. A space stands for any run of white space.
_SEPARATORS = "\t;,| "
_ABSENT = ("", "n/a", "#n/a")
# How many lines a title may take above the header.
_TITLE_LINES = 20
_DECIMAL_COMMA = re.compile(r"[+-]?\d*,\d+([eE][+-]?\d+)?")
# 1,250 is a little over one in Paris, and over a thousand in London.
_THOUSANDS_OR_DECIMAL = re.compile(r"[+-]?[1-9]\d{0,2}[,.]\d{3}")
# A quoted cell with a line break in it, but nothing that could be a separator.
_BROKEN_CELL = re.compile(r'(?<=[\t;,])"[^"\t;,]*\n[^"\t;,]*"(?=[\t;,\r\n]|$)')


def _cells(line: str, separator: str) -> list[str]:
    """A line at a time, so that a stray quote cannot swallow the next rows."""
    if separator == " ":
        line = " ".join(line.split())
    (cells,) = csv.reader([line], delimiter=separator, skipinitialspace=True)
    return [cell.replace("\N{MINUS SIGN}", "-").strip() for cell in cells]


def _column_name(cell: str) -> str:
    """A name in brackets leads into a JSON object, whose keys have a case."""
    return cell if cell.startswith("[") else cell.lower()


class Table:
    """The cells of each column, by its name in lower case. An absent value is an empty cell.

    The header is the line in which `count_known` finds most names, and `expected` describes it to the user.
    A row that ends early is refused, unless `ragged`.
    """

    def __init__(
        self,
        path: Path,
        shown: str,
        count_known: Callable[[Sequence[str]], int],
        expected: str,
        ragged: bool = False,
    ) -> None:
        self.shown = shown
        text = read_text(path, shown).rstrip("\x1a").replace("\0", "")
        if text.startswith("PK\x03\x04"):
            raise self.refuse("it is a workbook, not text. Save it as tab-separated text.")
        text = _BROKEN_CELL.sub(lambda cell: " ".join(cell[0].split()), text)
        lines = [line for line in text.splitlines() if line.strip(_SEPARATORS + '"\xa0')]
        try:
            separator, header, rows = self._split(lines, count_known, expected)
        except csv.Error as error:
            raise self.refuse(f"it is no table ({error}). Separate its values with tabs.") from None
        while not header[-1]:
            header.pop()
        if twice := [name for name, count in Counter(header).items() if name and count > 1]:
            raise self.refuse(f"the column {twice[0]} is given twice. Keep one.")
        for number, row in enumerate(rows, 1):
            # Any separator but a tab may be part of a name, which it would cut short.
            too_long = any(row[len(header) :]) and not (ragged and separator == "\t")
            if too_long or (len(row) < len(header) and not ragged):
                cure = (
                    "Write n/a where there is none" if len(row) < len(header) else "Separate them with tabs"
                )
                raise self.refuse(f"row {number} has {len(row)} values for {len(header)} columns. {cure}.")
            row += [""] * (len(header) - len(row))
        self.size = len(rows)
        self.columns = {
            name: tuple("" if row[place].lower() in _ABSENT else row[place] for row in rows)
            for place, name in enumerate(header)
            if name
        }
        self._has_decimal_commas = any(
            _DECIMAL_COMMA.fullmatch(cell) and not _THOUSANDS_OR_DECIMAL.fullmatch(cell)
            for row in rows
            for cell in row
        )

    def _split(
        self, lines: Sequence[str], count_known: Callable[[Sequence[str]], int], expected: str
    ) -> tuple[str, list[str], list[list[str]]]:
        readings = [
            ([_column_name(cell) for cell in _cells(line, separator)], separator, start)
            for start, line in enumerate(lines[:_TITLE_LINES])
            for separator in [mark for mark in _SEPARATORS if mark in line] or "\t"
        ]
        header, separator, start = max(readings, key=lambda item: count_known(item[0]), default=([], "", 0))
        if not count_known(header):
            raise self.refuse(
                f"it has no header with {expected}. Add one, and separate the columns with tabs."
            )
        return separator, header, [_cells(line, separator) for line in lines[start + 1 :]]

    def refuse(self, cause: str) -> CollectionError:
        return CollectionError(f"{self.shown}: {cause}")

    def number(self, cell: str) -> float | None:
        """A cell's value, with a decimal point or comma. None if it is no number."""
        if _THOUSANDS_OR_DECIMAL.fullmatch(cell) and ("," in cell) != self._has_decimal_commas:
            raise self.refuse(
                f"{cell} may have a decimal mark or a thousands separator. "
                "Write every number with a decimal point, and without separators."
            )
        return as_number(cell.replace(",", ".") if _DECIMAL_COMMA.fullmatch(cell) else cell)

    def numbers(self, name: str, default: float | None = None) -> list[float]:
        """A column's values. Without a `default`, every row must have one."""
        values = []
        for row, cell in enumerate(self.columns.get(name, ("",) * self.size), 1):
            value = self.number(cell) if cell else default
            if value is None or abs(value) > 1e12:
                raise self.refuse(f"{name} is {cell[:40] or 'n/a'!r} in row {row}. Give a number.")
            values.append(value)
        return values
