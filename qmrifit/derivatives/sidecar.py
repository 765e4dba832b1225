"""The sidecar of a map: its provenance, and the acquisition parameters that it inherits."""

import platform
from collections.abc import Mapping, Sequence
from typing import Any

from qmrifit.bids.dataset import RAW
from qmrifit.derivatives.acquisition import inherited
from qmrifit.toolkit.declaration import Method
from qmrifit.toolkit.fitted import Fitted
from qmrifit.toolkit.job import Input, Job, Output
from qmrifit.version import __version__

SIDECAR_FORMAT = 1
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


def shared_fields(
    fitted: Fitted, method: Method, checksums: Mapping[str, str], strict_schema: bool, upstream: Sequence[str]
) -> dict[str, Any]:
    """What the sidecars of all of a job's maps say."""
    job, notes = fitted.job, fitted.notes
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
        **inherited(job, strict_schema),
        **fitted.fields,
        "Corrections": notes.corrections,
        "Overrides": dict(job.overrides),
        "Assumptions": notes.assumptions,
        "Warnings": list(dict.fromkeys([*notes.warnings, *upstream])),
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
