"""aDWI-BIDS: the prototypes of _denc.json, varied by the rows of _denc.tsv."""

import copy
import json
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from qmrifit.bids.dataset import BidsFile, Dataset
from qmrifit.bids.gradients import B_IMPOSSIBLE, B_UNIT, Encoding, b_values, nearest
from qmrifit.bids.indirections import Indirections
from qmrifit.bids.table import Table
from qmrifit.bids.text import read_json
from qmrifit.bids.waveforms import WaveformError, b_tensor
from qmrifit.errors import CollectionError
from qmrifit.notes import Notes

CONVENTIONS = (
    "In the denc files, times are ms and amplitudes mT/m; an event starts when the previous t_ev ends; "
    "each rf_ref reverses the effective gradient at its centre; rotations are active, right-handed, "
    "in degrees, about fixed x, then y, then z; the axes are those of bvec."
)
_COLUMNS = ("t", "v", "k", "d", "x", "y", "z", "s")
_SUBSTITUTION = re.compile(r"\[[^\t;,|]*")
_STEP = re.compile(r"\[(\d{1,6})\]|([A-Za-z_]\w*)")
# A substitution may set these although the prototype leaves them to their defaults.
_OPTIONAL_KEYS = ("t_o", "t_dur", "pol")


def _count_known(names: Sequence[str]) -> int:
    return sum(name in _COLUMNS or bool(_SUBSTITUTION.fullmatch(name)) for name in names)


def _indices(table: Table, name: str) -> np.ndarray:
    values = np.array(table.numbers(name))
    distinct = np.unique(values)
    if not np.array_equal(distinct, np.arange(distinct.size)):
        raise table.refuse(
            f"{name} has {distinct.size} different values from {distinct[0]:g} to {distinct[-1]:g}. "
            "Count from 0, and leave none out."
        )
    return values.astype(int)


def _cell_value(table: Table, cell: str) -> Any:
    try:
        return json.loads(cell)
    except (ValueError, RecursionError):
        return cell if (number := table.number(cell)) is None else number


def _substitute(events: Any, column: str, value: Any) -> bool:
    """Whether the events have the place that the column names."""
    *parents, last = (int(index) if index else key for index, key in _STEP.findall(column) or [("", "")])
    try:
        for step in parents:
            events = events[step]
        if isinstance(events, dict) and last not in (*events, *_OPTIONAL_KEYS):
            return False
        events[last] = value
    except (LookupError, TypeError):
        return False
    return True


def _level_names(table: Table, levels: Mapping[str, Any], source: str) -> list[str]:
    if "d" not in table.columns and len(levels) > 1:
        raise table.refuse(
            f"it has no column d to choose among the {len(levels)} levels of {source}. Add it."
        )
    names = []
    for cell in table.columns.get("d", list(levels) * table.size):
        name = cell if cell in levels or (number := table.number(cell)) is None else f"{number:g}"
        if name not in levels:
            raise table.refuse(
                f"d is {cell!r}, but {source} has the levels {', '.join(levels)}. Add that one."
            )
        names.append(name)
    return names


def _prototypes(
    table: Table, levels: Mapping[str, Any], source: str, lookup: Indirections, notes: Notes
) -> np.ndarray:
    """Each row's tensor before rotation and scaling. Rows that are alike are integrated once."""
    columns = [name for name in table.columns if name.startswith("[")]
    rows = list(zip(_level_names(table, levels, source), *(table.columns[name] for name in columns)))
    tensors = {}
    for row in dict.fromkeys(rows):
        level, *cells = row
        changes = {column: _cell_value(table, cell) for column, cell in zip(columns, cells) if cell}
        events = copy.deepcopy(levels[level]) if changes else levels[level]
        unplaced = [column for column, value in changes.items() if not _substitute(events, column, value)]
        try:
            tensors[row] = b_tensor(events, lookup, notes)
        except WaveformError as error:
            changed = f" as changed by row {rows.index(row) + 1} of {table.shown}" if changes else ""
            raise CollectionError(f"{source}: in level {level}{changed}, {error}") from None
        # A level without gradients has nothing that a substitution could change.
        if unplaced and tensors[row].any():
            raise table.refuse(
                f"the column {unplaced[0]} names nothing in level {level} of {source}. "
                "Correct it (events count from 0), or write n/a in that level's rows."
            )
    return np.array([tensors[row] for row in rows])


def _rotations(degrees: Sequence[Sequence[float]]) -> np.ndarray:
    total = np.eye(3)
    for axis, angles in enumerate(np.radians(degrees)):
        first, second = (axis + 1) % 3, (axis + 2) % 3
        turn = np.tile(np.eye(3), (angles.size, 1, 1))
        turn[:, first, first] = turn[:, second, second] = np.cos(angles)
        turn[:, second, first], turn[:, first, second] = np.sin(angles), -np.sin(angles)
        total = turn @ total
    return total


def _arrange(table: Table, tensors: np.ndarray) -> np.ndarray:
    """From rows to (slices, volumes)."""
    slices = _indices(table, "k") if "k" in table.columns else np.zeros(table.size, int)
    if "v" in table.columns:
        volumes = _indices(table, "v")
    else:
        order = np.argsort(table.numbers("t"), kind="stable") if "t" in table.columns else range(table.size)
        volumes, seen = np.zeros(table.size, int), Counter[int]()
        for row in order:
            volumes[row] = seen[slices[row]]
            seen[slices[row]] += 1
    shape = slices.max() + 1, volumes.max() + 1
    if (listed := len(set(zip(slices, volumes)))) != shape[0] * shape[1]:
        raise table.refuse(
            f"it describes {listed} slices, but {shape[1]} volumes of {shape[0]} slices need "
            f"{shape[0] * shape[1]}. Add the missing rows."
        )
    arranged = np.zeros((*shape, 3, 3))
    arranged[slices, volumes] = tensors
    for row in np.flatnonzero(np.abs(arranged[slices, volumes] - tensors).max(axis=(1, 2)) > 1e-6 * B_UNIT):
        raise table.refuse(
            f"volume {volumes[row]} has different encodings for one slice, as in row {row + 1}. "
            "Give each row its own v, or its own k."
        )
    return arranged


def read_denc(dataset: Dataset, image: BidsFile, notes: Notes) -> Encoding | None:
    """None if the image has no denc table."""
    sources = dataset.inherited(image, ".json", "denc")
    if (table_file := nearest(dataset, image, ".tsv", "denc")) is None:
        if sources:
            notes.warn(f"{sources[-1]} is not used, because no _denc.tsv applies to the image.")
        return None
    expected = f"columns such as {', '.join(_COLUMNS)}"
    table = Table(dataset.root / table_file.path, table_file.path, _count_known, expected)
    if not table.size:
        raise table.refuse("it has no rows. Give one for each volume or slice.")
    contents = ((path, read_json(dataset.root / path, path)) for path in reversed(sources))
    source, column = next(((path, content["d"]) for path, content in contents if "d" in content), ("", None))
    levels = column.get("Levels") if isinstance(column, dict) else None
    if not isinstance(levels, dict) or not levels:
        raise table.refuse(
            'no _denc.json gives its encodings. Add one with {"d": {"Levels": {"0": [events], ...}}}.'
        )
    notes.assume(CONVENTIONS)
    if unknown := [name for name in table.columns if name not in _COLUMNS and name[:1] != "["]:
        notes.warn(f"These columns of {table.shown} are unknown, and ignored: {', '.join(unknown)}.")

    lookup = Indirections(dataset, source)
    scales = np.array(table.numbers("s", 1.0))
    turns = _rotations([table.numbers(axis, 0.0) for axis in "xyz"]) * scales[:, None, None]
    tensors = turns @ _prototypes(table, levels, source, lookup, notes) @ turns.swapaxes(1, 2)
    if (highest := b_values(tensors).max()) >= B_IMPOSSIBLE:
        raise CollectionError(
            f"{source}: b comes to {highest / B_UNIT:.3g} s/mm². Give times in ms and amplitudes in mT/m."
        )
    arranged = _arrange(table, tensors)
    files = (table_file, *(BidsFile(dataset.key, path, image.name) for path in (source, *lookup.files)))
    alike = np.allclose(arranged, arranged[0], rtol=0, atol=1e-6 * B_UNIT)
    return Encoding(arranged[:1] if alike else arranged, files, len(arranged) if "k" in table.columns else 0)
