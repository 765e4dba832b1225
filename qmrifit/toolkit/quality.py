"""Judges a fit from a sample of its voxels."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from qmrifit.engine import status
from qmrifit.engine.voxels import VoxelFit, VoxelModel, evaluate, rician_variance
from qmrifit.notes import Notes


@dataclass(frozen=True)
class Axis:
    """How the report plots a voxel's signals: a label, a value for each signal, and the series of each."""

    label: str
    values: Sequence[float]
    series: Sequence[str] = ()


def _estimated(fit: VoxelFit) -> np.ndarray:
    return np.isin(fit.status, (status.FITTED, status.PARTLY_FITTED))


def pooled_noise(model: VoxelModel, signals: np.ndarray, fixed: np.ndarray) -> float | None:
    """The noise SD from the median residual, which voxels that the model does not suit cannot move."""
    from scipy.special import chdtri

    noise = 0.0
    for _ in range(1 if model.signed else 5):
        fit = evaluate(model, signals, fixed, noise=noise, residuals=True, curves=True, rician=True)
        if not (good := _estimated(fit)).any():
            return None
        count, squares = len(fit.signals), fit.rmse[good].astype(float) ** 2
        if noise:
            # Magnitudes near zero scatter less than the noise. Voxels without any are the better witnesses.
            ratios = np.abs(fit.curves[:, good]) / noise
            clear = ratios.min(axis=0) > 3
            squares = (squares / rician_variance(ratios).mean(axis=0))[clear | (clear.mean() < 0.2)]
        noise = float(np.sqrt(count * np.median(squares) / chdtri(count - model.parameters, 0.5)))
    return noise


def check_statuses(fit: VoxelFit, notes: Notes) -> None:
    advice = {
        status.AT_BOUND: (0.5, "Check that the sidecars' values, and their units, belong to these images."),
        status.NOT_CONVERGED: (0.5, "Check that the sidecars describe these images."),
        status.OUTSIDE_B1: (0.2, "Check that map's coverage; --b1 none fits them uncorrected."),
    }
    with_signal = max(1, int(np.count_nonzero(fit.status != status.NO_SIGNAL)))
    for code, (most, cure) in advice.items():
        if (share := np.count_nonzero(fit.status == code) / with_signal) > most:
            notes.warn(f"{100 * share:.0f} % of the voxels are {status.LABELS[code][0]}, and are 0. {cure}")


def describe_fit(fit: VoxelFit, axis: Axis | None, parameters: int) -> dict[str, Any]:
    """The median residual relative to the peak signal, and the curves of a few typical voxels."""
    good = np.flatnonzero(_estimated(fit))
    if good.size == 0:
        return {}
    peaks = np.abs(fit.signals[:, good]).max(axis=0)
    summary: dict[str, Any] = {}
    if len(fit.signals) > parameters:
        summary["relative_rmse"] = float(np.median(fit.rmse[good] / peaks))
    if axis is not None and len(axis.values) == len(fit.signals):
        bright = good[peaks >= np.median(peaks)]
        ranked = bright[np.argsort(fit.values[0, bright], kind="stable")]
        voxels = [
            {
                "value": float(fit.values[0, voxel]),
                "measured": fit.signals[:, voxel].tolist(),
                "fitted": np.nan_to_num(fit.curves[:, voxel]).tolist(),
            }
            for voxel in (ranked[int(share * ranked.size)] for share in (0.1, 0.5, 0.9))
        ]
        summary["curves"] = {
            "label": axis.label,
            "x": list(axis.values),
            "series": list(axis.series),
            "voxels": voxels,
        }
    return summary
