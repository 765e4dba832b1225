"""T1 mapping on arrays."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from qmrifit.fit.arguments import DECAY_MAPS, T1_MAPS, Mask, block_timing, polar_pair
from qmrifit.methods.t1 import despot1 as _despot1
from qmrifit.methods.t1 import hifi_kernel
from qmrifit.methods.t1 import irt1 as _irt1
from qmrifit.methods.t1 import look_locker as _look_locker
from qmrifit.methods.t1 import mp2rage as _mp2rage
from qmrifit.methods.t1.hifi_images import Prepared
from qmrifit.methods.t1.mp2rage_images import split_uniform
from qmrifit.toolkit.arrays import Maps, apply, images, per_image, sorted_by


def despot1(
    signals: ArrayLike,
    flip_angles: ArrayLike,
    tr: ArrayLike,
    *,
    b1: ArrayLike = 1.0,
    echo_times: ArrayLike | None = None,
    mask: Mask = None,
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
    return apply(model, [rows[i] for i in order], {"b1": b1}, mask, T1_MAPS + DECAY_MAPS * bool(multi_echo))


def irt1(signals: ArrayLike, inversion_times: ArrayLike, *, signed: bool = False, mask: Mask = None) -> Maps:
    """T1 from magnitudes, from complex data, or from real data that keep their sign."""
    rows, times, data = _recovery(signals, inversion_times, signed)
    return apply(_irt1.model(times, data), rows, {}, mask, ("T1map", "R1map"))


def _recovery(
    signals: ArrayLike, inversion_times: ArrayLike, signed: bool
) -> tuple[list[np.ndarray], list[float], str]:
    data = "complex" if np.iscomplexobj(signals) else "signed" if signed else "magnitude"
    rows, times = sorted_by(
        images(signals, keep_complex=True),
        inversion_times,
        "inversion_times",
        4 if data == "magnitude" else 3,
    )
    if data == "complex":
        rows = [row.real for row in rows] + [row.imag for row in rows]
    return rows, times, data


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
    mask: Mask = None,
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
        return apply(model, [*sizes, np.where(rows[0] < 0, np.pi, 0)], {"row": b1}, mask, T1_MAPS[:2])
    return apply(model, polar_pair(rows), {"row": b1}, mask, T1_MAPS)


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
    mask: Mask = None,
) -> Maps:
    """T1 and R2* from the first inversion, at the first echo time, followed by the echoes of the second."""
    timing, rows = (
        block_timing(inversion_times, flip_angles, tr, preparation_tr, shots),
        images(signals, 3, keep_complex=True),
    )
    echoes, times = sorted_by(rows[1:], echo_times, "echo_times", 2)
    model = _mp2rage.model(timing, efficiency, echo_times=times, first_echo_time=times[0])
    rows = [*polar_pair([rows[0], echoes[0]]), *map(np.abs, echoes[1:])]
    return apply(model, rows, {"row": b1}, mask, T1_MAPS + DECAY_MAPS)


def look_locker(
    signals: ArrayLike,
    inversion_times: ArrayLike,
    *,
    signed: bool = False,
    efficiency: float = 1.0,
    mask: Mask = None,
) -> Maps:
    """T1 from a Look-Locker or MOLLI train, and the uncorrected "apparent_T1map". Data as `irt1`'s."""
    rows, times, data = _recovery(signals, inversion_times, signed)
    model = _look_locker.model(times, data, _efficiency(efficiency))
    return apply(model, rows, {}, mask, ("T1map", "R1map", "apparent_T1map"))


def despot1_hifi(
    signals: ArrayLike,
    flip_angles: ArrayLike,
    tr: ArrayLike,
    inversion_times: ArrayLike,
    preparation_tr: ArrayLike,
    shots: ArrayLike,
    *,
    efficiency: float = 1.0,
    b1_guess: ArrayLike = 1.0,
    mask: Mask = None,
) -> Maps:
    """T1, and B1+ in percent, from spoiled gradient echoes. Those without an inversion have an inversion
    time of 0.

    `shots` counts the pulses behind an inversion before and after the centre of k-space, or is their sum.
    Where several values of B1 fit equally well, the one nearest to `b1_guess` is taken.
    """
    rows = images(signals, least=3)
    flips, trs = np.radians(per_image(rows, flip_angles, "flip_angles")), per_image(rows, tr, "tr")
    times = per_image(rows, inversion_times, "inversion_times", positive=False)
    cycles = per_image(rows, preparation_tr, "preparation_tr", positive=False)
    before, after = per_image(range(2), shots, "shots", positive=False) / (1 if np.ndim(shots) else 2)
    plain, inverted = np.flatnonzero(times == 0), np.flatnonzero(times)
    if np.unique(flips[plain]).size < 2 or not inverted.size:
        raise ValueError(
            "DESPOT1-HIFI needs two flip angles with an inversion time of 0, and a prepared image"
        )
    prepared = [Prepared(flips[i], trs[i], times[i], cycles[i], before, after) for i in inverted]
    for cause in filter(None, map(Prepared.fault, prepared)):
        raise ValueError(cause)
    model = hifi_kernel.model(flips[plain].tolist(), trs[plain].tolist(), prepared, _efficiency(efficiency))
    return apply(
        model, [rows[i] for i in (*plain, *inverted)], {"guide": b1_guess}, mask, (*T1_MAPS, "TB1map")
    )


def _efficiency(value: float) -> float:
    if not 0 < value <= 1:
        raise ValueError(f"efficiency is {value}, not a share above 0 and up to 1")
    return value
