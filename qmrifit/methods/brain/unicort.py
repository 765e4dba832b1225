"""The UNICORT jobs: where no B1+ map was acquired, one is estimated from how R1 varies within tissues."""

from collections.abc import Sequence

import numpy as np

from qmrifit.bids.fields import as_number
from qmrifit.frozen import frozen
from qmrifit.images.volume import Formula, Stored
from qmrifit.methods.brain import following
from qmrifit.methods.brain import needs as brain_needs
from qmrifit.methods.brain.fields import TooLittleTissue, transmit_field
from qmrifit.methods.brain.image import Image, itk_threads
from qmrifit.toolkit.job import Job, Output, Source
from qmrifit.toolkit.naming import with_companions
from qmrifit.toolkit.session import Session
from qmrifit.toolkit.workspace import Maps, Workspace

_OUTPUTS = (
    Output("R1map", "R1map", "1/s", desc="UNICORT", description="R1, corrected with an estimated B1+ field."),
    Output(
        "TB1map",
        "TB1map",
        "percent",
        "fmap",
        "UNICORT",
        estimated=False,
        description="The actual flip angle in percent of the nominal: estimated from R1, not measured.",
    ),
)
_HIGH_FIELD_TESLA = 5.0


@frozen
class Protocol:
    history: str


def plan(session: Session, jobs: Sequence[Job]) -> list[Job]:
    planned = []
    for leader in following.spoiled_jobs(jobs):
        tissues = brain_needs.plan(session, leader.files, *brain_needs.TISSUES)
        has_b1 = "B1" in leader.needs or "TB1map" in following.keys_of(leader)
        if has_b1 or not tissues:
            continue
        needs = {"R1": Source(job=leader, key="R1map"), "status": Source(job=leader, key="status")}
        if "R1map:stderr" in following.keys_of(leader):
            needs["stderr"] = Source(job=leader, key="R1map:stderr", optional=True)
        job = following.follower(
            "UNICORT",
            following.entities_beside(leader, session),
            f"{leader.method} has no B1 map, and the session has tissues.",
            with_companions(_OUTPUTS, "stderr" in needs, False),
            needs | tissues,
            Protocol(following.history(leader)),
            session,
        )
        job.notes.assume(
            "UNICORT takes B1+ to average 100 % in the brain, and R1 to be uniform within grey and within "
            "white matter. If that mean is off by 5 %, all R1 is off by 10 %."
        )
        if (as_number(leader.inputs[0].metadata.get("MagneticFieldStrength")) or 0) > _HIGH_FIELD_TESLA:
            job.notes.warn(
                "UNICORT is meant for 3 T. Above 5 T, B1+ varies too much for it: acquire a B1 map."
            )
        planned.append(job)
    return planned


def fit(workspace: Workspace[Protocol]) -> Maps:
    needs, tissues = workspace.job.needs, following.fractions(workspace)
    assert tissues is not None
    roles = {key: role for key, role in (("R1map", "R1"), ("R1map:stderr", "stderr")) if role in needs}
    apparent = {key: workspace.inputs.native(needs[role].input) for key, role in roles.items()}
    r1 = Image.of(apparent["R1map"])
    try:
        with itk_threads(workspace.threads.count):
            b1 = Stored.of(workspace.grid, transmit_field(r1, tissues, workspace.settings["order"]))
    except TooLittleTissue as error:
        workspace.notes.warn(f"R1 is not corrected, because {error}.")
        return {}
    maps: Maps = {key: Formula(lambda own, b: own * b * b, volume, b1) for key, volume in apparent.items()}
    maps["TB1map"] = Formula(lambda own, b: np.where(own > 0, 100 * b, 0), apparent["R1map"], b1)
    workspace.notes.corrected("R1 was multiplied by the square of the B1+ field that UNICORT estimated.")
    fields = following.read_sidecar(workspace, "R1")
    fields = following.without(fields, lambda key: key.startswith(("Description", "Units", "Estimation")))
    fields["Warnings"] = [text for text in fields["Warnings"] if "uncorrected for B1+" not in text]
    for key in maps:
        following.inherit(workspace, key, fields)
    return {**maps, "status": following.status_map(workspace, r1.values > 0)}
