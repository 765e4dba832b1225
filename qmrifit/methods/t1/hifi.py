"""DESPOT1-HIFI: T1 and B1+ from spoiled gradient echoes, of which one or more follow an inversion.

The plain images obey DESPOT1's equation. With q = E1 cos(B1 a), Ms = (1 - E1) / (1 - q), and m the Mz at the
start of its readout block, a prepared image whose centre of k-space comes after k pulses has

    S = M0 sin(B1 a) |Ms + (m - Ms) q^k|

All are fitted together; then B1 is smoothed, and DESPOT1 is fitted with it.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from qmrifit.bids.collection import Collection, Member, listed
from qmrifit.bids.consistency import differences
from qmrifit.bids.fields import as_number
from qmrifit.errors import CollectionError
from qmrifit.frozen import frozen
from qmrifit.images.volume import scaled
from qmrifit.methods.common import transmit
from qmrifit.methods.common.vfa import follows_inversion, prepared_series
from qmrifit.methods.t1 import despot1, hifi_kernel, spgr_kernel
from qmrifit.methods.t1.hifi_guide import guide
from qmrifit.methods.t1.hifi_images import Prepared, read_prepared
from qmrifit.methods.t1.look_locker import EFFICIENCY
from qmrifit.toolkit.declaration import NOISE, RICIAN, Method, Stage, anatomical
from qmrifit.toolkit.job import Job
from qmrifit.toolkit.quality import Axis
from qmrifit.toolkit.series import echo_groups, edges, pair_parts, per_group
from qmrifit.toolkit.session import Session
from qmrifit.toolkit.workspace import Maps, Workspace

NAME = "DESPOT1-HIFI"
# Misfits within this share of the peak signal are left to the neighbours to decide between.
_SLACK = 0.02


@frozen
class Protocol:
    # The plain images come first.
    plain: despot1.Protocol
    prepared: Sequence[Prepared]


def _first_echoes(members: Sequence[Member]) -> list[Member]:
    if len({member.entity("echo") for member in members}) == 1:
        return list(members)
    times = [as_number(member.metadata.get("EchoTime")) or 0.0 for member in members]
    return [member for member, time in zip(members, times) if time == min(times)]


def _scan(member: Member) -> str:
    fields = member.metadata
    inversion = f"ti{fields['InversionTime']:g}" if follows_inversion(member) else ""
    return f"flip{fields['FlipAngle']:g}tr{fields['RepetitionTimeExcitation']:g}{inversion}"


def _job(collection: Collection, session: Session) -> Job:
    series = pair_parts(collection)
    images = series.collection
    inverted = _first_echoes([member for member in images.members if follows_inversion(member)])
    prepared = [read_prepared(images, member) for member in inverted]
    plain = images.view(member for member in images.members if not follows_inversion(member))
    echo_times, sizes = echo_groups(plain, list(zip(plain.flip_angles(), plain.excitation_trs())))
    flips, trs = (per_group(plain.numbers(key), sizes) for key in ("FlipAngle", "RepetitionTimeExcitation"))
    plain.varying("FlipAngle", flips, 2)
    images.members = plain.members + inverted
    leading = [plain.members[start] for start in edges(sizes)[:-1]]
    for difference in differences(images.view(leading + inverted), ["EchoTime"]):
        images.notes.warn(f"{difference}: T2* decay biases B1 and T1.")
    settings = session.settings[NAME]
    if settings.get("spoiling"):
        images.notes.warn("DESPOT1.spoiling is not applied: the fitted B1 takes up imperfect spoiling.")
    if session.options.b1 not in ("auto", NAME):
        images.notes.warn(
            f"--b1 {session.options.b1} is not applied: {NAME} fits its own B1. For plain DESPOT1, leave out "
            "the images that have an InversionTime, with --bids-filter-file."
        )
    images.notes.assume(
        "The prepared images are taken to have the others' gain, and their inversion's efficiency to be "
        f"{settings['efficiency']:g} ({NAME}.efficiency)."
    )
    multi_echo = max(sizes) > 1
    outputs = anatomical("T1map", "R1map", "M0map", *("R2starmap", "T2starmap") * multi_echo)
    outputs += [replace(output, estimated=True, yields=True) for output in transmit.OUTPUTS]
    spoiled = despot1.Protocol([math.radians(flip) for flip in flips], trs, sizes, echo_times, spoiling=None)
    times = listed(image.inversion_time for image in prepared)
    reason = f"VFA, spoiled, at {listed(flips)} degrees, and behind an inversion at {times} s."
    # The residual is written even for three images, which fit exactly: DESPOT1 has one for these files.
    inputs, protocol = series.inputs(scan=_scan), Protocol(spoiled, prepared)
    return session.job(NAME, images, reason, inputs, outputs, protocol, has_residuals=True)


def plan(collection: Collection, session: Session) -> list[Job]:
    """Without the prepared images' timing, DESPOT1 is fitted to the others."""
    try:
        return [replace(_job(collection, session), replaces=HIFI.replaces)]
    except CollectionError as error:
        asked = ("".join(filter(str.isalnum, name)).upper() for name in session.options.method)
        if "DESPOT1HIFI" in asked or session.options.b1 == NAME:
            raise
        cause = str(error)
    plain = collection.subset(member for member in collection.members if not follows_inversion(member))
    for path in dict.fromkeys(member.file.path for member in collection.members if follows_inversion(member)):
        plain.notes.warn(
            f"{path} has an InversionTime, and is left out: in DESPOT1 it would give a large residual and a "
            f"wrong T1. {NAME} would use it, but cannot run: {cause}"
        )
    return despot1.plan(plain, session)


def fit(workspace: Workspace[Protocol]) -> Maps:
    plain, prepared = workspace.protocol.plain, workspace.protocol.prepared
    images, (*starts, count) = workspace.magnitudes(), edges(plain.echo_counts)
    first_echoes = [images[start] for start in starts]
    signals = first_echoes + images[count:]
    workspace.set_mask(first_echoes)

    model = hifi_kernel.model(plain.flips, plain.trs, prepared, workspace.settings["efficiency"], _SLACK)
    degrees = np.degrees([*plain.flips, *(image.flip for image in prepared)]).round(6).tolist()
    labels = ["spoiled"] * len(starts) + [f"TI {image.inversion_time:g} s" for image in prepared]
    axis = Axis("Flip angle (°)", degrees, labels)
    joint = workspace.fit(model, signals, {"guide": guide(workspace, model, signals)}, axis)
    # The largest angle shows fluid dark, where B1 is least certain.
    field = transmit.finish(workspace, joint, first_echoes[-1])
    field = {key: volume for key, volume in field.items() if key.startswith("TB1map")}
    multi_echo = count > len(starts)
    if field["TB1map"] is joint["TB1map"] and not multi_echo:
        return joint

    del workspace.quality["status_counts"]
    error = field.get("TB1map:stderr")
    maps = workspace.fit(
        spgr_kernel.model(plain.flips, plain.trs, plain.echo_counts, plain.echo_times),
        images[:count],
        {"b1": scaled(field["TB1map"], 0.01)},
        known_errors={"b1": scaled(error, 0.01)} if error else None,
    )
    workspace.notes.corrected("T1 was fitted again by DESPOT1, with this fit's own B1+ map.")
    residual = {"rmse": joint["rmse"]} if "rmse" in joint and not multi_echo else {}
    return maps | field | residual


HIFI = Method(
    NAME,
    "Variable flip angle T1 mapping with its own B1+ (DESPOT1-HIFI)",
    takes="a spoiled VFA collection in which some images have an InversionTime. Those also need "
    "RepetitionTimePreparation and NumberShots",
    writes="T1map, R1map, M0map and fmap/TB1map; with several echoes also R2starmap and T2starmap",
    algorithm="nonlinear least squares for M0, T1 and B1 on the spoiled and the inversion-prepared gradient "
    "echoes, then DESPOT1 with that B1 smoothed",
    references=("Deoni 2007, doi:10.1002/jmri.21130",),
    fit=fit,
    settings=(EFFICIENCY, transmit.SMOOTHING, NOISE, RICIAN),
    kernels=(hifi_kernel.HIFI, spgr_kernel.SPGR),
    parent="DESPOT1",
    replaces="DESPOT1",
    limits="All images must share their echo time and gain. An efficiency that is 5 % too high lowers T1 by "
    "about 4 %. Its B1 map corrects other fits only where the session has no other, or with "
    "--b1 DESPOT1-HIFI.",
)
STAGES = (
    Stage(
        "VFA",
        (HIFI,),
        plan,
        provides=("T1map", "TB1map"),
        also_writes=("R1map", "M0map"),
        select=prepared_series,
        may_vary=("FlipAngle", "RepetitionTime", "RepetitionTimePreparation", "InversionTime", "EchoTime"),
    ),
)
