"""The Placement jobs: under --register, where each other collection lies against the anatomy."""

from collections.abc import Sequence
from dataclasses import replace
from posixpath import basename

from qmrifit.methods.brain import needs as brain_needs
from qmrifit.methods.brain.following import method_label
from qmrifit.notes import Notes
from qmrifit.toolkit.job import Input, Job, Output, Source
from qmrifit.toolkit.scans import anatomy
from qmrifit.toolkit.session import Session


def plan(session: Session, jobs: Sequence[Job]) -> list[Job]:
    if not session.options.register or (brain := brain_needs.brain_job(session)) is None:
        return []
    reference = brain_needs.raw_job(brain)
    planned = []
    # Methods that share a collection share its grid, and so its placement.
    placed = set(reference.files)
    for job in jobs:
        if job.follows or job.files[0] in placed or not anatomy(job):
            continue
        placed.update(job.files)
        label = method_label(job)
        ends = {"from": label, "to": "anat", "mode": "image"}
        output = Output(f"transform:{label}", "xfm", "n/a", job.outputs[0].datatype, estimated=False)
        planned.append(
            Job(
                "Placement",
                {**job.entities, "from": label},
                f"--register aligns {basename(job.files[0])} with the anatomy that was segmented.",
                (*_as_scan(reference, "anat"), *_as_scan(job, label)),
                (replace(output, kind="transform", extension=".txt", entities=ends),),
                None,
                {},
                {"brain:mask": Source(job=brain, key="mask")},
                Notes(),
                {},
                dependent=True,
                prepares_images=False,
            )
        )
        brain_needs.offer(session, planned[-1])
    return planned


def _as_scan(job: Job, label: str) -> list[Input]:
    """The images that show where a job's grid lies, as one scan of another job."""
    images = anatomy(job)
    real, imaginary = ([item for item in job.inputs if item.part == part] for part in ("real", "imag"))
    partners = [partner for item, partner in zip(real, imaginary) if item in images]
    return [replace(item, role="", scan=label, metadata={}) for item in (*partners, *images)]
