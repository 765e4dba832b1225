"""One function for each method, on NumPy arrays.

The last axis of `signals` runs over the images, and the others over voxels. Times are in seconds and angles
in degrees, as in sidecars. `b1` is a ratio (1 is nominal); like `t1` and `mask` it has the shape of one
image, or is a scalar. Each function returns float32 arrays by their BIDS suffix, in the units of the
command's maps, and a uint8 "status" whose codes `STATUS` names. A voxel with no estimate is 0. Nothing is
masked or smoothed unless asked.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qmrifit.engine.status import LABELS
from qmrifit.fit.timing import block_timing, echo_train
from qmrifit.images.unwrapping import unwrap
from qmrifit.methods.fields import b0 as _b0
from qmrifit.methods.fields import rb1cor as _rb1cor
from qmrifit.methods.fields import tb1_vendor as _tb1_vendor
from qmrifit.methods.fields import tb1afi as _tb1afi
from qmrifit.methods.fields import tb1dam as _tb1dam
from qmrifit.methods.fields import tb1epi as _tb1epi
from qmrifit.methods.fields import tb1srge as _tb1srge
from qmrifit.methods.mt import mpm as _mpm
from qmrifit.methods.mt import mtr as _mtr
from qmrifit.methods.registry import resolve_settings
from qmrifit.methods.t1 import despot1 as _despot1
from qmrifit.methods.t1 import irt1 as _irt1
from qmrifit.methods.t1 import mp2rage as _mp2rage
from qmrifit.methods.t1.mp2rage_images import split_uniform
from qmrifit.methods.t2 import decay as _decay
from qmrifit.methods.t2 import despot2 as _despot2
from qmrifit.methods.t2 import mese as _mese
from qmrifit.methods.t2 import mwf as _mwf
from qmrifit.toolkit.arrays import Maps, apply, images, per_image, sorted_by

__all__ = [
    *("STATUS", "b0", "despot1", "despot2", "despot2_fm", "irt1", "megre", "mese", "mp2rage", "mp2rage_me"),
    *("mpm", "mpm_me", "mtr", "mts", "mwf", "rb1cor", "t1rho", "tb1afi", "tb1dam", "tb1epi", "tb1rfm"),
    *("tb1srge", "tb1tfl", "dti", "qti"),
]
STATUS = {code: name for code, (name, _) in LABELS.items()}
_T1_MAPS, _DECAY_MAPS = ("T1map", "R1map", "M0map"), ("R2starmap", "T2starmap")
_T2_MAPS = ("T2map", "R2map", "M0map")
_Mask = ArrayLike | None


def despot1(
    signals: ArrayLike,
    flip_angles: ArrayLike,
    tr: ArrayLike,
    *,
    b1: ArrayLike = 1.0,
    echo_times: ArrayLike | None = None,
    mask: _Mask = None,
) -> Maps:
    """T1 from spoiled gradient echoes. `tr` and `echo_times` are scalars, or have a value for each image."""
    rows = images(signals)
    flips, trs = per_image(rows, flip_angles, "flip_angles"), per_image(rows, tr, "tr")
    times = per_image(rows, 1.0 if echo_times is None else echo_times, "echo_times")
    order = np.lexsort((times, trs, flips))
    scans, sizes = np.unique(np.c_[flips, trs], axis=0, return_counts=True)
    if len(scans) < 2:
        raise ValueError("DESPOT1 needs at least two different flip angles")
    multi_echo = sizes.max() > 1 and np.ptp(times) > 0
    if not multi_echo:
        scans, sizes = np.c_[flips, trs][order], np.ones(len(rows), int)
    model = _despot1.model(
        np.radians(scans[:, 0]).tolist(), scans[:, 1].tolist(), sizes.tolist(), times[order].tolist()
    )
    return apply(model, [rows[i] for i in order], [b1], mask, _T1_MAPS + _DECAY_MAPS * bool(multi_echo))


def despot2(
    signals: ArrayLike,
    flip_angles: ArrayLike,
    tr: ArrayLike,
    t1: ArrayLike,
    *,
    b1: ArrayLike = 1.0,
    phase_increment: float = 180.0,
    mask: _Mask = None,
) -> Maps:
    """T2 from balanced SSFP on resonance."""
    rows = images(signals, least=2)
    flips, trs = (
        np.radians(per_image(rows, flip_angles, "flip_angles", distinct=2)),
        per_image(rows, tr, "tr"),
    )
    model = _despot2.model(flips.tolist(), trs.tolist(), [math.radians(phase_increment)] * len(rows))
    return apply(model, rows, [b1, t1], mask, _T2_MAPS)


def despot2_fm(
    signals: ArrayLike,
    flip_angles: ArrayLike,
    phase_increments: ArrayLike,
    tr: float,
    t1: ArrayLike,
    *,
    b1: ArrayLike = 1.0,
    mask: _Mask = None,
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
    return apply(model, rows, [b1, t1], mask, _T2_MAPS + ("B0map",) * (not ambiguous))


def irt1(signals: ArrayLike, inversion_times: ArrayLike, *, signed: bool = False, mask: _Mask = None) -> Maps:
    """T1 from magnitudes, from complex data, or from real data that keep their sign."""
    data = "complex" if np.iscomplexobj(signals) else "signed" if signed else "magnitude"
    rows, times = sorted_by(
        images(signals, keep_complex=True),
        inversion_times,
        "inversion_times",
        4 if data == "magnitude" else 3,
    )
    if data == "complex":
        rows = [row.real for row in rows] + [row.imag for row in rows]
    return apply(_irt1.model(times, data), rows, [], mask, ("T1map", "R1map"))


def mp2rage(
    signals: ArrayLike,
    inversion_times: Sequence[float],
    flip_angles: Sequence[float],
    tr: ArrayLike,
    preparation_tr: float,
    shots: ArrayLike,
    *,
    b1: ArrayLike = 1.0,
    efficiency: float = 0.96,
    mask: _Mask = None,
) -> Maps:
    """T1 from the two inversions, complex or signed; or from UNIT1 (-0.5 to 0.5) on a last axis of length 1.

    `shots` counts the pulses of a block before and after the centre of k-space, or is their sum.
    """
    timing, rows = (
        block_timing(inversion_times, flip_angles, tr, preparation_tr, shots),
        images(signals, keep_complex=True),
    )
    model = _mp2rage.model(timing, efficiency)
    if len(rows) == 1:
        if np.nanmax(np.abs(rows[0]), initial=0) > 0.51:
            raise ValueError("UNIT1 must run from -0.5 to 0.5")
        sizes = split_uniform(rows[0], np.ones_like(rows[0]), np.zeros(rows[0].shape, bool))
        return apply(model, [*sizes, np.where(rows[0] < 0, np.pi, 0)], [b1], mask, _T1_MAPS[:2])
    return apply(model, _polar_pair(rows), [b1], mask, _T1_MAPS)


def mp2rage_me(
    signals: ArrayLike,
    inversion_times: Sequence[float],
    flip_angles: Sequence[float],
    tr: ArrayLike,
    preparation_tr: float,
    shots: ArrayLike,
    echo_times: ArrayLike,
    *,
    b1: ArrayLike = 1.0,
    efficiency: float = 0.96,
    mask: _Mask = None,
) -> Maps:
    """T1 and R2* from the first inversion, at the first echo time, followed by the echoes of the second."""
    timing, rows = (
        block_timing(inversion_times, flip_angles, tr, preparation_tr, shots),
        images(signals, 3, keep_complex=True),
    )
    echoes, times = sorted_by(rows[1:], echo_times, "echo_times", 2)
    model = _mp2rage.model(timing, efficiency, echo_times=times, first_echo_time=times[0])
    rows = [*_polar_pair([rows[0], echoes[0]]), *map(np.abs, echoes[1:])]
    return apply(model, rows, [b1], mask, _T1_MAPS + _DECAY_MAPS)


def _polar_pair(rows: Sequence[np.ndarray]) -> list[np.ndarray]:
    if len(rows) != 2:
        raise ValueError(f"the last axis must hold two blocks, not {len(rows)}")
    return [np.abs(rows[0]), np.abs(rows[1]), np.angle(rows[0]) - np.angle(rows[1])]


def mtr(off: ArrayLike, on: ArrayLike, *, mask: _Mask = None) -> Maps:
    """The MT ratio of two images."""
    return apply(_mtr.model(), [off, on], [], mask, ("MTRmap",))


def _contrasts(
    signals: ArrayLike,
    flip_angles: ArrayLike,
    tr: ArrayLike,
    b1: ArrayLike,
    mask: _Mask,
    names: Sequence[str],
) -> Maps:
    rows = images(signals, least=3, most=3)
    flips, trs = (
        np.radians(per_image(rows, flip_angles, "flip_angles")).tolist(),
        per_image(rows, tr, "tr").tolist(),
    )
    model = _mpm.model(_mpm.CONTRASTS, flips, trs, [1] * 3, [0.0] * 3, amplitude=names[-1])
    return apply(model, rows, [b1, 1, 1, 1], mask, names)


def mts(
    signals: ArrayLike, flip_angles: ArrayLike, tr: ArrayLike, *, b1: ArrayLike = 1.0, mask: _Mask = None
) -> Maps:
    """MTsat and T1 from PDw, T1w and MTw, in that order."""
    return _contrasts(signals, flip_angles, tr, b1, mask, ("MTsat", *_T1_MAPS))


def mpm(
    signals: ArrayLike, flip_angles: ArrayLike, tr: ArrayLike, *, b1: ArrayLike = 1.0, mask: _Mask = None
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
    mask: _Mask = None,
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
    return apply(model, rows, [b1, 1, 1, 1], mask, ("MTsat", "R1map", "PDmap", "R2starmap"))


def megre(signals: ArrayLike, echo_times: ArrayLike, *, mask: _Mask = None) -> Maps:
    """T2* from gradient echoes."""
    rows, times = sorted_by(images(signals), echo_times, "echo_times", 2)
    return apply(
        _decay.model(times, "T2starmap", "R2starmap"), rows, [], mask, ("T2starmap", "R2starmap", "S0map")
    )


def mese(
    signals: ArrayLike,
    echo_times: ArrayLike,
    *,
    model: str = "epg",
    t1: float | None = None,
    mask: _Mask = None,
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
    return apply(chosen, rows, [], mask, chosen.outputs)


def mwf(signals: ArrayLike, echo_times: ArrayLike, *, mask: _Mask = None, **settings: Any) -> Maps:
    """The myelin water fraction. `settings` are those of the MWF method; `spectrum=True` adds
    "T2spectrum".
    """
    rows, times = sorted_by(images(signals), echo_times, "echo_times", _mwf.FEWEST_ECHOES)
    model = _mwf.model(*echo_train(times), resolve_settings({"MWF": settings})["MWF"])
    maps = apply(model, rows, [], mask, model.outputs)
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


def t1rho(signals: ArrayLike, spin_lock_times: ArrayLike, *, mask: _Mask = None) -> Maps:
    """T1rho from a spin-lock series."""
    rows, times = sorted_by(images(signals), spin_lock_times, "spin_lock_times", 2, positive=False)
    return apply(_decay.model(times, "T1rho", "R1rho"), rows, [], mask, ("T1rho", "S0map"))


def tb1dam(signals: ArrayLike, flip_angles: ArrayLike, *, mask: _Mask = None) -> Maps:
    """B1+ in percent from fully relaxed images."""
    rows, degrees = sorted_by(images(signals), flip_angles, "flip_angles", 2)
    return apply(_tb1dam.model(np.radians(degrees).tolist()), rows, [], mask, ("TB1map",))


def tb1afi(signals: ArrayLike, flip_angle: float, trs: ArrayLike, *, mask: _Mask = None) -> Maps:
    """B1+ in percent from the two images of actual flip angle imaging."""
    rows, times = sorted_by(images(signals, most=2), trs, "trs", 2)
    return apply(_tb1afi.model(math.radians(flip_angle), times), rows, [], mask, ("TB1map",))


def tb1epi(
    spin_echoes: ArrayLike,
    stimulated_echoes: ArrayLike,
    flip_angles: ArrayLike,
    mixing_time: float,
    *,
    t1: float = 1.192,
    mask: _Mask = None,
) -> Maps:
    """B1+ in percent from pairs of spin and stimulated echoes."""
    rows = images(spin_echoes)
    flips = np.radians(per_image(rows, flip_angles, "flip_angles", distinct=2)).tolist()
    rows += images(stimulated_echoes, len(rows), len(rows))
    return apply(_tb1epi.model(flips, mixing_time, t1), rows, [], mask, ("TB1map",))


def tb1tfl(angle_map: ArrayLike, flip_angle: float, *, mask: _Mask = None) -> Maps:
    """B1+ in percent from Siemens' tfl_b1_map. `flip_angle` is that of the preparation pulse."""
    return apply(_tb1_vendor.model("TB1TFL", math.radians(flip_angle)), [angle_map], [], mask, ("TB1map",))


def tb1rfm(angle_map: ArrayLike, flip_angle: float, *, mask: _Mask = None) -> Maps:
    """B1+ in percent from Siemens' rf_map."""
    return apply(_tb1_vendor.model("TB1RFM", math.radians(flip_angle)), [angle_map], [], mask, ("TB1map",))


def tb1srge(
    signals: ArrayLike,
    delays: Sequence[float],
    flip_angles: Sequence[float],
    tr: ArrayLike,
    preparation_tr: float,
    shots: ArrayLike,
    *,
    t1: ArrayLike = 1.5,
    mask: _Mask = None,
) -> Maps:
    """B1+ in percent from the two blocks of SA2RAGE, complex or signed."""
    model = _tb1srge.model(block_timing(delays, flip_angles, tr, preparation_tr, shots))
    return apply(model, _polar_pair(images(signals, keep_complex=True)), [t1], mask, ("TB1map",))


def rb1cor(head: ArrayLike, body: ArrayLike, *, mask: _Mask = None) -> Maps:
    """The head coil's image in percent of the body coil's."""
    return apply(_rb1cor.model(), [body, head], [], mask, ("RB1map",))


def b0(signals: ArrayLike, echo_times: ArrayLike, *, mask: _Mask = None) -> Maps:
    """The field in Hz ("fieldmap") from complex echoes, unwrapped over up to three axes of space."""
    if not np.iscomplexobj(signals):
        raise ValueError("a field map needs complex signals")
    rows, times = sorted_by(images(signals, keep_complex=True), echo_times, "echo_times", 2)
    phases = [np.angle(row) for row in rows]
    inside = (rows[0] != 0) & np.asarray(True if mask is None else mask, bool)
    order = _b0.echo_order(times, _b0.is_bipolar([row * inside for row in rows[:3]], times))
    advance = unwrap(phases[order[1]] - phases[order[0]], inside)
    columns = [*(np.abs(rows[echo]) for echo in order), *(phases[echo] for echo in order), advance]
    return apply(_b0.model([times[echo] for echo in order]), columns, [], mask, ("fieldmap",))
