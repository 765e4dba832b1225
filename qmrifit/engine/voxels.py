"""The Python side of the voxel loop."""

import threading
from collections.abc import Callable, Mapping, Sequence
from dataclasses import field
from functools import cache, cached_property
from types import SimpleNamespace
from typing import Any, TypeVar

import numpy as np

from qmrifit.engine.batch import FLOOR_STEP, Batch, Block
from qmrifit.engine.dialect import WIDTH, Holds
from qmrifit.engine.layout import as_declared, cell_lengths, count_cells, place_cells
from qmrifit.engine.voxel_loop import Call, VoxelKernel
from qmrifit.frozen import frozen

_Row = TypeVar("_Row")
_CACHE_LINE = 64


@frozen
class VoxelFit:
    """One column for each voxel. What was not asked for is empty."""

    signals: np.ndarray
    outputs: tuple[str, ...]
    values: np.ndarray
    status: np.ndarray
    rmse: np.ndarray
    errors: np.ndarray
    curves: np.ndarray

    def __getitem__(self, output: str) -> np.ndarray:
        return self.values[self.outputs.index(output)]

    def error(self, output: str) -> np.ndarray:
        return self.errors[self.outputs.index(output)]


@frozen
class VoxelModel:
    """A kernel, with the tables of one protocol."""

    kernel: VoxelKernel
    protocol: Any
    # Free parameters. With no more signals than that, the fit is exact and says nothing of the noise.
    parameters: int
    # The lengths of the kernel's arrays of cells, by their names.
    sizes: Mapping[str, int] = field(default_factory=dict)
    # The keys of the outputs that are not called as the kernel calls them.
    renamed: Mapping[str, str] = field(default_factory=dict)
    # Whether signals may be negative, as real and imaginary parts are.
    signed: bool = False
    # False if the signals are not in the units of the images, so that no noise level applies to them.
    noise_is_uniform: bool = True
    # Turns rows of image values into the kernel's signals, all with the same noise.
    prepare: Callable[[np.ndarray], np.ndarray] | None = None
    # Adds to a fit's standard errors, given the noise, what no derivative shows.
    widen_errors: Callable[[VoxelFit, float], None] | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.protocol, self.kernel.protocol):
            raise TypeError(f"the kernel takes a {self.kernel.protocol}, not a {type(self.protocol)}")

    @cached_property
    def tables(self) -> SimpleNamespace:
        return as_declared(self.kernel.protocol, self.protocol)

    @cached_property
    def _rooms(self) -> dict[tuple[int, int, int], tuple[np.ndarray, dict[str, Any]]]:
        return {}

    def cells(self, signals: int, width: int) -> dict[str, Any]:
        """The calling thread's room for one block of voxels, all 0."""
        key = (threading.get_ident(), signals, width)
        memory, placed = self._rooms.get(key) or self._rooms.setdefault(key, _make_room(self, signals, width))
        memory.fill(0)
        return placed

    @cached_property
    def outputs(self) -> tuple[str, ...]:
        """The maps' keys. Those of an array are numbered from 0."""
        return tuple(
            f"{cell.name}{i}" if cell.kind.is_array else self.renamed.get(cell.name, cell.name)
            for cell, length in cell_lengths(self.kernel.out, self.sizes)
            for i in range(length)
        )

    @cached_property
    def is_amplitude(self) -> np.ndarray:
        return np.array([kind.is_amplitude for kind in self._kinds(self.kernel.out)], np.uint8)

    @cached_property
    def is_signed(self) -> np.ndarray:
        return np.array([kind.is_signed for kind in self._kinds(self.kernel.known)], np.uint8)

    def _kinds(self, cells: type) -> list[Holds]:
        return [cell.kind for cell, length in cell_lengths(cells, self.sizes) for _ in range(length)]

    def known_rows(self, known: Mapping[str, Any], absent: _Row | None = None) -> list[Any]:
        """Named values in the kernel's order; an array of cells takes a list. `absent` stands in for any."""
        cells = list(cell_lengths(self.kernel.known, self.sizes))
        names = {cell.name for cell, _ in cells}
        needed = {cell.name for cell, length in cells if length and absent is None}
        if known.keys() - names or needed - known.keys():
            raise TypeError(f"the kernel knows {sorted(names)}, but was given {sorted(known)}")
        rows: list[Any] = []
        for cell, length in cells:
            given = [absent] * length
            if cell.name in known:
                given = known[cell.name] if cell.kind.is_array else [known[cell.name]]
            if len(given) != length:
                raise TypeError(f"{cell.name} needs {length} values, not {len(given)}")
            rows += given
        return rows


@cache
def _rician_floor() -> np.ndarray:
    """The mean magnitude's excess over the signal, in noise SDs, at each step of signal/noise."""
    ratio = np.arange(1500) * FLOOR_STEP
    x = ratio**2 / 4
    bessel_0 = np.i0(x) * np.exp(-x)
    # I1 is the derivative of I0.
    bessel_1 = (np.i0(x + 1e-5) - np.i0(x - 1e-5)) / 2e-5 * np.exp(-x)
    return (np.sqrt(np.pi / 2) * ((1 + 2 * x) * bessel_0 + 2 * x * bessel_1) - ratio).astype(np.float32)


def rician_variance(ratio: np.ndarray) -> np.ndarray:
    """The variance of a magnitude, in units of the noise's, at a signal of `ratio` noise SDs."""
    excess = _rician_floor()
    ratios = FLOOR_STEP * np.arange(excess.size)
    return np.interp(ratio, ratios, 2 - excess * (2 * ratios + excess))


def evaluate(
    model: VoxelModel,
    signals: np.ndarray,
    known: Mapping[str, Any] | np.ndarray | None = None,
    *,
    noise: float = 0.0,
    known_errors: np.ndarray | None = None,
    residuals: bool = False,
    errors: bool = False,
    curves: bool = False,
    rician: bool = False,
) -> VoxelFit:
    """Fit each column of `signals` on the calling thread. Voxels with no estimate are 0.

    `known` has a row for each name, or is already in the order of `model.known_rows`.
    """
    with np.errstate(all="ignore"):
        signals = np.ascontiguousarray(signals, np.float32)
        if model.prepare:
            signals = np.ascontiguousarray(model.prepare(signals), np.float32)
        n, count = signals.shape
        if not isinstance(known, np.ndarray):
            known = np.array([np.broadcast_to(row, count) for row in model.known_rows(known or {})])
        n_known, n_out = len(model.is_signed), len(model.outputs)
        padded = -(-count // WIDTH) * WIDTH
        has_floor = noise > 0 and not model.signed
        batch = Batch(
            signals=_padded(signals, n, count, padded),
            known=_padded(known, n_known, count, padded),
            known_errors=_padded(known_errors, 0 if known_errors is None else n_known, count, padded),
            statuses=np.empty(padded, np.float32),
            values=np.empty((n_out, padded), np.float32),
            errors=np.zeros((n_out * errors, padded), np.float32),
            rmse=np.empty(padded * residuals, np.float32),
            curves=np.empty((n * curves, padded), np.float32),
            is_amplitude=model.is_amplitude,
            is_signed=model.is_signed,
            noise=noise,
            floor=_rician_floor() if has_floor and (rician or errors) else np.empty(0, np.float32),
            removes_floor=rician and has_floor,
            signed=model.signed,
            normalised=model.kernel.normalised,
        )
    kernel = model.kernel.variant(errors)
    kernel(Call(batch=batch, protocol=model.tables, **model.cells(n, kernel.width)))
    result = VoxelFit(
        signals,
        model.outputs,
        batch.values[:, :count],
        batch.statuses[:count].astype(np.uint8),
        batch.rmse[:count],
        batch.errors[:, :count],
        batch.curves[:, :count],
    )
    if errors and model.widen_errors and noise > 0:
        model.widen_errors(result, noise)
    return result


def _padded(rows: Any, height: int, count: int, padded: int) -> np.ndarray:
    if height and rows.shape != (height, count):
        raise ValueError(f"the kernel needs {height} rows of {count} voxels, not {rows.shape}")
    if height and count == padded:
        return np.ascontiguousarray(rows, np.float32)
    result = np.zeros((height, padded), np.float32)
    if height:
        result[:, :count] = rows
    return result


def _make_room(model: VoxelModel, signals: int, width: int) -> tuple[np.ndarray, dict[str, Any]]:
    """In one piece that shares no cache line with another thread's."""
    kernel, outputs = model.kernel, len(model.outputs)
    known = count_cells(kernel.known, model.sizes)
    sizes = {"signals": signals, **model.sizes}
    parameters = sizes["parameters"] = count_cells(kernel.parameters, sizes)
    sizes |= {
        "found": outputs,
        "gradients": outputs * (parameters + known),
        "known_jacobian": signals * known,
    }
    roles = {
        "block": Block,
        **{role: getattr(kernel, role) for role in ("known", "work", "parameters", "out")},
    }
    counts: Sequence[int] = [count_cells(declaration, sizes) for declaration in roles.values()]
    dtype = np.dtype(np.float32 if width > 1 else np.float64)
    size = sum(counts) * width * dtype.itemsize
    room = np.zeros(size + 3 * _CACHE_LINE, np.uint8)
    start = _CACHE_LINE + -room.ctypes.data % _CACHE_LINE
    memory, placed = room[start : start + size].view(dtype).reshape(-1, width), {}
    for (role, declaration), count in zip(roles.items(), counts):
        placed[role], memory = place_cells(declaration, sizes, memory[:count]), memory[count:]
    return room, placed
