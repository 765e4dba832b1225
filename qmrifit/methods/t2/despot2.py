"""DESPOT2 and DESPOT2-FM: T2 from balanced SSFP, with T1 known.

T1 comes from another method. With one phase increment each voxel is taken to be on resonance, where

    S = M0 sqrt(E2) sin(B1 a) (1 - E1) / (1 - E1 E2 - (E1 - E2) cos(B1 a)),    Ei = exp(-TR / Ti)

With several, the off-resonance is fitted too (ssfp_kernel.py has that equation).
"""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from qmrifit.bids.collection import Collection, listed
from qmrifit.frozen import frozen
from qmrifit.methods.common.b1_correction import transmit_ratio
from qmrifit.methods.common.t1_choice import T1_FROM, choose_t1, read_t1
from qmrifit.methods.common.vfa import balanced_series
from qmrifit.methods.t2.ssfp_kernel import SSFP, is_unsigned, model
from qmrifit.toolkit.b1_choice import choose_b1
from qmrifit.toolkit.declaration import NOISE, Method, Stage, anatomical
from qmrifit.toolkit.job import Job, Output
from qmrifit.toolkit.quality import Axis
from qmrifit.toolkit.series import pair_parts
from qmrifit.toolkit.session import Session
from qmrifit.toolkit.workspace import Maps, Workspace


def ambiguity(flips: Sequence[float], increments: Sequence[float]) -> str:
    """Why several increments leave more than one T2 that fits exactly, and the cure; or nothing."""
    angles = Counter(increment for _, increment in set(zip(flips, increments)))
    if angles.total() < 4:
        return "there are fewer than four different pairs of flip angle and phase increment. Add some."
    if len(angles) == 2 and not is_unsigned(increments):
        return "the two phase increments are not 180 degrees apart. Add a third."
    if len(angles) == 2 and min(angles.values()) < 2:
        return (
            "one of the two phase increments has a single flip angle. Add a second, or leave that image out."
        )
    return ""


@frozen
class Protocol:
    # For each image; the angles are in radians.
    flips: Sequence[float]
    trs: Sequence[float]
    increments: Sequence[float]


def plan(collection: Collection, session: Session) -> list[Job]:
    series, key = pair_parts(collection), "SpoilingRFPhaseIncrement"
    images = series.collection
    images.sort(images.flip_angles(), [angle % 360 for angle in images.numbers(key)], images.excitation_trs())
    flips, trs = images.flip_angles(), images.excitation_trs()
    increments = [angle % 360 for angle in images.numbers(key)]
    if len({member.entity("echo") for member in images.members}) > 1:
        raise images.refuse("SSFP with several echoes is not modelled. Select one with --bids-filter-file.")
    images.varying("FlipAngle", flips, 2)
    radians = [math.radians(angle) for angle in increments]
    method = "DESPOT2-FM" if len(set(increments)) > 1 else "DESPOT2"
    outputs = anatomical("T2map", "R2map", "M0map")
    if method == "DESPOT2":
        if math.cos(radians[0]) > 0.5:
            raise images.refuse(
                f"{key} is {increments[0]:g}, which puts tissue on resonance in the dark band. If the pulses "
                f"alternate in sign, that is 180: {images.cure(key, '180')}"
            )
        images.notes.assume(
            "With one phase increment, every voxel is taken to be on resonance; off it, T2 reads low."
        )
    else:
        images.constant("RepetitionTimeExcitation", trs)
        if cause := ambiguity(flips, radians):
            raise images.refuse(
                f"with {key} of {listed(increments)}, two values of T2 fit equally well: {cause}"
            )
        if len(set(increments)) > 2 and len(set(zip(flips, increments))) < 6:
            images.notes.warn("With so few images, a wrong T2 fits nearly as well at some off-resonances.")
        band = 1 / trs[0]
        if not is_unsigned(radians):
            text = (
                f"Off-resonance, aliased into ±{band / 2:g} Hz. "
                "Its sign follows the vendor's sense of the phase increment."
            )
        else:
            text = (
                f"Unsigned off-resonance, folded into 0 to {band / 2:g} Hz: "
                "increments of 0° and 180° lose its sign. Not a field map."
            )
        if is_unsigned(radians) and abs(math.sin(radians[0])) > 1e-3:
            images.notes.warn(
                f"Increments of {listed(sorted(set(increments)))} leave the off-resonance ambiguous: "
                "it is not written."
            )
        else:
            outputs.append(Output("B0map", "B0map", "Hz", description=text))
    needs = choose_t1(images, session, method)
    needs = {"B1": choose_b1(images, session), **needs}
    protocol = Protocol([math.radians(flip) for flip in flips], trs, increments=radians)
    reason = f"VFA, balanced, with phase increments of {listed(sorted(set(increments)))} degrees."
    inputs = series.inputs(
        scan=lambda member: f"flip{member.metadata['FlipAngle']:g}inc{member.metadata[key]:g}"
    )
    return [session.job(method, images, reason, inputs, outputs, protocol, needs, len(flips) > 2)]


def fit(workspace: Workspace[Protocol]) -> Maps:
    signals, protocol = workspace.magnitudes(), workspace.protocol
    workspace.set_mask(signals)
    t1, error = read_t1(workspace)
    workspace.map_fields["B0map"] = {"Signed": not is_unsigned(protocol.increments)}
    series = [f"increment {math.degrees(angle):g}°" for angle in protocol.increments]
    axis = Axis("Flip angle (°)", np.degrees(protocol.flips).round(6).tolist(), series)
    errors = {"t1": error} if error else {}
    voxel_model = model(protocol.flips, protocol.trs, protocol.increments)
    return workspace.fit(voxel_model, signals, {"b1": transmit_ratio(workspace), "t1": t1}, axis, errors)


DESPOT2 = Method(
    "DESPOT2",
    "Balanced SSFP T2 mapping (DESPOT2)",
    takes="a balanced VFA collection (PulseSequenceType SSFP) with one SpoilingRFPhaseIncrement. Each image "
    "also needs FlipAngle and RepetitionTimeExcitation. T1 comes from the session's DESPOT1; failing that "
    "from another of its T1 methods, or from --derivatives",
    writes="T2map, R2map, M0map",
    algorithm="nonlinear least squares on the balanced SSFP equation, on resonance, with T1 fixed",
    references=("Deoni et al. 2003, doi:10.1002/mrm.10407",),
    fit=fit,
    kernels=(SSFP,),
    settings=(T1_FROM, NOISE),
    limits="Off resonance T2 reads low. Finite pulses and magnetisation transfer are not modelled.",
)
DESPOT2_FM = replace(
    DESPOT2,
    name="DESPOT2-FM",
    title="Phase-cycled balanced SSFP T2 mapping (DESPOT2-FM)",
    takes="what DESPOT2 takes, at one TR and several phase increments: either two that are 180° apart, each "
    "at two angles, or three or more",
    writes="T2map, R2map, M0map, B0map (the off-resonance in Hz)",
    algorithm="grid search over T2 and off-resonance, then nonlinear least squares on the balanced SSFP "
    "equation from each of the best minima, with T1 fixed",
    references=("Deoni 2009, doi:10.1002/jmri.21849",),
    parent="DESPOT2",
    limits="The off-resonance is aliased at 1/TR, and with 0° and 180° alone it is unsigned. Finite pulses "
    "and magnetisation transfer are not modelled.",
)
STAGE = Stage(
    "VFA",
    (DESPOT2, DESPOT2_FM),
    plan,
    select=balanced_series,
    also_writes=("T2map", "R2map", "M0map"),
    may_vary=("FlipAngle", "RepetitionTime", "EchoTime", "SpoilingRFPhaseIncrement"),
)
