"""Judges a fit from a sample of its voxels."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from qmrifit.engine import status
from qmrifit.engine.threads import Threads
from qmrifit.engine.voxels import VoxelFit, VoxelModel, evaluate, rician_variance
from qmrifit.frozen import frozen
from qmrifit.notes import Notes
from qmrifit.toolkit.slab_fit import fit_sample

# Of a voxel's peak signal: the median residual of one image, and the RMS residual of all. Sound real scans
# reach 0.08 (SSFP with strong MT) and 0.09 (an MPM at low SNR).
_LARGE_BIAS, _LARGE_SCATTER = 0.10, 0.20
_SUSPECTS = 6


@frozen
class Axis:
    """How the report plots a voxel's signals: a label, a value for each signal, and the series of each."""

    label: str
    values: Sequence[float]
    series: Sequence[str] = ()


def pooled_noise(threads: Threads, model: VoxelModel, signals: np.ndarray, fixed: np.ndarray) -> float | None:
    """The noise SD from the median residual, which voxels that the model does not suit cannot move."""
    noise = 0.0
    for _ in range(1 if model.signed else 5):
        fit = fit_sample(threads, model, signals, fixed, noise=noise, rician=True)
        if not (good := status.has_estimate(fit.status)).any():
            return None
        count, squares = len(fit.signals), fit.rmse[good].astype(float) ** 2
        if noise:
            # Magnitudes near zero scatter less than the noise. Voxels without any are the better witnesses.
            ratios = np.abs(fit.curves[:, good]) / noise
            clear = ratios.min(axis=0) > 3
            squares = (squares / rician_variance(ratios).mean(axis=0))[clear | (clear.mean() < 0.2)]
        last, noise = (
            noise,
            math.sqrt(count * np.median(squares) / median_chi_squared(count - model.parameters)),
        )
        if abs(noise - last) < 1e-3 * noise:
            break
    return noise


def median_chi_squared(freedom: int) -> float:
    """Within 0.1 %, by the gamma distribution's series. Importing SciPy would outlast the fit."""
    shape = freedom / 2
    if freedom == 1:
        return 0.67449**2  # The quartile of the normal distribution.
    return 2 * (shape - 1 / 3 + 8 / (405 * shape) + 184 / (25515 * shape**2))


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


def _relative_residuals(fit: VoxelFit) -> tuple[np.ndarray, np.ndarray]:
    """The bright fitted voxels, which neither air nor noise dominates; their residuals over their peak."""
    peaks = np.where(status.has_estimate(fit.status), np.abs(fit.signals).max(axis=0, initial=0), 0)
    if not (peaks > 0).any():
        return np.empty(0, int), np.empty((len(fit.signals), 0))
    voxels = np.flatnonzero(peaks > 0.25 * np.percentile(peaks[peaks > 0], 95))
    return voxels, np.nan_to_num(fit.signals - fit.curves)[:, voxels] / peaks[voxels]


def check_residuals(
    model: VoxelModel, fit: VoxelFit, fixed: np.ndarray, name_of: Callable[[int], str], notes: Notes
) -> None:
    """Warns if the model does not describe the images. `name_of` gives the file of a row of signals."""
    voxels, residuals = _relative_residuals(fit)
    if len(fit.signals) <= model.parameters or voxels.size < 20:
        return
    # Noise averages out of an image's median. A wrong image or a wrong sidecar does not.
    bias = np.abs(np.median(residuals, axis=1))
    scatter = float(np.median(np.sqrt((residuals**2).mean(axis=0))))
    if bias.max() < _LARGE_BIAS and scatter < _LARGE_SCATTER:
        return
    misses = np.median(np.abs(residuals), axis=1)
    worst = int(np.argmax(misses))
    if model.prepare:  # Its rows are the images' only from the end: a magnitude and a phase become three.
        worst = max(0, worst - 1)
    elif len(fit.signals) > model.parameters + 1:
        some = voxels[:: max(1, voxels.size // 100)]
        worst = _odd_one_out(model, fit.signals[:, some], fixed[:, some], np.argsort(-misses)[:_SUSPECTS])
    doubt = " With so few images, another may be at fault." * (len(fit.signals) == model.parameters + 1)
    notes.warn(
        f"The model fits badly: the residual is {100 * scatter:.0f} % of the peak signal, and "
        f"{100 * misses.max():.0f} % in one image. The image that fits worst is "
        f"{name_of(worst) or f'number {worst + 1}'}.{doubt} Check its sidecar, its scale, and that it "
        f"belongs to the series."
    )


def _odd_one_out(model: VoxelModel, signals: np.ndarray, fixed: np.ndarray, suspects: np.ndarray) -> int:
    """The image without which the rest fit best. A wrong one may pull the fit to itself, and so hide.

    An image is left out by putting the fit's own value in its place, again and again.
    """
    left = []
    for row in suspects:
        trial = signals.copy()
        for _ in range(30):
            fit = evaluate(model, trial, fixed, residuals=True, curves=True)
            trial[row] = np.where(status.has_estimate(fit.status), fit.curves[row], trial[row])
        left.append(np.median(np.where(status.has_estimate(fit.status), fit.rmse, np.inf)))
    return int(suspects[np.argmin(left)])


def describe_fit(fit: VoxelFit, axis: Axis | None, parameters: int) -> dict[str, Any]:
    """The median residual relative to the peak signal, and the curves of a few typical voxels."""
    good = np.flatnonzero(status.has_estimate(fit.status))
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
