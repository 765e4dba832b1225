"""The quick check for motion between a job's scans, when they are not registered."""

from posixpath import basename
from typing import Any

import numpy as np

from qmrifit.images.resample import resample
from qmrifit.images.stillness import Finding, Judge, Verdict
from qmrifit.images.volume import Formula, Volume
from qmrifit.toolkit.job import Input
from qmrifit.toolkit.scans import anatomy, other_scans
from qmrifit.toolkit.workspace import Workspace


def measure_motion(workspace: Workspace[Any]) -> list[tuple[Input, Finding]]:
    """It only reads the images, so it may run beside the fit."""
    job = workspace.job
    scans = [images[0] for scan in other_scans(job) if (images := anatomy(job, scan))]
    if not scans or not anatomy(job):
        return []
    judge = Judge(_magnitude(workspace, anatomy(job)[0]))
    return [(item, judge.compare(_magnitude(workspace, item))) for item in scans]


def note_motion(workspace: Workspace[Any], findings: list[tuple[Input, Finding]]) -> None:
    """Warns of scans that have moved, and notes those of which that cannot be told."""
    if not findings:
        return
    reference = anatomy(workspace.job)[0]
    target = _name(reference)
    moved = [
        (item, found.slide) for item, found in findings if found.verdict is Verdict.MOVED and found.slide
    ]
    moved.sort(key=lambda pair: -pair[1].voxels)
    lost = [item for item, found in findings if found.verdict is Verdict.LOST]

    warnings = []
    if moved:
        amounts = "; ".join(
            f"{_name(item)} by up to {slide.largest:.1f} mm ({slide.voxels:.1f} voxels: a shift of "
            f"{np.linalg.norm(slide.shift):.1f} mm and a turn of {slide.degrees:.1f}°)"
            for item, slide in moved
        )
        warnings.append(
            f"The scans have moved. Against {target}: {amounts}. "
            "The maps are wrong near edges. Align the scans with --register."
        )
    if lost:
        warnings.append(
            f"The motion check could not match {', '.join(map(_name, lost))} to {target}, although both show "
            "clear edges. The scans may have moved far: check their alignment, or try --register."
        )
    for text in warnings:
        workspace.notes.warn(text)
    _note_unknown(workspace, findings, target)
    workspace.quality["motion"] = {
        "warnings": warnings,
        "reference": _place(reference),
        "scans": [
            *map(_place, lost),
            *(_place(item) | {"shift": slide.shift.round(2).tolist()} for item, slide in moved),
        ],
    }


def _note_unknown(workspace: Workspace[Any], findings: list[tuple[Input, Finding]], target: str) -> None:
    for reason in dict.fromkeys(found.reason for _, found in findings if found.reason):
        names = ", ".join(_name(item) for item, found in findings if found.reason == reason)
        workspace.notes.assume(
            f"Motion could not be judged between {target} and {names}: {reason}. "
            "They are taken to be aligned."
        )


def _magnitude(workspace: Workspace[Any], item: Input) -> Volume:
    inputs, items = workspace.inputs, workspace.job.inputs
    volume = inputs.native(item, "mag")
    real, imaginary = ([each for each in items if each.part == part] for part in ("real", "imag"))
    if item.part == "real" and len(real) == len(imaginary):
        partner = resample(inputs.native(imaginary[real.index(item)]), volume.grid)
        volume = Formula(np.hypot, volume, partner)
    return resample(volume, workspace.grid)


def _name(item: Input) -> str:
    return basename(item.path) + (f" (volume {item.volume + 1})" if item.volumes > 1 else "")


def _place(item: Input) -> dict[str, Any]:
    return {"uri": item.uri, "volume": item.volume}
