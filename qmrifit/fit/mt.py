"""Magnetisation transfer on arrays."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from qmrifit.fit.arguments import T1_MAPS, Mask
from qmrifit.methods.mt import ihmt as _ihmt
from qmrifit.methods.mt import mpm as _mpm
from qmrifit.methods.mt import mtr as _mtr
from qmrifit.methods.mt import qmt as _qmt
from qmrifit.toolkit.arrays import Maps, apply, images, per_image, sorted_by


def mtr(off: ArrayLike, on: ArrayLike, *, mask: Mask = None) -> Maps:
    """The MT ratio of two images."""
    return apply(_mtr.model(), [off, on], {}, mask, ("MTRmap",))


def _contrasts(
    signals: ArrayLike,
    flip_angles: ArrayLike,
    tr: ArrayLike,
    b1: ArrayLike,
    mask: Mask,
    names: Sequence[str],
) -> Maps:
    rows = images(signals, least=3, most=3)
    flips, trs = (
        np.radians(per_image(rows, flip_angles, "flip_angles")).tolist(),
        per_image(rows, tr, "tr").tolist(),
    )
    model = _mpm.model(_mpm.CONTRASTS, flips, trs, [1] * 3, [0.0] * 3, amplitude=names[-1])
    return apply(model, rows, {"b1": b1, "sensitivity": [1, 1, 1]}, mask, names)


def mts(
    signals: ArrayLike, flip_angles: ArrayLike, tr: ArrayLike, *, b1: ArrayLike = 1.0, mask: Mask = None
) -> Maps:
    """MTsat and T1 from PDw, T1w and MTw, in that order."""
    return _contrasts(signals, flip_angles, tr, b1, mask, ("MTsat", *T1_MAPS))


def mpm(
    signals: ArrayLike, flip_angles: ArrayLike, tr: ArrayLike, *, b1: ArrayLike = 1.0, mask: Mask = None
) -> Maps:
    """MTsat, R1 and uncalibrated PD from PDw, T1w and MTw, in that order."""
    return _contrasts(signals, flip_angles, tr, b1, mask, ("MTsat", "R1map", "PDmap"))


def mpm_me(
    contrasts: Sequence[ArrayLike],
    echo_times: Sequence[ArrayLike],
    flip_angles: ArrayLike,
    tr: ArrayLike,
    *,
    b1: ArrayLike = 1.0,
    mask: Mask = None,
) -> Maps:
    """As `mpm`, and R2*. `contrasts` are the echoes of PDw, T1w and MTw, and `echo_times` those of each."""
    if len(contrasts) != 3 or len(echo_times) != 3:
        raise ValueError("contrasts and echo_times must each have three entries: PDw, T1w and MTw")
    series = [
        sorted_by(images(signals), times, "echo_times", 1) for signals, times in zip(contrasts, echo_times)
    ]
    flips, trs = (
        np.radians(per_image(series, flip_angles, "flip_angles")).tolist(),
        per_image(series, tr, "tr").tolist(),
    )
    sizes, all_times = [len(times) for _, times in series], [time for _, times in series for time in times]
    model = _mpm.model(_mpm.CONTRASTS, flips, trs, sizes, all_times, amplitude="PDmap")
    rows = [row for own, _ in series for row in own]
    return apply(
        model, rows, {"b1": b1, "sensitivity": [1, 1, 1]}, mask, ("MTsat", "R1map", "PDmap", "R2starmap")
    )


def ihmt(
    nosat: ArrayLike, singlepos: ArrayLike, singleneg: ArrayLike, dual: ArrayLike, *, mask: Mask = None
) -> Maps:
    """ihMTR, with the factor 2, and the single offsets' MTRmap, from one image or mean of each kind."""
    return apply(_ihmt.model(_ihmt.ROLES), [nosat, singlepos, singleneg, dual], {}, mask, ("ihMTR", "MTRmap"))


def qmt(
    off: ArrayLike,
    on: ArrayLike,
    offsets: ArrayLike,
    b1_rms: ArrayLike,
    duration: ArrayLike,
    tr: ArrayLike,
    t1: ArrayLike,
    *,
    b1: ArrayLike = 1.0,
    b0: ArrayLike = 0.0,
    mask: Mask = None,
) -> Maps:
    """MPFmap, "ExchangeRate", "bound_T2map" and "free_T2map" by Ramani's model.

    `off` is one image, and `on` has one for each pulse: its offset in Hz, its `b1_rms` in µT over its
    `duration`. `b0`, in Hz, is added to each offset.
    """
    rows = images(on, least=4)
    if np.min(per_image(rows, np.abs(offsets), "offsets")) < _qmt.NEAREST_OFFSET:
        raise ValueError(f"offsets must be in Hz, and {_qmt.NEAREST_OFFSET:g} or more from resonance")
    shares = per_image(rows, duration, "duration") / per_image(rows, tr, "tr")
    if shares.max() > 1:
        raise ValueError("duration must not exceed tr")
    amplitudes = _qmt.RADIANS_PER_MICROTESLA_SECOND * per_image(rows, b1_rms, "b1_rms") * np.sqrt(shares)
    pulses = _qmt.Saturation(np.broadcast_to(offsets, len(rows)).tolist(), amplitudes.tolist())
    if cause := pulses.shortfall():
        raise ValueError(cause)
    model, known = (
        _qmt.model(pulses.offsets, pulses.amplitudes),
        {"t1": t1, "b1": b1, "b0": b0, "off_gain": 1},
    )
    return apply(model, [np.broadcast_to(np.abs(off), rows[0].shape), *rows], known, mask, model.outputs)
