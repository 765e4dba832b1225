"""MTS, MPM and MPM-ME: R1, MT saturation, amplitude and R2* from PD-, T1- and MT-weighted images.

Each contrast is a spoiled gradient echo with its own flip angle a and TR. All share one R2*:

    S(TE) = S0 exp(-TE R2*)

PDw and T1w give R1 and the amplitude A (written as M0map by MTS, and as PDmap by MPM):

    S0 = A sin(B1 a) (1 - E1) / (1 - E1 cos(B1 a)),    E1 = exp(-TR R1)

MTw then gives the saturation by Helms' expression, with A and R1 as the nominal angles would give them:

    MTsat = 100 [(A a / S0 - 1) R1 TR - a² / 2] (1 - C) / (1 - C B1)

`plan` reads the sidecars, `fit` solves for each voxel (in mtsat_kernel.py), and the declarations at the end
list the fields that each method needs and the maps it writes.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

from qmrifit.bids.collection import Collection, Member
from qmrifit.bids.grouping import Naming
from qmrifit.frozen import frozen
from qmrifit.images.volume import Constant, Volume, scaled
from qmrifit.methods.common.b1_correction import transmit_ratio
from qmrifit.methods.mt import proton_density
from qmrifit.methods.mt.mtr import protocol_difference, warn_if_swapped
from qmrifit.methods.mt.mtsat_kernel import MTSAT, USUAL_C, model
from qmrifit.methods.t1 import spoiling
from qmrifit.toolkit.b1_choice import choose_b1
from qmrifit.toolkit.declaration import (
    AUTO,
    NOISE,
    RICIAN,
    Method,
    Setting,
    Stage,
    anatomical,
)
from qmrifit.toolkit.job import Job, Source
from qmrifit.toolkit.quality import Axis
from qmrifit.toolkit.series import echo_groups, edges, pair_parts
from qmrifit.toolkit.session import Session
from qmrifit.toolkit.workspace import Maps, Workspace

CONTRASTS = ("PDw", "T1w", "MTw")


@frozen
class Contrast:
    # PDw, T1w or MTw, which is also the role of its images.
    name: str
    # In radians.
    flip: float
    tr: float
    # A single 0 if no contrast has a second echo.
    echo_times: Sequence[float]


@frozen
class Protocol:
    # Those that were acquired, in the order of CONTRASTS.
    contrasts: Sequence[Contrast]
    spoiling: spoiling.Spoiling | None


class _Weighting(NamedTuple):
    """What the sidecar of an image says of its contrast."""

    mt: bool
    degrees: float
    tr: float

    @property
    def t1_weight(self) -> float:
        return self.degrees**2 / self.tr


def _name_contrasts(images: Collection) -> dict[Member, str]:
    """MTw has the pulse. Of the others, PDw has the smaller angle² / TR."""
    keys = list(map(_Weighting, images.mt_states(), images.flip_angles(), images.excitation_trs()))
    off = sorted({key for key in keys if not key.mt}, key=lambda key: key.t1_weight)
    on = sorted({key for key in keys if key.mt})
    shown = "; ".join(f"{key.degrees:g}° at {key.tr:g} s, MT {'on' if key.mt else 'off'}" for key in off + on)
    if len(off) > 2 or len(on) > 1:
        raise images.refuse(
            f"there are more contrasts than PDw, T1w and MTw: {shown}. Tell the sets apart with acq- or run-."
        )
    names = dict.fromkeys(on, "MTw") | dict(zip(off, CONTRASTS))
    if len(off) == 1:
        lone = next(member for member, key in zip(images.members, keys) if key == off[0])
        if lone.role == "t1w" or (on and off[0].t1_weight > 2 * on[0].t1_weight):
            names[off[0]] = "T1w"
    contrasts = {member: names[key] for member, key in zip(images.members, keys)}
    seen = set()
    for member, name in contrasts.items():
        if (place := (name, member.entity("echo"), member.volume)) in seen:
            raise images.refuse(
                "FlipAngle and RepetitionTimeExcitation must differ between PDw and T1w, but are: "
                f"{shown}. Correct them."
            )
        seen.add(place)
        if member.role in ("pdw", "t1w") and member.role != name.lower() and len(off) == 2:
            raise images.refuse(
                f"its name says {member.role}, but FlipAngle and TR make it {name} ({shown}). Correct one.",
                member,
            )
    return contrasts


def _receive_maps(
    images: Collection, contrasts: dict[Member, str], session: Session
) -> dict[str, Source | None]:
    candidates = session.provided.get("RB1map", [])
    candidates = candidates or session.ready(file for file in session.files if file.name.suffix == "RB1map")
    cure = f"Choose with IntendedFor, or pass --option {images.family}.receive=false."
    found = {}
    for name in dict.fromkeys(contrasts.values()):
        own = images.subset(member for member, contrast in contrasts.items() if contrast == name)
        own.entities = images.entities | {"acq": name + images.entities.get("acq", "")}
        others = tuple(other for other in CONTRASTS if other != name)
        allowed = [
            item
            for item in session.supplied_or_own(own, "RB1map", candidates)
            if item.intended_for or not item.entities.get("acq", "").startswith(others)
        ]
        found[f"RB1{name}"] = session.choose(own, allowed, f"receive map for {name}", cure)
    if lacking := [
        role.removeprefix("RB1") for role, source in found.items() if source is None and any(found.values())
    ]:
        raise images.refuse(
            f"{lacking[0]} has no receive map, but other contrasts do, which would bias every map. "
            f"Add it. {cure}"
        )
    return found


def _maps(family: str, leading: Mapping[str, Member], multi_echo: bool) -> list[str]:
    """The suffixes of the maps that the contrasts allow, given the first image of each."""
    has_mtr = {"PDw", "MTw"} <= {*leading} and not protocol_difference(leading["PDw"], leading["MTw"])
    mtr = ["MTRmap"] if has_mtr else []
    if family == "MTS":
        maps = ["MTsat", "T1map", "R1map", "M0map", *mtr]
    elif {"PDw", "T1w"} <= {*leading}:
        maps = ["R1map", "MTsat", "PDmap"] if "MTw" in leading else ["R1map", "PDmap"]
    else:
        maps = mtr
    return [*maps, "R2starmap"] if multi_echo else maps


def plan(collection: Collection, session: Session) -> list[Job]:
    series = pair_parts(collection)
    images, is_mts = series.collection, collection.family == "MTS"
    contrast_of = _name_contrasts(images)
    echo_times, sizes = echo_groups(
        images, [CONTRASTS.index(contrast_of[member]) for member in images.members]
    )
    leading = {contrast_of[images.members[start]]: images.members[start] for start in edges(sizes)[:-1]}
    multi_echo, has_t1 = max(sizes) > 1, "PDw" in leading and "T1w" in leading
    missing = " and ".join(name for name in CONTRASTS if name not in leading)
    method = "MTS" if is_mts else "MPM-ME" if multi_echo else "MPM"
    suffixes = _maps(collection.family, leading, multi_echo)
    if missing and (is_mts or not suffixes):
        raise images.refuse(
            f"the {missing} image is missing: {method} needs MTState true (MTw), and false at a low (PDw) "
            "and a high FlipAngle (T1w). Add it."
        )
    if missing:
        images.notes.warn(
            f"There is no {missing}, so {'MTsat' if has_t1 else 'R1, MTsat and PD'} cannot be computed."
        )
    settings, needs = session.settings[method], {}
    if has_t1:
        needs["B1"] = choose_b1(images, session)
        needs |= _receive_maps(images, contrast_of, session) if settings["receive"] else {}
        needs |= {} if is_mts else proton_density.plan_white_matter(images, session)
    contrasts = [
        Contrast(
            name,
            flip=math.radians(member.metadata["FlipAngle"]),
            tr=member.metadata["RepetitionTimeExcitation"],
            echo_times=echo_times[start:stop],
        )
        for (name, member), (start, stop) in zip(leading.items(), pairwise(edges(sizes)))
    ]
    plain = images.view(member for member in images.members if contrast_of[member] != "MTw")
    protocol = Protocol(contrasts, spoiling.plan_spoiling(plain, settings) if has_t1 else None)
    counted = (f"{name} ({size} echo{'es' * (size > 1)})" for name, size in zip(leading, sizes))
    reason = f"{collection.family} with {', '.join(counted)}."
    inputs = series.inputs(role=contrast_of.__getitem__, scan=contrast_of.__getitem__)
    has_residuals = sum(sizes) > len(sizes) + 1
    return [
        session.job(method, images, reason, inputs, anatomical(*suffixes), protocol, needs, has_residuals)
    ]


def _sensitivity(workspace: Workspace[Protocol], contrast: str) -> Volume:
    volume = workspace.need(f"RB1{contrast}")
    if volume is None:
        return Constant(workspace.grid, 1.0)
    source = workspace.job.needs[f"RB1{contrast}"]
    workspace.notes.corrected(f"{contrast} was corrected for the receive profile with {source.input.path}.")
    in_percent = source.job or workspace.median_ratio(volume, Constant(workspace.grid, 1.0)) > 10
    return scaled(volume, 0.01 if in_percent else 1.0)


def fit(workspace: Workspace[Protocol]) -> Maps:
    contrasts, settings = {item.name: item for item in workspace.protocol.contrasts}, workspace.settings
    echoes = {name: workspace.magnitudes(name) for name in contrasts}
    workspace.set_mask([volumes[0] for volumes in echoes.values()])
    pdw, mtw = contrasts.get("PDw"), contrasts.get("MTw")
    if pdw and mtw and mtw.flip <= pdw.flip and mtw.tr <= 1.02 * pdw.tr:
        warn_if_swapped(workspace, off=echoes["PDw"][0], on=echoes["MTw"][0])
    law = settings["mt_correction"]
    c = USUAL_C[law] if settings["mt_c"] == AUTO else settings["mt_c"]
    if len(contrasts) == len(CONTRASTS) and "B1" in workspace.job.needs:
        workspace.notes.corrected(f"MTsat was corrected for B1+ by the {law.title()} model with C = {c:g}.")
    plain = [item for item in contrasts.values() if item.name != "MTw"]
    correction = spoiling.correction_for(
        workspace, workspace.protocol.spoiling, [item.flip for item in plain], [item.tr for item in plain]
    )
    echo_times = [time for item in contrasts.values() for time in item.echo_times]
    voxel_model = model(
        contrasts=list(contrasts),
        flips=[item.flip for item in contrasts.values()],
        trs=[item.tr for item in contrasts.values()],
        sizes=[len(item.echo_times) for item in contrasts.values()],
        echo_times=echo_times,
        mt_correction=law,
        mt_c=c,
        correction=correction,
        amplitude="M0map" if workspace.job.method == "MTS" else "PDmap",
    )
    known = {
        "b1": transmit_ratio(workspace),
        "sensitivity": [_sensitivity(workspace, name) for name in contrasts],
    }
    axis = Axis("Echo time (s)", echo_times, [name for name in contrasts for _ in echoes[name]])
    signals = [volume for volumes in echoes.values() for volume in volumes]
    maps = workspace.fit(voxel_model, signals, known, axis if len(signals) > len(contrasts) else None)
    return proton_density.calibrate(workspace, maps) if "PDmap" in maps else maps


_ALGORITHM = (
    "R1 and amplitude from the exact spoiled gradient-echo equation, without the small-angle approximation; "
    "MTsat by Helms' expression"
)
MTS = Method(
    "MTS",
    "Magnetisation transfer saturation mapping",
    takes="an MTS collection: one image with the MT pulse (MTw), and two without, at a low (PDw) and a high "
    "angle (T1w). Each needs MTState, FlipAngle and RepetitionTimeExcitation",
    writes="MTsat, T1map, R1map and M0map; also MTRmap if MTw and PDw differ only in the pulse, and "
    "R2starmap if there are several echoes",
    algorithm=_ALGORITHM,
    references=("Helms et al. 2008, doi:10.1002/mrm.21732", "Helms 2021, doi:10.48550/arXiv.2104.14878"),
    fit=fit,
    kernels=(MTSAT,),
    settings=(
        Setting("mt_correction", "helms", "The model of how MTsat depends on B1.", tuple(USUAL_C)),
        Setting(
            "mt_c",
            AUTO,
            "That model's constant, which belongs to the MT pulse; auto takes 0.4 (helms) or 1.2 (lipp).",
            old_auto=0,
            limits=(0, 5),
        ),
        Setting("receive", True, "Correct each contrast with its RB1map, where there is one."),
        *spoiling.SETTINGS,
        NOISE,
        RICIAN,
    ),
    limits="Helms' expression reads about 3 % above the true saturation; it is kept because published values "
    "follow it. C = 0.4 was measured for one 220° pulse at 3 T.",
)
MPM = replace(
    MTS,
    name="MPM",
    title="Multi-parameter mapping",
    takes="an MPM collection with one echo of PDw, T1w and MTw. Each needs MTState, FlipAngle and "
    "RepetitionTimeExcitation",
    writes="R1map, MTsat and PDmap. Without MTw there is no MTsat; without T1w there is only MTRmap",
    references=("Weiskopf et al. 2013, doi:10.3389/fnins.2013.00095", *MTS.references),
    limits="PDmap is calibrated to 69 % in white matter with --brain, which also removes the receive field, "
    "or if --derivatives has a label-WM probseg or mask, or a dseg that names white matter.",
)
MPM_ME = replace(
    MPM,
    name="MPM-ME",
    title="Multi-echo multi-parameter mapping",
    takes="an MPM collection with several echoes, whose number may differ between the contrasts. Each needs "
    "MTState, FlipAngle, RepetitionTimeExcitation and EchoTime",
    writes="the maps of MPM, and R2starmap",
    algorithm="one R2* for all contrasts by nonlinear least squares (ESTATICS); from the signals at TE 0, "
    f"{_ALGORITHM}",
    references=(*MPM.references, "Weiskopf et al. 2014, doi:10.3389/fnins.2014.00278"),
    parent="MPM",
    limits="",
)
_ENTITIES, _ROLES = ("mt", "flip", "echo"), "MTon|MToff|MTw|PDw|T1w"
_MAY_VARY = ("MTState", "FlipAngle", "RepetitionTime", "EchoTime", "EchoTrainLength")
MTS_STAGE = Stage(
    "MTS",
    (MTS,),
    plan,
    provides=("T1map",),
    also_writes=("R1map", "M0map", "MTsat"),
    naming=Naming("flip-1_mt-on_MTS", _ENTITIES, _ROLES, listed=("FlipAngle", "MTState")),
    may_vary=_MAY_VARY,
)
MPM_STAGE = Stage(
    "MPM",
    (MPM, MPM_ME),
    plan,
    provides=("R1map",),
    also_writes=("MTsat",),
    naming=Naming("echo-1_flip-1_mt-on_MPM", _ENTITIES, _ROLES, listed=("EchoTime",)),
    may_vary=_MAY_VARY,
)
