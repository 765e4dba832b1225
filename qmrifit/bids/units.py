"""Times that were written in milliseconds where BIDS asks for seconds."""

from collections.abc import Mapping, Sequence
from typing import Any

# (the least that is plausible, the most that is possible), in seconds.
Range = tuple[float, float]
EXCITATION_TR: Range = (0.001, 2.0)
RECOVERY_TR: Range = (0.001, 30.0)
READOUT_TR: Range = (0.001, 0.5)
PREPARATION_TR: Range = (0.1, 60.0)
GRADIENT_ECHO_TIME: Range = (0.00002, 0.5)
SPIN_ECHO_TIME: Range = (0.001, 4.0)
INVERSION_TIME: Range = (0.005, 30.0)
MIXING_TIME: Range = (0.0001, 0.9)
SPIN_LOCK_TIME: Range = (0.0001, 4.0)


def in_seconds(values: Sequence[float], limits: Range) -> list[float] | None:
    """The values in seconds, or None if they are possible in neither unit.

    What is possible in seconds is in seconds. One impossible value puts the whole series in
    milliseconds, except those of its values that would then be implausibly short.
    """
    least, most = limits
    if any(value < 0 or value > 1000 * most for value in values):
        return None
    if all(value <= most for value in values):
        return list(values)
    return [
        float(f"{value / 1000:.12g}") if value > most or value >= 1000 * least else value for value in values
    ]


def inherited_in_seconds(fields: Mapping[str, Any], suffix: str) -> dict[str, Any]:
    """The same rule for times that no fit reads, but that maps inherit."""
    short = suffix in ("MTR", "MEGRE")
    limits = {"EchoTime": SPIN_ECHO_TIME if suffix in ("MESE", "dwi") else GRADIENT_ECHO_TIME}
    limits |= dict.fromkeys(("RepetitionTime", "RepetitionTimeExcitation"), (0.001, 10.0 if short else 60.0))
    limits |= {"RepetitionTimePreparation": PREPARATION_TR, "InversionTime": (0.005, 60.0)}
    converted = {key: in_seconds([fields[key]], limits[key]) for key in limits if key in fields}
    return {
        key: (converted.get(key) or [value])[0] for key, value in fields.items() if converted.get(key, True)
    }
