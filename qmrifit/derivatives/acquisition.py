"""The acquisition parameters that a map inherits."""

from typing import Any

from qmrifit.bids.fields import TYPED
from qmrifit.bids.inheritance import identifies, is_acquisition_field
from qmrifit.toolkit.job import Input, Job

# The schema admits arrays of the first; the qMRI appendix asks for arrays of the others too.
_SCHEMA_ARRAYS = ("FlipAngle", "EchoTime", "SpinLockTime")
APPENDIX_ARRAYS = (
    "InversionTime",
    "RepetitionTimeExcitation",
    "MTState",
    "SpoilingRFPhaseIncrement",
    "MixingTime",
)


def _own_images(job: Job) -> list[Input]:
    own = [item for item in job.inputs if not item.role.startswith("companion")]
    return sorted(own, key=lambda item: (job.files.index(item.path), item.volume))


def inherited(job: Job, strict: bool) -> dict[str, Any]:
    """What a sidecar inherits: `acquisition`, and every other parameter that the images agree on."""
    stated: dict[str, list[Any]] = {}
    for item in _own_images(job):
        for key, value in item.metadata.items():
            if key not in TYPED and is_acquisition_field(key) and not identifies(value):
                stated.setdefault(key, []).append(value)
    constant = {key: values[0] for key, values in stated.items() if values.count(values[0]) == len(values)}
    return constant | acquisition(job, strict)


def acquisition(job: Job, strict: bool) -> dict[str, Any]:
    """The known parameters: shared ones as they are, varying ones as arrays in the order of BasedOn."""
    own = _own_images(job)
    fields: dict[str, Any] = {}
    varying = {}
    for key in TYPED:
        values = [item.metadata.get(key) for item in own]
        while values and values[-1] is None:
            values.pop()
        stated = [value for value in values if value is not None]
        if not stated:
            continue
        if all(value == stated[0] for value in stated):
            fields[key] = stated[0]
        elif None not in values and (key in _SCHEMA_ARRAYS or (key in APPENDIX_ARRAYS and not strict)):
            fields[key] = values
        else:
            varying[key] = values
    return fields | ({"VaryingParameters": varying} if varying else {})
