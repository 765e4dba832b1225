"""What MP2RAGE and SA2RAGE share: the timing of two readout blocks after one preparation, and its signals."""

import math
import re
from typing import Any

import numpy as np

from qmrifit.bids import clues, units
from qmrifit.bids.collection import Collection
from qmrifit.bids.fields import as_number, as_text, typed
from qmrifit.frozen import frozen


@frozen
class Block:
    # From the preparation to the centre of k-space.
    inversion_time: float
    # Its pulses: their angle in radians, and the time between them.
    flip: float
    tr: float


@frozen
class Timing:
    # The time between preparations.
    cycle: float
    first: Block
    second: Block
    # The pulses of a block, before and after the centre of k-space.
    before: float
    after: float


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
    times, cycle = read_preparation(images), images.members[0].metadata["RepetitionTimePreparation"]
    blocks = list(
        map(Block, times, map(math.radians, images.flip_angles(most=90)), _readout_trs(images, cycle))
    )
    before, after = _read_shots(images)
    timing = Timing(
        cycle, first=blocks[0], second=blocks[times.index(max(times))], before=before, after=after
    )
    if cause := timing_fault(timing):
        raise images.refuse(f"{cause} Check these fields. {images.cure('NumberShots', '[BEFORE,AFTER]')}")
    return timing


def _readout_trs(images: Collection, cycle: float) -> list[float]:
    key, members = "RepetitionTimeExcitation", images.members
    images.fall_back(key, "EchoSpacing")
    # Siemens' RepetitionTime is the cycle. That of Philips and GE is the readout's, some milliseconds.
    stated = [as_number(member.metadata.get("RepetitionTime")) or 0.0 for member in members]
    may_be_ms = "RepetitionTimePreparation" not in images.overrides
    if all(0 < tr < 0.1 or (may_be_ms and 1 < tr < 30 and abs(tr / cycle - 1) > 0.05) for tr in stated):
        images.fall_back(key, "RepetitionTime")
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
    return images.times(key, units.READOUT_TR)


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
        shots = _split_shots(images, shots)
    if shots is None or min(shots) < 0 or sum(shots) < 2:
        raise images.refuse(
            f"NumberShots is {first['NumberShots']}, which cannot be a readout block. {rule} {cure}"
        )
    return list(shots)


def _split_shots(images: Collection, count: float) -> list[float]:
    """The pulses before and after the centre of k-space, from those of a whole block."""
    fields, cure = images.members[0].metadata, images.cure("NumberShots", "[BEFORE,AFTER]")
    keys = ["SlicePartialFourier", "PartialFourierPE"]
    # A bare PartialFourier is in-plane on Siemens, and so does not shorten the block.
    if clues.find(fields, "slice|slice select", ["PartialFourierDirection"]):
        keys.append("PartialFourier")
    key = next((key for key in keys if key in fields), None)
    if key is None:
        images.notes.warn(
            f"NumberShots is one number, and nothing gives the partial Fourier fraction along the slices: "
            f"{count / 2:g} pulses either side of the centre of k-space are a guess. If it was 6/8, T1 "
            f"can be 5 % off. {images.cure('SlicePartialFourier', 'FRACTION')}"
        )
        return [count / 2, count / 2]
    # Siemens' protocols print eighths.
    eighths = re.fullmatch(r"([4-8]) ?/ ?8", as_text(fields[key]))
    fraction = int(eighths[1]) / 8 if eighths else as_number(fields[key])
    if fraction is None or not 0.5 <= fraction <= 1:
        raise images.refuse(f"{key} is {fields[key]}, not a fraction from 0.5 to 1. {cure}")
    before, after = count * (fraction - 0.5), count / 2
    images.notes.assume(
        f"NumberShots is one number: with a {key} of {fraction:g}, {before:g} pulses come before the centre "
        f"of k-space and {after:g} after."
    )
    return [before, after]


def _delays(timing: Timing) -> tuple[float, float, float]:
    """Before, between and after the blocks."""
    first, second = timing.first, timing.second
    return (
        first.inversion_time - timing.before * first.tr,
        second.inversion_time - first.inversion_time - timing.after * first.tr - timing.before * second.tr,
        timing.cycle - second.inversion_time - timing.after * second.tr,
    )


def timing_fault(timing: Timing) -> str | None:
    """The arithmetic that shows the blocks do not fit the cycle."""
    first, second = timing.first.inversion_time, timing.second.inversion_time
    tr1, tr2, before, after = timing.first.tr, timing.second.tr, timing.before, timing.after
    sums = (
        f"before the first block, {first:g} - {before:g} x {tr1:g}",
        f"between the blocks, {second:g} - {first:g} - {after:g} x {tr1:g} - {before:g} x {tr2:g}",
        f"after the second block, {timing.cycle:g} - {second:g} - {after:g} x {tr2:g}",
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

    def pulses(block: Block, count: float) -> tuple[Any, Any]:
        relaxed = np.exp(-block.tr / t1)
        kept = relaxed * np.maximum(np.cos(b1 * block.flip), 0)
        power = kept**count
        return power, (1 - relaxed) * (1 - power) / (1 - kept)

    def then(*steps: tuple[Any, Any]) -> tuple[Any, Any]:
        gain, offset = 1.0, 0.0
        for p, q in steps:
            gain, offset = p * gain, p * offset + q
        return gain, offset

    first, second, before, after = timing.first, timing.second, timing.before, timing.after
    lead, gap, rest = _delays(timing)
    to_first = then((-efficiency, 0.0), wait(lead), pulses(first, before))
    to_second = then(to_first, pulses(first, after), wait(gap), pulses(second, before))
    gain, offset = then(to_second, pulses(second, after), wait(rest))
    steady = offset / (1 - gain)
    first_signal, second_signal = (
        (p * steady + q) * np.sin(b1 * block.flip)
        for (p, q), block in ((to_first, first), (to_second, second))
    )
    return first_signal, second_signal
