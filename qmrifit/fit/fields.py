"""B1 and B0 maps on arrays."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from qmrifit.fit.arguments import Mask, block_timing, polar_pair
from qmrifit.images.unwrapping import unwrap
from qmrifit.methods.fields import b0 as _b0
from qmrifit.methods.fields import rb1cor as _rb1cor
from qmrifit.methods.fields import tb1_vendor as _tb1_vendor
from qmrifit.methods.fields import tb1afi as _tb1afi
from qmrifit.methods.fields import tb1dam as _tb1dam
from qmrifit.methods.fields import tb1dream as _tb1dream
from qmrifit.methods.fields import tb1epi as _tb1epi
from qmrifit.methods.fields import tb1srge as _tb1srge
from qmrifit.toolkit.arrays import Maps, apply, images, per_image, sorted_by


def tb1dam(signals: ArrayLike, flip_angles: ArrayLike, *, mask: Mask = None) -> Maps:
    """B1+ in percent from fully relaxed images."""
    rows, degrees = sorted_by(images(signals), flip_angles, "flip_angles", 2)
    return apply(_tb1dam.model(np.radians(degrees).tolist()), rows, {}, mask, ("TB1map",))


def tb1afi(signals: ArrayLike, flip_angle: float, trs: ArrayLike, *, mask: Mask = None) -> Maps:
    """B1+ in percent from the two images of actual flip angle imaging."""
    rows, times = sorted_by(images(signals, most=2), trs, "trs", 2)
    return apply(_tb1afi.model(math.radians(flip_angle), times), rows, {}, mask, ("TB1map",))


def tb1epi(
    spin_echoes: ArrayLike,
    stimulated_echoes: ArrayLike,
    flip_angles: ArrayLike,
    mixing_time: float,
    *,
    t1: float = 1.192,
    mask: Mask = None,
) -> Maps:
    """B1+ in percent from pairs of spin and stimulated echoes."""
    rows = images(spin_echoes)
    flips = np.radians(per_image(rows, flip_angles, "flip_angles", distinct=2)).tolist()
    rows += images(stimulated_echoes, len(rows), len(rows))
    return apply(_tb1epi.model(flips, mixing_time, t1), rows, {}, mask, ("TB1map",))


def tb1tfl(angle_map: ArrayLike, flip_angle: float, *, mask: Mask = None) -> Maps:
    """B1+ in percent from Siemens' tfl_b1_map. `flip_angle` is that of the preparation pulse."""
    return apply(_tb1_vendor.model("TB1TFL", math.radians(flip_angle)), [angle_map], {}, mask, ("TB1map",))


def tb1rfm(angle_map: ArrayLike, flip_angle: float, *, mask: Mask = None) -> Maps:
    """B1+ in percent from Siemens' rf_map."""
    return apply(_tb1_vendor.model("TB1RFM", math.radians(flip_angle)), [angle_map], {}, mask, ("TB1map",))


def tb1dream(fid: ArrayLike, ste: ArrayLike, flip_angle: float, *, mask: Mask = None) -> Maps:
    """B1+ in percent from DREAM's two images. `flip_angle` is that of the preparation pulses."""
    if not 0 < flip_angle < 90:
        raise ValueError(f"flip_angle is {flip_angle}, not between 0 and 90 degrees")
    return apply(_tb1dream.model(math.radians(flip_angle)), [fid, ste], {}, mask, ("TB1map",))


def tb1srge(
    signals: ArrayLike,
    delays: Sequence[float],
    flip_angles: Sequence[float],
    tr: ArrayLike,
    preparation_tr: float,
    shots: ArrayLike,
    *,
    t1: ArrayLike = 1.5,
    mask: Mask = None,
) -> Maps:
    """B1+ in percent from the two blocks of SA2RAGE, complex or signed."""
    model = _tb1srge.model(block_timing(delays, flip_angles, tr, preparation_tr, shots))
    return apply(model, polar_pair(images(signals, keep_complex=True)), {"row": t1}, mask, ("TB1map",))


def rb1cor(head: ArrayLike, body: ArrayLike, *, mask: Mask = None) -> Maps:
    """The head coil's image in percent of the body coil's."""
    return apply(_rb1cor.model(), [body, head], {}, mask, ("RB1map",))


def b0(signals: ArrayLike, echo_times: ArrayLike, *, mask: Mask = None) -> Maps:
    """The field in Hz ("fieldmap") from complex echoes, unwrapped over up to three axes of space."""
    if not np.iscomplexobj(signals):
        raise ValueError("a field map needs complex signals")
    rows, times = sorted_by(images(signals, keep_complex=True), echo_times, "echo_times", 2)
    phases = [np.angle(row) for row in rows]
    inside = (rows[0] != 0) & np.asarray(True if mask is None else mask, bool)
    order = _b0.echo_order(times, _b0.is_bipolar([row * inside for row in rows[:3]], times))
    advance = unwrap(phases[order[1]] - phases[order[0]], inside)
    columns = [*(np.abs(rows[echo]) for echo in order), *(phases[echo] for echo in order), advance]
    return apply(_b0.model([times[echo] for echo in order]), columns, {}, mask, ("fieldmap",))
