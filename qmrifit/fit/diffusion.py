"""DTI and QTI on NumPy arrays."""

import warnings

import numpy as np
from numpy.typing import ArrayLike

from qmrifit.bids.gradients import B_IMPOSSIBLE, B_UNIT, b_values, linear_encoding
from qmrifit.engine.voxels import evaluate
from qmrifit.methods.diffusion import tensor_design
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
    if btensors is not None and bvals is None and bvecs is None:
        tensors = _checked(btensors)
    elif btensors is None and bvals is not None and bvecs is not None:
        encoding = linear_encoding(np.asarray(bvals, float), np.asarray(bvecs, float), notes)
        tensors = encoding.tensors
    else:
        raise ValueError("Give either bvals and bvecs, or btensors.")
    series = _series(signals, tensors)
    if not tensor_design.determines(tensors, order=1):
        raise ValueError(f"The series cannot be fitted: {tensor_design.why_no_tensor(tensors)}")
    if not max_b >= 0:
        raise ValueError(f"max_b is {max_b}. Give a b-value in s/mm², or 0 to use every volume.")
    used = tensor_design.low_b(tensors, max_b, notes)[0]
    for text in notes.warnings:
        warnings.warn(text, stacklevel=2)
    maps = _fit(series, tensors, used, mask, order=1)
    del maps["microFA"]
    return maps


def qti(
    signals: ArrayLike, btensors: ArrayLike, *, mask: ArrayLike | None = None, order: int = 2
) -> dict[str, np.ndarray]:
    """Fit the mean and covariance of the tensors. As `dti`, but from every volume, and with microFA too.

    `order` 3 adds the isotropic terms of third order in b, for less bias and more noise.
    """
    if order not in (2, 3):
        raise ValueError(f"order is {order}. Give 2 or 3.")
    tensors = _checked(btensors)
    series = _series(signals, tensors)
    if not tensor_design.determines(tensors, order=2):
        raise ValueError(f"The b-tensors do not determine microscopic FA, which takes {QTI_NEEDS}.")
    if not tensor_design.determines(tensors, order):
        raise ValueError(f"order is 3, which takes {THIRD_ORDER_NEEDS}. Give 2.")
    return _fit(series, tensors, np.ones(tensors.shape[1], bool), mask, order)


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


def _series(signals: ArrayLike, tensors: np.ndarray) -> np.ndarray:
    series = np.atleast_1d(signals)
    if series.shape[-1] != tensors.shape[1]:
        raise ValueError(
            f"signals has {series.shape[-1]} volumes (its last axis), but there are "
            f" {tensors.shape[1]} encodings."
        )
    return np.abs(series) if np.iscomplexobj(series) else series


def _fit(
    series: np.ndarray, tensors: np.ndarray, used: np.ndarray, mask: ArrayLike | None, order: int
) -> dict[str, np.ndarray]:
    shape, rows = series.shape[:-1], series.reshape(-1, series.shape[-1])
    inside = np.ones(shape, bool) if mask is None else np.asarray(mask, bool)
    if inside.shape != shape:
        raise ValueError(f"mask has the shape {inside.shape}, but one volume has {shape}.")
    model = tensor_design.model(tensors[:, used], used[None, used], order, np.eye(3))
    values, status = np.zeros((len(model.outputs), len(rows)), np.float32), np.zeros(len(rows), np.uint8)
    voxels = np.flatnonzero(inside)
    for first in range(0, voxels.size, _BATCH):
        batch = voxels[first : first + _BATCH]
        result = evaluate(model, rows[batch][:, used].T)
        values[:, batch], status[batch] = result.values, result.status
    maps = {name: row.reshape(shape) for name, row in zip(model.outputs, values)}
    maps["colFA"] = np.stack([maps.pop(colour) for colour in tensor_design.COLOURS], axis=-1)
    return maps | {"status": status.reshape(shape)}
