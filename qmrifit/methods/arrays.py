"""Checks the arguments of the functions on arrays, and runs a model over them on all allowed cores."""

from collections.abc import Sequence, Sized
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qmrifit.kernels.voxels import VoxelModel, evaluate
from qmrifit.methods.cpmg import echo_numbers
from qmrifit.methods.two_block import Timing, timing_fault
from qmrifit.running.resources import allowed_cores
from qmrifit.running.threads import Threads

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


def echo_train(times: Sequence[float]) -> tuple[float, list[int]]:
    if (train := echo_numbers(times)) is None:
        raise ValueError(f"echo_times must be evenly spaced from time 0: {times}")
    return train


def block_timing(
    times: ArrayLike, flip_angles: ArrayLike, tr: ArrayLike, cycle: float, shots: ArrayLike
) -> Timing:
    pair = range(2)
    timing = {
        "cycle": cycle,
        "inversion_times": per_image(pair, times, "inversion_times", distinct=2).tolist(),
        "flips": np.radians(per_image(pair, flip_angles, "flip_angles")).tolist(),
        "trs": per_image(pair, tr, "tr").tolist(),
        "shots": (per_image(pair, shots, "shots", positive=False) / (1 if np.ndim(shots) else 2)).tolist(),
    }
    if cause := timing_fault(timing):
        raise ValueError(cause)
    return timing


def apply(
    model: VoxelModel, rows: Sequence[Any], fixed: Sequence[Any], mask: ArrayLike | None, names: Sequence[str]
) -> Maps:
    shape = np.shape(rows[0])
    flat = [np.broadcast_to(row, shape).reshape(-1) for row in (*rows, *fixed)]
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
            target[indices] = result.status if name == "status" else result.values[model.outputs.index(name)]

    with Threads(allowed_cores()) as threads:
        threads.each(fit_batch, range(0, inside.size, _BATCH_VOXELS))
    return {name: values.reshape(shape) for name, values in maps.items()}
