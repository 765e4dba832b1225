"""Reads the timing of DESPOT1-HIFI's inversion-prepared images."""

import math

from qmrifit.bids import units
from qmrifit.bids.collection import Collection, Member
from qmrifit.bids.fields import as_number, typed
from qmrifit.frozen import frozen

_CYCLE, _TR = "RepetitionTimePreparation", "RepetitionTimeExcitation"


@frozen
class Prepared:
    """An inversion, a wait, a block of spoiled pulses and a rest, over and over."""

    flip: float
    tr: float
    # From the inversion to the centre of k-space, and to the next inversion.
    inversion_time: float
    cycle: float
    # The block's pulses before and after that centre.
    before: float
    after: float

    @property
    def wait(self) -> float:
        return self.inversion_time - self.before * self.tr

    @property
    def rest(self) -> float:
        return self.cycle - self.inversion_time - self.after * self.tr

    def fault(self) -> str:
        """Why the block does not fit in the cycle; or nothing."""
        if min(self.wait, self.rest) >= -1.001 * self.tr:
            return ""
        return (
            f"NumberShots of [{self.before:g},{self.after:g}], {self.tr:g} s apart, do not fit around an "
            f"InversionTime of {self.inversion_time:g} s in a {_CYCLE} of {self.cycle:g} s."
        )


def _shots(image: Collection, tr: float, inversion_time: float, cycle: float) -> tuple[float, float]:
    member, cure = image.members[0], image.cure("NumberShots", "[BEFORE,AFTER]")
    rule = "It counts the pulses behind each inversion, before and after the centre of k-space."
    shots = typed("NumberShots", member.metadata.get("NumberShots"))
    if isinstance(shots, float) and shots >= 1:
        # A block that starts at the centre is taken only where it fills the rest of the cycle.
        centric = abs(cycle - inversion_time - shots * tr) <= 1.001 * tr
        shots = [0.0, shots] if centric else [shots / 2, shots / 2]
        image.notes.warn(
            f"NumberShots is one number: that {shots[0]:g} pulses come before the centre of k-space and "
            f"{shots[1]:g} after is a guess, which B1 and T1 rest on. {cure}"
        )
    if not isinstance(shots, list) or min(shots) < 0 or sum(shots) < 1:
        seen = member.metadata.get("NumberShots", "missing")
        raise image.refuse(f"NumberShots is {seen}. {rule} {cure}")
    before, after = shots
    return before, after


def read_prepared(images: Collection, member: Member) -> Prepared:
    image, fields = images.view([member]), member.metadata
    # Siemens' RepetitionTime is the cycle. That of Philips and GE is the readout's, some milliseconds.
    stated = as_number(fields.get("RepetitionTime")) or 0.0
    is_cycle = (
        _TR in fields or stated == as_number(fields.get(_CYCLE)) or (_CYCLE not in fields and stated > 0.1)
    )
    if not is_cycle:
        image.fall_back(_TR, "RepetitionTime")
    elif stated > 0.1 and stated != as_number(fields.get(_TR)):
        image.fall_back(_CYCLE, "RepetitionTime")
    if missing := [key for key in (_TR, _CYCLE, "NumberShots") if key not in fields]:
        examples = {_TR: "SECONDS", _CYCLE: "SECONDS", "NumberShots": "[BEFORE,AFTER]"}
        flags = " ".join(f"--set VFA.{key}={examples[key]}" for key in missing)
        raise image.refuse(
            f"{' and '.join(missing)} {'is' if len(missing) == 1 else 'are'} missing. Give "
            f"{'it' if len(missing) == 1 else 'them'} in the sidecar, or pass {flags}."
        )
    (tr,), (cycle,) = image.times(_TR, units.READOUT_TR), image.times(_CYCLE, units.PREPARATION_TR)
    (time,) = image.times("InversionTime", (units.INVERSION_TIME[0], cycle))
    (flip,) = image.flip_angles(most=40)
    prepared = Prepared(math.radians(flip), tr, time, cycle, *_shots(image, tr, time, cycle))
    if cause := prepared.fault():
        raise image.refuse(f"{cause} Check these fields. {image.cure('NumberShots', '[BEFORE,AFTER]')}")
    return prepared
