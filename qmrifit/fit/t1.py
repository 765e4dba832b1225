"""T1 mapping on arrays."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from qmrifit.fit.arguments import DECAY_MAPS, T1_MAPS, Mask, block_timing, polar_pair
from qmrifit.methods.t1 import despot1 as _despot1
from qmrifit.methods.t1 import irt1 as _irt1
from qmrifit.methods.t1 import mp2rage as _mp2rage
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
    data = "complex" if np.iscomplexobj(signals) else "signed" if signed else "magnitude"
    rows, times = sorted_by(
        images(signals, keep_complex=True),
        inversion_times,
        "inversion_times",
        4 if data == "magnitude" else 3,
    )
    if data == "complex":
        rows = [row.real for row in rows] + [row.imag for row in rows]
    return apply(_irt1.model(times, data), rows, {}, mask, ("T1map", "R1map"))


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
