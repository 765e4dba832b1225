"""The PD jobs: an amplitude freed of the receive field, as calibrated PD and as MTV."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from qmrifit.frozen import frozen
from qmrifit.images.volume import Formula, Stored, Volume
from qmrifit.methods.brain import PD, following
from qmrifit.methods.brain import needs as brain_needs
from qmrifit.methods.brain.fields import (
    Fractions,
    TooLittleTissue,
    smooth_field,
    tissue_volume,
    water_amplitude,
)
from qmrifit.methods.brain.image import Image, itk_threads
from qmrifit.methods.mt.proton_density import calibrate_by
from qmrifit.toolkit.job import Job, Output, Source
from qmrifit.toolkit.naming import with_companions
from qmrifit.toolkit.session import Session
from qmrifit.toolkit.tissues import read_tissue
from qmrifit.toolkit.workspace import Maps, Workspace

_OUTPUTS = (
    Output(
        "PDmap",
        "PDmap",
        "percent",
        description="Proton density. The receive field is known only in the brain.",
    ),
    Output("MTVmap", "MTVmap", "1", description="Macromolecular tissue volume: 1 less the water fraction."),
)
# Published values of healthy white matter lie near 0.3.
_USUAL_WHITE_MTV = (0.2, 0.4)


@frozen
class Protocol:
    # Whether PDmap is a map of the leader's method, which has to be written even without tissues.
    is_promised: bool
    is_multi_echo: bool
    history: str


def plan(session: Session, jobs: Sequence[Job]) -> list[Job]:
    planned = []
    for leader in following.spoiled_jobs(jobs):
        keys = following.keys_of(leader)
        amplitude = "PDmap" if "PDmap" in keys else "M0map"
        protocol = Protocol(amplitude == "PDmap", "R2starmap" in keys, following.history(leader))
        tissues = brain_needs.plan(session, leader.files, *brain_needs.TISSUES, optional=protocol.is_promised)
        if not tissues and not protocol.is_promised:
            continue
        needs = {"amplitude": Source(job=leader, key=amplitude), "status": Source(job=leader, key="status")}
        if f"{amplitude}:stderr" in keys:
            needs["stderr"] = Source(job=leader, key=f"{amplitude}:stderr", optional=True)
        needs |= tissues | {role: source for role, source in leader.needs.items() if role == "WM"}
        outputs = with_companions(_OUTPUTS if tissues else _OUTPUTS[:1], "stderr" in needs, False)
        entities = following.entities_beside(leader, session)
        reason = f"The amplitude of {leader.method}, with the session's tissues."
        planned.append(following.follower("PD", entities, reason, outputs, needs, protocol, session))
    return planned


def fit(workspace: Workspace[Protocol]) -> Maps:
    roles = {"PDmap": "amplitude", "PDmap:stderr": "stderr"}
    roles = {key: role for key, role in roles.items() if role in workspace.job.needs}
    maps = {key: workspace.inputs.native(workspace.job.needs[role].input) for key, role in roles.items()}
    amplitude = Image.of(maps["PDmap"])
    status = following.status_map(workspace, amplitude.values > 0)
    try:
        if (tissues := following.fractions(workspace)) is None:
            raise TooLittleTissue("the session has no tissues")
        with itk_threads(workspace.threads.count):
            field = Stored.of(workspace.grid, smooth_field(amplitude, tissues, workspace.settings["order"]))
    except TooLittleTissue as error:
        if not workspace.protocol.is_promised:
            workspace.notes.warn(f"There is no PDmap or MTVmap, because {error}.")
            return {}
        workspace.notes.warn(f"PDmap keeps the receive field and there is no MTVmap, because {error}.")
        for key, role in roles.items():
            following.inherit(workspace, key, following.read_sidecar(workspace, role))
        return {**maps, "status": status}

    workspace.notes.corrected(
        "The receive field was estimated from grey and white matter, and removed from PD."
    )
    if not workspace.protocol.is_multi_echo:
        workspace.notes.assume(
            "With one echo, PD and MTV keep its T2* decay, which is taken to be negligible."
        )
    maps = {key: Formula(np.divide, volume, field) for key, volume in maps.items()}
    maps |= _tissue_volume(workspace, maps, tissues)
    if "WM" in workspace.job.needs:
        role, white = "WM", read_tissue(workspace, "WM")
    else:
        role, white = "brain:WM", Stored.of(workspace.grid, tissues.white)
    maps = calibrate_by(workspace, maps, role, white, "look for noise or motion")
    inherited = _inherited(workspace)
    for key in maps:
        following.inherit(workspace, key, inherited)
    return {**maps, "status": status}


def _tissue_volume(workspace: Workspace[Protocol], maps: Maps, tissues: Fractions) -> Maps:
    amplitude = Image.of(maps["PDmap"])
    try:
        water, count = water_amplitude(amplitude, tissues)
    except TooLittleTissue as error:
        workspace.notes.warn(f"There is no MTVmap, because {error}.")
        return {}
    values = tissue_volume(amplitude.values, water, tissues.brain)
    white = float(np.median(values[(tissues.white > 0.5) & (values != 0)]))
    if not _USUAL_WHITE_MTV[0] < white < _USUAL_WHITE_MTV[1]:
        workspace.notes.warn(
            f"MTV is {white:.2f} in white matter, where about 0.3 is usual. The amplitude of CSF, which "
            "sets its scale, may be biased by flow or incomplete spoiling."
        )
    volume = Stored.of(workspace.grid, values)
    found: dict[str, Volume] = {"MTVmap": volume}
    if "PDmap:stderr" in maps:
        found["MTVmap:stderr"] = Formula(
            lambda own, error: (own != 0) * error / water, volume, maps["PDmap:stderr"]
        )
    how = f"The water fraction is the amplitude over its median in {count} voxels of ventricular CSF."
    workspace.map_fields |= {key: {"Calibration": how, "SkullStripped": True} for key in found}
    return found


def _inherited(workspace: Workspace[Protocol]) -> dict[str, Any]:
    """The maps remain those of the leader's method, with a further step."""
    fields = following.read_sidecar(workspace, "amplitude")
    fields = following.without(fields, lambda key: key.startswith(("Description", "Units", "Calibration")))
    references = dict.fromkeys([*fields["EstimationReference"].split("; "), *PD.references])
    return fields | {
        "EstimationAlgorithm": f"{fields['EstimationAlgorithm']}; {PD.algorithm}",
        "EstimationReference": "; ".join(references),
        "EstimationSettings": fields["EstimationSettings"] | dict(workspace.settings),
    }
