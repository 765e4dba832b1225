"""The Python side of the voxel driver."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cache, cached_property

import numpy as np
from numpy.typing import ArrayLike

from qmrifit.engine import native

# Room for the solver and a small kernel, in vectors as long as the signal.
_WORK_VECTORS = 16
_PADDING = 16


@dataclass(frozen=True)
class VoxelModel:
    """A kernel, with the tables that it needs for one protocol."""

    kernel: str
    tables: Sequence[ArrayLike]
    outputs: tuple[str, ...]
    # Free parameters. With no more signals than that, the fit is exact and says nothing of the noise.
    parameters: int
    # Whether signals may be negative, as real and imaginary parts are.
    signed: bool = False
    # float64 values that the kernel needs beyond the usual work vectors.
    work: int = 0
    # False if the signals are not in the units of the images, so that no noise level applies to them.
    noise_is_uniform: bool = True
    # Whether the outputs are followed by those of a rival minimum, and the root of its excess sum of squares.
    has_rival: bool = False
    # Turns rows of image values into the kernel's signals, all with the same noise.
    prepare: Callable[[np.ndarray], np.ndarray] | None = field(default=None, compare=False)

    @cached_property
    def packed(self) -> np.ndarray:
        tables = [np.asarray(table, np.float64).ravel() for table in self.tables]
        offsets = len(tables) + 1 + np.cumsum([0, *(table.size for table in tables)])
        return np.concatenate([offsets, *tables], dtype=np.float64)


@dataclass(frozen=True)
class VoxelFit:
    """One column for each voxel. What was not asked for is empty."""

    signals: np.ndarray
    values: np.ndarray
    status: np.ndarray
    rmse: np.ndarray
    errors: np.ndarray
    curves: np.ndarray


@cache
def _rician_floor() -> np.ndarray:
    """A step in signal/noise, then the mean magnitude's excess over the signal at each step."""
    from scipy.special import i0e, i1e

    step = 0.02
    ratio = np.arange(1500) * step
    x = ratio**2 / 4
    return np.r_[step, np.sqrt(np.pi / 2) * ((1 + 2 * x) * i0e(x) + 2 * x * i1e(x)) - ratio]


def rician_variance(ratio: np.ndarray) -> np.ndarray:
    """The variance of a magnitude, in units of the noise's, at a signal of `ratio` noise SDs."""
    step, excess = _rician_floor()[0], _rician_floor()[1:]
    ratios = step * np.arange(excess.size)
    return np.interp(ratio, ratios, 2 - excess * (2 * ratios + excess))


def evaluate(
    model: VoxelModel,
    signals: np.ndarray,
    fixed: np.ndarray | None = None,
    *,
    noise: float = 0.0,
    fixed_errors: np.ndarray | None = None,
    residuals: bool = False,
    errors: bool = False,
    curves: bool = False,
    rician: bool = False,
) -> VoxelFit:
    """Fit each column of `signals` on the calling thread. Voxels with no estimate are 0."""
    with np.errstate(all="ignore"):
        signals = np.ascontiguousarray(signals, np.float32)
        if model.prepare:
            signals = np.ascontiguousarray(model.prepare(signals), np.float32)
        n, count = signals.shape
        fixed = np.ascontiguousarray(np.empty((0, count)) if fixed is None else fixed, np.float32)
    if fixed.shape[1:] != (count,) or (fixed_errors is not None and fixed_errors.shape != fixed.shape):
        raise ValueError("signals and fixed values differ in their number of voxels")
    n_fixed, n_out = len(fixed), len(model.outputs)
    has_floor = noise > 0 and not model.signed
    result = VoxelFit(
        signals,
        np.zeros((n_out, count), np.float32),
        np.zeros(count, np.uint8),
        np.zeros(count if residuals else 0, np.float32),
        np.zeros((n_out if errors else 0, count), np.float32),
        np.zeros((n if curves else 0, count), np.float32),
    )
    # One padded block, so that no cache line is shared with another thread's small arrays.
    sizes = [
        _PADDING,
        n,
        n_fixed,
        n_out,
        n,
        2,
        _WORK_VECTORS * n + 64 + model.work,
        2 * n + 3 * n_out,
        _PADDING,
    ]
    _, y, known, out, curve, state, work, spare, _ = np.split(np.zeros(sum(sizes)), np.cumsum(sizes)[:-1])
    state.view(np.int64)[1] = native.load(model.kernel)
    native.call(
        "voxel_loop",
        *(y, known, model.packed, work, out, curve, state.view(np.int64)),
        np.array([noise, model.signed, rician and has_floor], np.float64),
        spare,
        signals,
        fixed,
        np.ascontiguousarray([] if fixed_errors is None else fixed_errors, np.float32),
        _rician_floor() if has_floor and (rician or errors) else np.empty(0),
        *(result.values, result.status, result.rmse, result.errors, result.curves),
    )
    if errors and model.has_rival and noise > 0:
        # Noise may have favoured the wrong minimum, which no derivative shows.
        own, rival = np.split(result.values[:-1].astype(float), 2)
        odds = np.exp(-0.5 * (result.values[-1].astype(float) / noise) ** 2)
        result.errors[: len(own)] = np.hypot(
            result.errors[: len(own)], np.sqrt(odds / (1 + odds)) * (rival - own)
        )
    return result
