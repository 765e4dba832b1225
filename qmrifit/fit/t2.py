"""T2, T2*, T1rho and myelin water on arrays."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qmrifit.fit.arguments import T2_MAPS, Mask, echo_train
from qmrifit.methods.registry import resolve_settings
from qmrifit.methods.t2 import decay as _decay
from qmrifit.methods.t2 import despot2 as _despot2
from qmrifit.methods.t2 import mese as _mese
from qmrifit.methods.t2 import mwf as _mwf
from qmrifit.toolkit.arrays import Maps, apply, images, per_image, sorted_by


def despot2(
    signals: ArrayLike,
    flip_angles: ArrayLike,
    tr: ArrayLike,
    t1: ArrayLike,
    *,
    b1: ArrayLike = 1.0,
    phase_increment: float = 180.0,
    mask: Mask = None,
) -> Maps:
    """T2 from balanced SSFP on resonance."""
    rows = images(signals, least=2)
    flips, trs = (
        np.radians(per_image(rows, flip_angles, "flip_angles", distinct=2)),
        per_image(rows, tr, "tr"),
    )
    model = _despot2.model(flips.tolist(), trs.tolist(), [math.radians(phase_increment)] * len(rows))
    return apply(model, rows, {"b1": b1, "t1": t1}, mask, T2_MAPS)


def despot2_fm(
    signals: ArrayLike,
    flip_angles: ArrayLike,
    phase_increments: ArrayLike,
    tr: float,
    t1: ArrayLike,
    *,
    b1: ArrayLike = 1.0,
    mask: Mask = None,
) -> Maps:
    """T2 and the off-resonance ("B0map"), which is unsigned if the increments are 0 and 180 alone."""
    rows = images(signals, least=4)
    flips = np.radians(per_image(rows, flip_angles, "flip_angles", distinct=2))
    increments = np.radians(
        per_image(rows, np.mod(phase_increments, 360), "phase_increments", 2, positive=False)
    )
    model = _despot2.model(flips.tolist(), per_image(rows, tr, "tr").tolist(), increments.tolist())
    if cause := _despot2.ambiguity(flips.tolist(), increments.tolist()):
        raise ValueError(f"two values of T2 fit equally well: {cause}")
    ambiguous = _despot2.is_unsigned(increments.tolist()) and abs(math.sin(increments[0])) > 1e-3
    return apply(model, rows, {"b1": b1, "t1": t1}, mask, T2_MAPS + ("B0map",) * (not ambiguous))


def megre(signals: ArrayLike, echo_times: ArrayLike, *, mask: Mask = None) -> Maps:
    """T2* from gradient echoes."""
    rows, times = sorted_by(images(signals), echo_times, "echo_times", 2)
    return apply(
        _decay.model(times, "T2starmap", "R2starmap"), rows, {}, mask, ("T2starmap", "R2starmap", "S0map")
    )


def mese(
    signals: ArrayLike,
    echo_times: ArrayLike,
    *,
    model: str = "epg",
    t1: float | None = None,
    mask: Mask = None,
) -> Maps:
    """T2 by the "epg" model, which needs six evenly spaced echoes, or by the "exponential" one."""
    if model not in ("epg", "exponential"):
        raise ValueError(f"model is {model!r}, not epg or exponential")
    rows, times = sorted_by(images(signals), echo_times, "echo_times", 6 if model == "epg" else 2)
    chosen = (
        _mese.epg_model(*echo_train(times), t1 or 0.0)
        if model == "epg"
        else _decay.model(times, "T2map", "R2map")
    )
    return apply(chosen, rows, {}, mask, chosen.outputs)


def mwf(signals: ArrayLike, echo_times: ArrayLike, *, mask: Mask = None, **settings: Any) -> Maps:
    """The myelin water fraction. `settings` are those of the MWF method; `spectrum=True` adds
    "T2spectrum".
    """
    rows, times = sorted_by(images(signals), echo_times, "echo_times", _mwf.FEWEST_ECHOES)
    model = _mwf.model(*echo_train(times), resolve_settings({"MWF": settings})["MWF"])
    maps = apply(model, rows, {}, mask, model.outputs)
    names = {
        "MWFmap": "MWFmap",
        "myelin": "myelin_T2map",
        "middle": "middle_T2map",
        "angle": "RefocusingAngle",
        "status": "status",
    }
    spectrum = (
        {"T2spectrum": np.stack([maps[node] for node in model.outputs[4:]], axis=-1)}
        if model.outputs[4:]
        else {}
    )
    return {name: maps[key] for key, name in names.items()} | spectrum


def t1rho(signals: ArrayLike, spin_lock_times: ArrayLike, *, mask: Mask = None) -> Maps:
    """T1rho from a spin-lock series."""
    rows, times = sorted_by(images(signals), spin_lock_times, "spin_lock_times", 2, positive=False)
    return apply(_decay.model(times, "T1rho", "R1rho"), rows, {}, mask, ("T1rho", "S0map"))
