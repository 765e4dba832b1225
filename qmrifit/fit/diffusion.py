"""DTI, QTI and DKI on NumPy arrays."""

import warnings

import numpy as np
from numpy.typing import ArrayLike

from qmrifit.bids.gradients import B_IMPOSSIBLE, B_UNIT, b_values, linear_encoding
from qmrifit.engine.resources import allowed_cores
from qmrifit.engine.threads import Threads
from qmrifit.engine.voxels import VoxelModel, evaluate
from qmrifit.methods.diffusion import dki as _dki
from qmrifit.methods.diffusion import kurtosis_design, tensor_design
from qmrifit.methods.diffusion.dti import MAX_B, QTI_NEEDS, THIRD_ORDER_NEEDS
from qmrifit.notes import Notes

_BATCH = 1 << 12


def dti(
    signals: ArrayLike,
    bvals: ArrayLike | None = None,
    bvecs: ArrayLike | None = None,
    *,
    btensors: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    max_b: float = MAX_B.default,
) -> dict[str, np.ndarray]:
    """Fit the diffusion tensor to `signals`, whose last axis is the volumes.

    Give `bvals` (s/mm²) with `bvecs` (3 x n or n x 3), or `btensors` (n x 3 x 3, s/mm²). Volumes above
    `max_b` are left out where the rest suffice; 0 uses all. Returns FA, ADC (mm²/s), S0map, status, and
    colFA with a last axis of three, in the axes of the encoding.
    """
    notes = Notes()
    series, tensors = _encoded(signals, bvals, bvecs, btensors, max_b, notes)
    if not tensor_design.determines(tensors, order=1):
        raise ValueError(f"The series cannot be fitted: {tensor_design.why_no_tensor(tensors)}")
    used = tensor_design.low_b(tensors, max_b, notes)[0]
    for text in notes.warnings:
        warnings.warn(text, stacklevel=2)
    maps = _tensor_maps(series, tensors, used, mask, order=1)
    del maps["microFA"]
    return maps


def dki(
    signals: ArrayLike,
    bvals: ArrayLike | None = None,
    bvecs: ArrayLike | None = None,
    *,
    btensors: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    max_b: float = _dki.MAX_B.default,
) -> dict[str, np.ndarray]:
    """Fit kurtosis to the linear encodings up to `max_b`; 0 uses all. The arguments are those of `dti`.

    Returns the mean, axial and radial kurtosis ("mk", "ak", "rk"), the kurtosis tensor's mean ("mkt"), and
    status.
    """
    notes = Notes()
    series, tensors = _encoded(signals, bvals, bvecs, btensors, max_b, notes)
    if cause := kurtosis_design.obstacle(tensors, max_b, "max_b"):
        raise ValueError(f"The series cannot be fitted: {cause}")
    for text in notes.warnings:
        warnings.warn(text, stacklevel=2)
    used = kurtosis_design.usable(tensors, max_b)[0]
    return _fit(kurtosis_design.model(tensors[:, used], used[None, used]), series, used, mask)


def qti(
    signals: ArrayLike, btensors: ArrayLike, *, mask: ArrayLike | None = None, order: int = 2
) -> dict[str, np.ndarray]:
    """Fit the mean and covariance of the tensors. As `dti`, but from every volume, and with microFA too.

    `order` 3 adds the isotropic terms of third order in b, for less bias and more noise.
    """
    if order not in (2, 3):
        raise ValueError(f"order is {order}. Give 2 or 3.")
    tensors = _checked(btensors)
    series = _series(signals, tensors.shape[1])
    if not tensor_design.determines(tensors, order=2):
        raise ValueError(f"The b-tensors do not determine microscopic FA, which takes {QTI_NEEDS}.")
    if not tensor_design.determines(tensors, order):
        raise ValueError(f"order is 3, which takes {THIRD_ORDER_NEEDS}. Give 2.")
    return _tensor_maps(series, tensors, np.ones(tensors.shape[1], bool), mask, order)


def _checked(btensors: ArrayLike) -> np.ndarray:
    tensors = np.asarray(btensors, float) * B_UNIT
    if tensors.shape[1:] != (3, 3) or not tensors.size:
        raise ValueError(f"btensors has the shape {tensors.shape}. Give (volumes, 3, 3).")
    if not np.abs(tensors).max() < B_IMPOSSIBLE:
        raise ValueError("btensors has values that are not finite, or too large. Give them in s/mm².")
    rounding = 1e-3 * max(b_values(tensors).max(), 0)
    if (
        np.abs(tensors - tensors.swapaxes(1, 2)).max() > rounding
        or np.linalg.eigvalsh(tensors).min() < -rounding
    ):
        raise ValueError("Each b-tensor must be symmetric, with no negative eigenvalue.")
    return tensors[None]


def _series(signals: ArrayLike, count: int) -> np.ndarray:
    series = np.atleast_1d(signals)
    if series.shape[-1] != count:
        raise ValueError(
            f"signals has {series.shape[-1]} volumes (its last axis), but there are {count} encodings."
        )
    return np.abs(series) if np.iscomplexobj(series) else series


def _encoded(
    signals: ArrayLike,
    bvals: ArrayLike | None,
    bvecs: ArrayLike | None,
    btensors: ArrayLike | None,
    max_b: float,
    notes: Notes,
) -> tuple[np.ndarray, np.ndarray]:
    """The measured volumes, and their b-tensors."""
    if not max_b >= 0:
        raise ValueError(f"max_b is {max_b}. Give a b-value in s/mm², or 0 to use every volume.")
    if btensors is not None and bvals is None and bvecs is None:
        tensors = _checked(btensors)
        return _series(signals, tensors.shape[1]), tensors
    if btensors is not None or bvals is None or bvecs is None:
        raise ValueError("Give either bvals and bvecs, or btensors.")
    encoding = linear_encoding(np.asarray(bvals, float), np.asarray(bvecs, float), notes)
    series = _series(signals, np.size(bvals))
    if not encoding.derived:
        return series, encoding.tensors
    # Arrays have no sidecar that would record it.
    notes.warnings += [text for text in notes.assumptions if "trace" in text]
    return series[..., encoding.measured], encoding.tensors


def _tensor_maps(
    series: np.ndarray, tensors: np.ndarray, used: np.ndarray, mask: ArrayLike | None, order: int
) -> dict[str, np.ndarray]:
    maps = _fit(tensor_design.model(tensors[:, used], used[None, used], order, np.eye(3)), series, used, mask)
    maps["colFA"] = np.stack([maps.pop(colour) for colour in tensor_design.COLOURS], axis=-1)
    return maps


def _fit(
    model: VoxelModel, series: np.ndarray, used: np.ndarray, mask: ArrayLike | None
) -> dict[str, np.ndarray]:
    """A voxel's volumes lie together in memory, so batches are taken whole and not image by image."""
    shape, rows = series.shape[:-1], series.reshape(-1, series.shape[-1])
    inside = np.ones(shape, bool) if mask is None else np.asarray(mask, bool)
    if inside.shape != shape:
        raise ValueError(f"mask has the shape {inside.shape}, but one volume has {shape}.")
    values, status = np.zeros((len(model.outputs), len(rows)), np.float32), np.zeros(len(rows), np.uint8)
    voxels = np.flatnonzero(inside)

    def fit_batch(first: int) -> None:
        batch = voxels[first : first + _BATCH]
        result = evaluate(model, rows[batch][:, used].T)
        values[:, batch], status[batch] = result.values, result.status

    with Threads(allowed_cores()) as threads:
        threads.each(fit_batch, range(0, voxels.size, _BATCH))
    maps = {name: row.reshape(shape) for name, row in zip(model.outputs, values)}
    return maps | {"status": status.reshape(shape)}
