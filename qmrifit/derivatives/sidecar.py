"""The sidecar of a map: its provenance, and the acquisition parameters that it inherits."""

import platform
from collections.abc import Mapping
from typing import Any

from qmrifit.bids.dataset import RAW
from qmrifit.bids.fields import INHERITED
from qmrifit.methods.registry import METHODS
from qmrifit.planning.job import Input, Job, Output
from qmrifit.running.workspace import Workspace
from qmrifit.version import __version__

SIDECAR_FORMAT = 1
# The schema admits arrays of the first; the qMRI appendix asks for arrays of the others too.
_SCHEMA_ARRAYS = ("FlipAngle", "EchoTime", "SpinLockTime")
_APPENDIX_ARRAYS = (
    "InversionTime",
    "RepetitionTimeExcitation",
    "MTState",
    "SpoilingRFPhaseIncrement",
    "MixingTime",
)
_CORRECTING = ("TB1map", "RB1map", "fieldmap")
_KINDS = {
    "stderr": "Standard error of the {suffix}, from the noise of the images.",
    "rmse": "Root mean square of the fit's residuals, in the units of the images.",
    "status": "Why each voxel has, or lacks, an estimate. The TSV file names the codes.",
}


def based_on(job: Job) -> list[str]:
    """Every raw file behind the job, its own first, relative to the subject's folder."""
    raw = (item.path for step in job.ancestry() for item in step.direct_inputs if item.dataset == RAW)
    return list(dict.fromkeys(path.partition("/")[2] for path in raw))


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


def shared_fields(workspace: Workspace, checksums: Mapping[str, str]) -> dict[str, Any]:
    """What the sidecars of all of a job's maps say."""
    job, notes, method = workspace.job, workspace.notes, METHODS[workspace.job.method]
    upstream = [f"{step.method}: {text}" for step in list(job.ancestry())[1:] for text in step.notes.warnings]
    return {
        "BasedOn": based_on(job),
        "Sources": [item.uri for item in job.direct_inputs],
        "SkullStripped": "mask" in job.needs,
        "EstimationMethod": job.method,
        "EstimationAlgorithm": method.algorithm,
        "EstimationReference": "; ".join(method.references),
        "EstimationSoftwareName": "qmrifit",
        "EstimationSoftwareVer": __version__,
        "EstimationSoftwareLang": f"Python {platform.python_version()}",
        "EstimationSoftwareEnv": f"{platform.system()} {platform.release()} {platform.machine()}",
        "EstimationSettings": dict(job.settings),
        **acquisition(job, workspace.options.strict_schema),
        **workspace.fields,
        "Corrections": notes.corrections,
        "Overrides": dict(job.overrides),
        "Assumptions": notes.assumptions,
        "Warnings": list(dict.fromkeys(notes.warnings + upstream)),
        "SourcesSHA256": dict(checksums),
        "SidecarFormat": SIDECAR_FORMAT,
    }


def sidecar(job: Job, output: Output, shared: Mapping[str, Any], own: Mapping[str, Any]) -> dict[str, Any]:
    description = _KINDS.get(output.kind, output.description).replace("{suffix}", output.suffix)
    lead: dict[str, Any] = {"Description": description} if description else {}
    lead["Units"] = output.units
    # Without it, a map that is passed on with --derivatives would correct other scans than it does here.
    if job.intended_for and output.suffix in _CORRECTING and output.kind == "map":
        lead["IntendedFor"] = [Input(RAW, path).uri for path in job.intended_for]
    return lead | dict(shared) | dict(own)
