"""Checks the arguments of the functions on arrays, and runs a model over them on all allowed cores."""

from collections.abc import Mapping, Sequence, Sized
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qmrifit.engine.resources import allowed_cores
from qmrifit.engine.threads import Threads
from qmrifit.engine.voxels import VoxelModel, evaluate

Maps = dict[str, np.ndarray]
_BATCH_VOXELS = 4096


def images(
    signals: ArrayLike, least: int = 1, most: int | None = None, keep_complex: bool = False
) -> list[np.ndarray]:
    """The images along the last axis."""
    array = np.atleast_1d(signals)
    if not least <= array.shape[-1] <= (most or array.shape[-1]):
        wanted = (
            least if least == most else f"at least {least}" if array.shape[-1] < least else f"at most {most}"
        )
        raise ValueError(f"the last axis must hold {wanted} images, not {array.shape[-1]}")
    if np.iscomplexobj(array) and not keep_complex:
        array = np.abs(array)
    return [array[..., i] for i in range(array.shape[-1])]


def per_image(
    rows: Sized, values: ArrayLike, name: str, distinct: int = 1, positive: bool = True
) -> np.ndarray:
    array = np.asarray(values, float)
    if array.shape not in ((), (len(rows),)):
        raise ValueError(f"{name} has {array.size} values for {len(rows)} images")
    if not np.all(np.isfinite(array) & ((array > 0) if positive else (array >= 0))):
        raise ValueError(f"{name} must be finite and {'positive' if positive else 'not negative'}: {array}")
    if np.unique(array).size < distinct:
        raise ValueError(f"{name} needs at least {distinct} different values: {array}")
    return np.broadcast_to(array, len(rows))


def sorted_by(
    rows: Sequence[np.ndarray], values: ArrayLike, name: str, distinct: int, positive: bool = True
) -> tuple[list[np.ndarray], list[float]]:
    array = per_image(rows, values, name, distinct, positive)
    order = np.argsort(array, kind="stable")
    return [rows[i] for i in order], array[order].tolist()


def apply(
    model: VoxelModel,
    rows: Sequence[Any],
    known: Mapping[str, Any],
    mask: ArrayLike | None,
    names: Sequence[str],
) -> Maps:
    shape = np.shape(rows[0])
    flat = [np.broadcast_to(row, shape).reshape(-1) for row in (*rows, *model.known_rows(known))]
    inside = np.flatnonzero(np.broadcast_to(True if mask is None else mask, shape))
    maps = {
        name: np.zeros(flat[0].size, np.uint8 if name == "status" else np.float32)
        for name in (*names, "status")
    }

    def fit_batch(first: int) -> None:
        indices = inside[first : first + _BATCH_VOXELS]
        values = np.array([row[indices] for row in flat], float)
        result = evaluate(model, values[: len(rows)], values[len(rows) :])
        for name, target in maps.items():
            target[indices] = result.status if name == "status" else result[name]

    with Threads(allowed_cores()) as threads:
        threads.each(fit_batch, range(0, inside.size, _BATCH_VOXELS))
    return {name: values.reshape(shape) for name, values in maps.items()}
