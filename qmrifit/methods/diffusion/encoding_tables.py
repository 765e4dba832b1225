"""The encodings as text, for other programs: b-tensors always, bval and bvec where those can say it."""

import json
from collections import Counter
from collections.abc import Iterable, Sequence

import numpy as np

from qmrifit.bids.gradients import B_UNIT, b_values, is_linear
from qmrifit.methods.diffusion.tensor_design import COLUMNS, ROWS
from qmrifit.toolkit.job import Output

_ELEMENTS = [f"b{'xyz'[row]}{'xyz'[column]}" for row, column in zip(ROWS, COLUMNS)]


def planned(tensors: np.ndarray) -> list[Output]:
    files = [("btensor", "btensor", ".tsv"), ("btensor columns", "btensor", ".json")]
    if len(tensors) == 1 and is_linear(tensors):
        files += [("bval", "dwi", ".bval"), ("bvec", "dwi", ".bvec")]
    return [
        Output(key, suffix, "n/a" if key == "bvec" else "s/mm^2", "dwi", estimated=False, extension=extension)
        for key, suffix, extension in files
    ]


def shells(tensors: np.ndarray) -> list[str]:
    """Such as "30 × b 1000 linear", by which the group level compares protocols."""
    b, values = b_values(tensors[0]) / B_UNIT, np.linalg.eigvalsh(tensors[0])
    # 1 for a linear tensor, 1/2 for a planar and 1/3 for a spherical one.
    shares = values[:, -1] / np.maximum(values.sum(axis=1), 1)
    shapes = np.select([shares > 0.75, shares > 0.42], [" linear", " planar"], " spherical")
    levels = 100 * np.round(b / 100).astype(int)
    counts = Counter((level, shape if level else "") for level, shape in zip(levels, shapes))
    return [f"{count} × b {level}{shape}" for (level, shape), count in sorted(counts.items())]


def _line(values: Iterable[float], separator: str = " ") -> str:
    return separator.join(f"{round(value, 8) + 0.0:.9g}" for value in values) + "\n"


def texts(
    tensors: np.ndarray, vectors: Sequence[Sequence[float]] | None, numbers: Sequence[int]
) -> dict[str, str]:
    """By the keys of `planned`. `numbers` are those of the volumes in the image.

    Without `vectors`, each direction's largest component is positive.
    """
    b, elements = b_values(tensors) / B_UNIT, tensors[..., ROWS, COLUMNS] / B_UNIT
    columns = {"v": {"Description": "The volume, from 0."}}
    if by_slice := len(tensors) > 1:
        columns["k"] = {"Description": "The slice along the third voxel axis, from 0."}
    columns["b"] = {"Description": "The trace of the b-tensor.", "Units": "s/mm^2"}
    for name in _ELEMENTS:
        columns[name] = {"Description": "An element of the b-tensor, in the axes of bvec.", "Units": "s/mm^2"}
    rows = (
        _line([numbers[volume], *[index] * by_slice, b[index, volume], *elements[index, volume]], "\t")
        for volume, index in np.ndindex(*b.T.shape)
    )
    if vectors is None:
        directions = np.linalg.eigh(tensors[0])[1][..., -1]
        largest = np.take_along_axis(directions, np.abs(directions).argmax(axis=1)[:, None], axis=1)
        vectors = directions * np.sign(largest) * (b[0, :, None] > 0)
    return {
        "btensor": "\t".join(columns) + "\n" + "".join(rows),
        "btensor columns": json.dumps(columns, indent=2) + "\n",
        "bval": _line(b[0]),
        "bvec": "".join(map(_line, np.transpose(vectors))),
    }
