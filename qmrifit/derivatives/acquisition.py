"""The acquisition parameters that a map inherits."""

from typing import Any

from qmrifit.bids.fields import INHERITED
from qmrifit.toolkit.job import Job

# The schema admits arrays of the first; the qMRI appendix asks for arrays of the others too.
_SCHEMA_ARRAYS = ("FlipAngle", "EchoTime", "SpinLockTime")
_APPENDIX_ARRAYS = (
    "InversionTime",
    "RepetitionTimeExcitation",
    "MTState",
    "SpoilingRFPhaseIncrement",
    "MixingTime",
)


def acquisition(job: Job, strict: bool) -> dict[str, Any]:
    """Shared parameters as they are, varying ones as arrays in the order of BasedOn."""
    own = [item for item in job.inputs if not item.role.startswith("companion")]
    own.sort(key=lambda item: (job.files.index(item.path), item.volume))
    fields: dict[str, Any] = {}
    varying = {}
    for key in INHERITED:
        values = [item.metadata.get(key) for item in own]
        while values and values[-1] is None:
            values.pop()
        stated = [value for value in values if value is not None]
        if not stated:
            continue
        if all(value == stated[0] for value in stated):
            fields[key] = stated[0]
        elif None not in values and (key in _SCHEMA_ARRAYS or (key in _APPENDIX_ARRAYS and not strict)):
            fields[key] = values
        else:
            varying[key] = values
    return fields | ({"VaryingParameters": varying} if varying else {})
