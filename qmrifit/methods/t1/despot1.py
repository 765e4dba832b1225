"""DESPOT1: T1 from spoiled gradient echoes at several flip angles.

    S = M0 sin(B1 a) (1 - E1) / (1 - E1 cos(B1 a)) exp(-TE R2*),    E1 = exp(-TR / T1)

`plan` reads the flip angle a, TR and TE from the sidecars, `fit` solves for T1 and M0 in each voxel (the
solver is in spgr_kernel.py), and `DESPOT1` at the end lists the fields that it needs and the maps it writes.
With one echo, the last factor is part of M0.
"""

import math
from collections.abc import Sequence

import numpy as np

from qmrifit.bids.collection import Collection, listed
from qmrifit.bids.fields import as_boolean
from qmrifit.bids.grouping import Naming
from qmrifit.engine.voxels import evaluate
from qmrifit.frozen import frozen
from qmrifit.methods.common.b1_correction import transmit_ratio
from qmrifit.methods.common.vfa import spoiled_series
from qmrifit.methods.t1 import spoiling
from qmrifit.methods.t1.spgr_kernel import SPGR, model
from qmrifit.toolkit.b1_choice import choose_b1
from qmrifit.toolkit.declaration import NOISE, RICIAN, Method, Stage, anatomical
from qmrifit.toolkit.job import Job
from qmrifit.toolkit.quality import Axis
from qmrifit.toolkit.series import echo_groups, edges, pair_parts, per_group
from qmrifit.toolkit.session import Session
from qmrifit.toolkit.workspace import Maps, Workspace


@frozen
class Protocol:
    # For each scan: its flip angle in radians, its TR and its number of echoes.
    flips: Sequence[float]
    trs: Sequence[float]
    echo_counts: Sequence[int]
    # For each image, scan after scan; 0 where no scan has a second echo.
    echo_times: Sequence[float]
    spoiling: spoiling.Spoiling | None


def plan(collection: Collection, session: Session) -> list[Job]:
    series = pair_parts(collection)
    images = series.collection
    for member in images.members:
        if (
            member.text("PulseSequenceType") != "SPGR"
            and as_boolean(member.metadata.get("SpoilingState")) is False
        ):
            raise images.refuse(
                "SpoilingState is false, but nothing says that the sequence is balanced. "
                f"{images.cure('PulseSequenceType', 'SSFP')}",
                member,
            )
    echo_times, sizes = echo_groups(images, list(zip(images.flip_angles(), images.excitation_trs())))
    flips, trs = (per_group(images.numbers(key), sizes) for key in ("FlipAngle", "RepetitionTimeExcitation"))
    if len({round(flip**2 / tr, 6) for flip, tr in zip(flips, trs)}) < 2:
        images.varying("FlipAngle", flips, 2)
        raise images.refuse(
            f"FlipAngle {listed(flips)} at TR {listed(trs)} s all have one T1 weighting. Correct them."
        )
    multi_echo = max(sizes) > 1
    protocol = Protocol(
        flips=[math.radians(flip) for flip in flips],
        trs=trs,
        echo_counts=sizes,
        echo_times=echo_times,
        spoiling=spoiling.plan_spoiling(images, session.settings["DESPOT1"]),
    )
    reason = f"VFA, spoiled, at {listed(flips)} degrees" + (
        f" with up to {max(sizes)} echoes." if multi_echo else "."
    )
    inputs = series.inputs(
        scan=lambda member: (
            f"flip{member.metadata['FlipAngle']:g}tr{member.metadata['RepetitionTimeExcitation']:g}"
        )
    )
    outputs = anatomical("T1map", "R1map", "M0map", *(("R2starmap", "T2starmap") if multi_echo else ()))
    needs = {"B1": choose_b1(images, session)}
    has_residuals = sum(sizes) > (3 if multi_echo else 2)
    return [session.job("DESPOT1", images, reason, inputs, outputs, protocol, needs, has_residuals)]


def fit(workspace: Workspace[Protocol]) -> Maps:
    protocol, signals = workspace.protocol, workspace.magnitudes()
    flips, trs, counts = protocol.flips, protocol.trs, protocol.echo_counts
    first_echoes = [signals[start] for start in edges(counts)[:-1]]
    workspace.set_mask(first_echoes)

    def apparent_t1(simulated: np.ndarray, b1: np.ndarray) -> np.ndarray:
        return evaluate(model(flips, trs), simulated, {"b1": b1})["T1map"]

    correction = spoiling.correction_for(workspace, protocol.spoiling, flips, trs, apparent_t1)
    degrees = np.repeat(np.degrees(flips), counts).round(6).tolist()
    axis = Axis("Flip angle (°)", degrees)
    if max(counts) > 1:
        axis = Axis("Echo time (s)", protocol.echo_times, [f"{angle:g}°" for angle in degrees])
    voxel_model = model(flips, trs, counts, protocol.echo_times, correction)
    return workspace.fit(voxel_model, signals, {"b1": transmit_ratio(workspace)}, axis)


DESPOT1 = Method(
    "DESPOT1",
    "Variable flip angle T1 mapping (DESPOT1)",
    takes="a spoiled VFA collection (PulseSequenceType SPGR) at two or more angles. Each image needs "
    "FlipAngle and RepetitionTimeExcitation, and also EchoTime if there are several echoes",
    writes="T1map, R1map and M0map; with several echoes also R2starmap and T2starmap",
    algorithm="nonlinear least squares on the spoiled gradient-echo equation, with one R2* for all angles "
    "where there are several echoes",
    references=("Deoni et al. 2003, doi:10.1002/mrm.10407",),
    fit=fit,
    kernels=(SPGR,),
    settings=(*spoiling.SETTINGS, NOISE, RICIAN),
    limits="An error of 5 % in B1 makes one of 10 % in T1. M0 includes the receive coil's profile and, with "
    "one echo, the T2* decay until that echo. The spoiling correction holds for T1 from 0.5 to 2 s, and "
    "changes only T1 and R1.",
)
STAGE = Stage(
    "VFA",
    (DESPOT1,),
    plan,
    provides=("T1map",),
    also_writes=("R1map", "M0map"),
    select=spoiled_series,
    naming=Naming("flip-1_VFA", varying=("flip", "echo", "rfphase"), listed=("FlipAngle",)),
    may_vary=("FlipAngle", "RepetitionTime", "EchoTime"),
)
