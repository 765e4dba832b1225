"""What MP2RAGE and SA2RAGE share: the timing of two readout blocks after one preparation, and its signals."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from qmrifit.bids import units
from qmrifit.bids.collection import Collection, listed
from qmrifit.bids.fields import typed
from qmrifit.engine.voxels import VoxelModel
from qmrifit.toolkit.declaration import RATE_BOUNDS

Timing = Mapping[str, Any]


def read_preparation(images: Collection) -> list[float]:
    """Cleans the preparation TR, and returns each member's inversion time."""
    key = "RepetitionTimePreparation"
    images.fall_back(key, "RepetitionTime")
    cycle = images.constant(key, images.times(key, units.PREPARATION_TR))
    if cycle < units.PREPARATION_TR[0]:
        raise images.refuse(
            f"{key} is {cycle:g} s, too short for the time between inversions. {images.cure(key)}"
        )
    return images.times("InversionTime", (units.INVERSION_TIME[0], cycle))


def read_timing(images: Collection) -> Timing:
    """The timing of a collection with two inversion times, sorted by them."""
    key, members = "RepetitionTimeExcitation", images.members
    times, cycle = read_preparation(images), members[0].metadata["RepetitionTimePreparation"]
    images.fall_back(key, "EchoSpacing")
    if not images.has(key) and images.has("EchoTime") and len(set(images.numbers("EchoTime"))) == 1:
        for member, echo in zip(members, images.times("EchoTime", units.GRADIENT_ECHO_TIME)):
            member.metadata.setdefault(key, 2 * echo)
        images.notes.warn(
            f"{key} is missing: twice the EchoTime is taken for it, which is only roughly right. "
            f"{images.cure(key)}"
        )
    if images.numbers(key)[0] in (cycle, 1000 * cycle):
        raise images.refuse(
            f"{key} is {cycle:g}, which is the time between inversions, not between pulses. "
            f"{images.cure(key)}"
        )
    trs, flips = images.times(key, units.READOUT_TR), images.flip_angles(most=90)
    blocks = (0, times.index(max(times)))
    timing = {
        "cycle": cycle,
        "inversion_times": [times[i] for i in blocks],
        "flips": [math.radians(flips[i]) for i in blocks],
        "trs": [trs[i] for i in blocks],
        "shots": _read_shots(images),
    }
    if cause := timing_fault(timing):
        raise images.refuse(f"{cause} Check these fields. {images.cure('NumberShots', '[BEFORE,AFTER]')}")
    return timing


def _read_shots(images: Collection) -> list[float]:
    cure = images.cure("NumberShots", "[BEFORE,AFTER]")
    rule = (
        "It counts the pulses of a block before and after the centre of k-space: "
        "SlicesPerSlab x (SlicePartialFourier - 0.5) and SlicesPerSlab / 2, so 176 slices at 6/8 are [44,88]."
    )
    first = images.members[0].metadata
    if "NumberShots" not in first:
        raise images.refuse(f"NumberShots is missing. {rule} {cure}", images.members[0])
    shots = typed("NumberShots", first["NumberShots"])
    if any(
        typed("NumberShots", member.metadata.get("NumberShots", shots)) != shots for member in images.members
    ):
        raise images.refuse(f"NumberShots differs between the images. {cure}")
    if isinstance(shots, float):
        fraction = typed("SlicePartialFourier", first.get("SlicePartialFourier", 1))
        if fraction is None or not 0.5 <= fraction <= 1:
            raise images.refuse(
                f"SlicePartialFourier is {first['SlicePartialFourier']}, not a fraction from 0.5 to 1. {cure}"
            )
        shots = [shots * (fraction - 0.5), shots / 2]
        images.notes.assume(
            f"NumberShots is one number: {listed(shots[:1])} pulses before the centre of k-space and "
            f"{listed(shots[1:])} after."
        )
    if shots is None or min(shots) < 0 or sum(shots) < 2:
        raise images.refuse(
            f"NumberShots is {first['NumberShots']}, which cannot be a readout block. {rule} {cure}"
        )
    return list(shots)


def _delays(timing: Timing) -> tuple[float, float, float]:
    (first, second), (tr1, tr2), (before, after) = timing["inversion_times"], timing["trs"], timing["shots"]
    return (
        first - before * tr1,
        second - first - after * tr1 - before * tr2,
        timing["cycle"] - second - after * tr2,
    )


def timing_fault(timing: Timing) -> str | None:
    """The arithmetic that shows the blocks do not fit the cycle."""
    (first, second), (tr1, tr2), (before, after) = timing["inversion_times"], timing["trs"], timing["shots"]
    sums = (
        f"before the first block, {first:g} - {before:g} x {tr1:g}",
        f"between the blocks, {second:g} - {first:g} - {after:g} x {tr1:g} - {before:g} x {tr2:g}",
        f"after the second block, {timing['cycle']:g} - {second:g} - {after:g} x {tr2:g}",
    )
    for delay, arithmetic in zip(_delays(timing), sums):
        if delay < -max(tr1, tr2):
            return (
                f"NumberShots of [{before:g},{after:g}] do not fit the cycle that InversionTime and the "
                f"repetition times give: the delay {arithmetic}, is {delay:.4g} s."
            )
    return None


def block_signals(
    timing: Timing, t1: np.ndarray, b1: np.ndarray, efficiency: Any
) -> tuple[np.ndarray, np.ndarray]:
    """The steady-state signals at the centres of the blocks. Every step maps Mz to p Mz + q."""

    def wait(time: float) -> tuple[Any, Any]:
        left = np.exp(-max(time, 0) / t1)
        return left, 1 - left

    def pulses(block: int, count: float) -> tuple[Any, Any]:
        relaxed = np.exp(-timing["trs"][block] / t1)
        kept = relaxed * np.maximum(np.cos(b1 * timing["flips"][block]), 0)
        power = kept**count
        return power, (1 - relaxed) * (1 - power) / (1 - kept)

    (before, after), delays = timing["shots"], _delays(timing)
    steps = (
        wait(delays[0]),
        pulses(0, before),
        pulses(0, after),
        wait(delays[1]),
        pulses(1, before),
        pulses(1, after),
        wait(delays[2]),
    )
    maps: list[tuple[Any, Any]] = [(-efficiency, 0.0)]
    for p, q in steps:
        maps.append((p * maps[-1][0], p * maps[-1][1] + q))
    steady = maps[-1][1] / (1 - maps[-1][0])
    first, second = (
        (maps[step][0] * steady + maps[step][1]) * np.sin(b1 * flip)
        for step, flip in zip((2, 5), timing["flips"])
    )
    return first, second


def _main_fall(ratio: np.ndarray) -> tuple[int, int]:
    """The ends of the stretch that falls furthest. Where T1 is near TR, the ratio may ripple before it."""
    breaks = np.flatnonzero((np.diff(ratio) > 1e-7) | (ratio[1:] < -1e3))
    starts, stops = np.r_[0, breaks + 1], np.r_[breaks, ratio.size - 1]
    best = np.argmax(np.arctan(ratio[starts]) - np.arctan(ratio[stops]))
    return int(starts[best]), int(stops[best])


def ratio_model(
    signals: tuple[np.ndarray, np.ndarray],
    rows: np.ndarray,
    log_columns: np.ndarray,
    outputs: tuple[str, ...],
    largest_ratio: float = math.inf,
    echo_times: Sequence[float] = (0.0,),
    first_echo_time: float = 0.0,
) -> VoxelModel:
    """Inverts signals tabulated over a known value (rows) and the unknown (columns), where their
    ratio falls.
    """
    first, second = signals
    ratio = np.where(second > 0, first / np.where(second > 0, second, 1), -1e30)
    axes = (
        rows[0],
        rows[1] - rows[0],
        log_columns[0],
        log_columns[1] - log_columns[0],
        log_columns.size,
        largest_ratio,
        first_echo_time,
    )
    tables = (
        axes,
        ratio,
        [_main_fall(row) for row in ratio],
        np.hypot(first, second),
        echo_times,
        (0, len(echo_times)),
        RATE_BOUNDS,
    )
    # The blocks' phases agree only in theory, so their mismatch is not taken as a measure of noise.
    return VoxelModel("two_block", tables, outputs, parameters=4 + (len(echo_times) > 1), signed=True)


def cartesian(rows: np.ndarray) -> np.ndarray:
    """From magnitudes 1 and 2, their phase difference and any later echoes, to the kernel's signals."""
    signals = np.empty((len(rows) + 1, rows.shape[1]), np.float32)
    np.multiply(rows[0], np.cos(rows[2]), out=signals[0])
    np.multiply(rows[0], np.sin(rows[2]), out=signals[1])
    signals[2], signals[3], signals[4:] = np.where(rows[:2].min(axis=0) < 0, np.nan, rows[1]), 0, rows[3:]
    return signals
