"""MTS, MPM and MPM-ME: R1, MT saturation, amplitude and R2* from PD-, T1- and MT-weighted images."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from qmrifit.bids.collection import Collection, Member
from qmrifit.bids.grouping import Naming
from qmrifit.engine.voxels import VoxelModel
from qmrifit.images.volume import Constant, Volume, scaled
from qmrifit.methods.common.b1_correction import transmit_ratio
from qmrifit.methods.mt import proton_density
from qmrifit.methods.mt.mtr import protocol_difference, warn_if_swapped
from qmrifit.methods.t1 import spoiling
from qmrifit.toolkit.b1_choice import choose_b1
from qmrifit.toolkit.declaration import (
    NOISE,
    RATE_BOUNDS,
    RICIAN,
    T1_BOUNDS,
    Method,
    Setting,
    Stage,
    anatomical,
)
from qmrifit.toolkit.job import Job, Source
from qmrifit.toolkit.quality import Axis
from qmrifit.toolkit.series import echo_groups, edges, pair_parts, per_group
from qmrifit.toolkit.session import Session
from qmrifit.toolkit.workspace import Maps, Workspace

CONTRASTS = ("PDw", "T1w", "MTw")
_USUAL_C = {"helms": 0.4, "lipp": 1.2}


def model(
    contrasts: Sequence[str],
    flips: Sequence[float],
    trs: Sequence[float],
    sizes: Sequence[int],
    echo_times: Sequence[float],
    mt_correction: str = "helms",
    mt_c: float = 0.0,
    correction: Sequence[float] = (),
    amplitude: str = "M0map",
) -> VoxelModel:
    """Takes the echoes of `contrasts`, which are in the order PDw, T1w, MTw."""
    groups = [contrasts.index(name) if name in contrasts else -1 for name in CONTRASTS]
    law = (mt_correction == "lipp", mt_c or _USUAL_C[mt_correction])
    tables = (echo_times, edges(sizes), RATE_BOUNDS, flips, trs, T1_BOUNDS, correction, groups, law)
    outputs = ("T1map", "R1map", amplitude, "MTsat", "MTRmap", "R2starmap", "T2starmap")
    return VoxelModel("mtsat", tables, outputs, parameters=len(sizes) + (max(sizes) > 1))


def _name_contrasts(images: Collection) -> dict[Member, str]:
    """MTw has the pulse. Of the others, PDw has the smaller angle² / TR."""
    keys = list(zip(images.mt_states(), images.flip_angles(), images.excitation_trs()))
    off = sorted({key for key in keys if not key[0]}, key=lambda key: key[1] ** 2 / key[2])
    on = sorted({key for key in keys if key[0]})
    shown = "; ".join(
        f"{flip:g}° at {tr:g} s, MT {'on' if state else 'off'}" for state, flip, tr in (*off, *on)
    )
    if len(off) > 2 or len(on) > 1:
        raise images.refuse(
            f"there are more contrasts than PDw, T1w and MTw: {shown}. Tell the sets apart with acq- or run-."
        )
    names = dict.fromkeys(on, "MTw") | dict(zip(off, CONTRASTS))
    if len(off) == 1:
        lone = next(member for member, key in zip(images.members, keys) if key == off[0])
        if lone.role == "t1w" or (on and off[0][1] ** 2 / off[0][2] > 2 * on[0][1] ** 2 / on[0][2]):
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
    if lacking := [role[3:] for role, source in found.items() if source is None and any(found.values())]:
        raise images.refuse(
            f"{lacking[0]} has no receive map, but other contrasts do, which would bias every map. "
            f"Add it. {cure}"
        )
    return found


def plan(collection: Collection, session: Session) -> list[Job]:
    series = pair_parts(collection)
    images, is_mts = series.collection, collection.family == "MTS"
    contrast_of = _name_contrasts(images)
    echo_times, sizes = echo_groups(
        images, [CONTRASTS.index(contrast_of[member]) for member in images.members]
    )
    leading = {contrast_of[images.members[start]]: images.members[start] for start in edges(sizes)[:-1]}
    multi_echo, has_t1 = max(sizes) > 1, "PDw" in leading and "T1w" in leading
    has_mtr = (
        "PDw" in leading and "MTw" in leading and not protocol_difference(leading["PDw"], leading["MTw"])
    )
    missing = " and ".join(name for name in CONTRASTS if name not in leading)
    method = "MTS" if is_mts else "MPM-ME" if multi_echo else "MPM"
    if is_mts:
        suffixes = ["MTsat", "T1map", "R1map", "M0map", *["MTRmap"] * has_mtr]
    else:
        suffixes = (
            ["R1map", "MTsat", "PDmap"]
            if not missing
            else ["R1map", "PDmap"]
            if has_t1
            else ["MTRmap"] * has_mtr
        )
    suffixes += ["R2starmap"] * multi_echo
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
    flips, trs = (per_group(images.numbers(key), sizes) for key in ("FlipAngle", "RepetitionTimeExcitation"))
    plain = images.view(member for member in images.members if contrast_of[member] != "MTw")
    protocol: dict[str, Any] = {
        "contrasts": list(leading),
        "flips": [math.radians(flip) for flip in flips],
        "trs": trs,
        "sizes": sizes,
        "echo_times": echo_times,
        "spoiling": spoiling.plan_spoiling(plain, settings) if has_t1 else None,
    }
    reason = (
        f"{collection.family} with "
        + ", ".join(f"{name} ({size} echo{'es' * (size > 1)})" for name, size in zip(leading, sizes))
        + "."
    )
    inputs = series.inputs(contrast_of.__getitem__, contrast_of.__getitem__)
    return [
        session.job(
            method,
            images,
            reason,
            inputs,
            anatomical(*suffixes),
            protocol,
            needs,
            sum(sizes) > len(sizes) + 1,
        )
    ]


def _sensitivity(workspace: Workspace, contrast: str) -> Volume:
    volume = workspace.need(f"RB1{contrast}")
    if volume is None:
        return Constant(workspace.grid, 1.0)
    source = workspace.job.needs[f"RB1{contrast}"]
    workspace.notes.corrected(f"{contrast} was corrected for the receive profile with {source.input.path}.")
    in_percent = source.job or workspace.median_ratio(volume, Constant(workspace.grid, 1.0)) > 10
    return scaled(volume, 0.01 if in_percent else 1.0)


def fit(workspace: Workspace) -> Maps:
    protocol, settings = dict(workspace.protocol), workspace.settings
    del protocol["spoiling"]
    contrasts, flips, trs = protocol["contrasts"], protocol["flips"], protocol["trs"]
    echoes = {name: workspace.magnitudes(name) for name in contrasts}
    workspace.set_mask([volumes[0] for volumes in echoes.values()])
    if "PDw" in echoes and "MTw" in echoes and flips[-1] <= flips[0] and trs[-1] <= 1.02 * trs[0]:
        warn_if_swapped(workspace, echoes["PDw"][0], echoes["MTw"][0])
    if len(contrasts) == 3 and "B1" in workspace.job.needs:
        c = settings["mt_c"] or _USUAL_C[settings["mt_correction"]]
        workspace.notes.corrected(
            f"MTsat was corrected for B1+ by the {settings['mt_correction'].title()} model with C = {c:g}."
        )
    voxel_model = model(
        **protocol,
        mt_correction=settings["mt_correction"],
        mt_c=settings["mt_c"],
        correction=spoiling.correction_for(workspace, 2),
        amplitude="M0map" if workspace.job.method == "MTS" else "PDmap",
    )
    fixed = [transmit_ratio(workspace), *(_sensitivity(workspace, name) for name in contrasts)]
    axis = Axis("Echo time (s)", protocol["echo_times"], [name for name in contrasts for _ in echoes[name]])
    signals = [volume for volumes in echoes.values() for volume in volumes]
    maps = workspace.fit(voxel_model, signals, fixed, axis if max(protocol["sizes"]) > 1 else None)
    return proton_density.calibrate(workspace, maps) if "PDmap" in maps else maps


_ALGORITHM = (
    "R1 and amplitude from the exact spoiled gradient-echo equation, without the small-angle approximation; "
    "MTsat by Helms' expression"
)
MTS = Method(
    "MTS",
    "Magnetisation transfer saturation mapping",
    takes="MTS: MTState, FlipAngle, RepetitionTimeExcitation",
    writes="MTsat, T1map, R1map, M0map; MTRmap if MT on and off share their protocol; "
    "R2starmap if multi-echo",
    algorithm=_ALGORITHM,
    references=("Helms et al. 2008, doi:10.1002/mrm.21732", "Helms 2021, doi:10.48550/arXiv.2104.14878"),
    fit=fit,
    kernels=("mtsat",),
    settings=(
        Setting("mt_correction", "helms", "The model of how MTsat depends on B1.", tuple(_USUAL_C)),
        Setting(
            "mt_c",
            0.0,
            "That model's constant, which belongs to the MT pulse; 0 takes 0.4 (helms) or 1.2 (lipp).",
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
    takes="MPM with one echo: as MTS. Without MTw or T1w, what can be computed is",
    writes="R1map, MTsat, PDmap",
    references=("Weiskopf et al. 2013, doi:10.3389/fnins.2013.00095", *MTS.references),
    limits="PDmap is calibrated to 69 % in white matter if --derivatives has a label-WM probseg or "
    "mask, or a dseg "
    "that names white matter. No bias field is estimated, so PD keeps the body coil's receive profile.",
)
MPM_ME = replace(
    MPM,
    name="MPM-ME",
    title="Multi-echo multi-parameter mapping",
    takes="MPM with several echoes, each with its EchoTime; their number may differ between contrasts",
    writes="R1map, MTsat, PDmap, R2starmap",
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
    naming=Naming("flip-1_mt-on_MTS", _ENTITIES, _ROLES),
    may_vary=_MAY_VARY,
)
MPM_STAGE = Stage(
    "MPM",
    (MPM, MPM_ME),
    plan,
    provides=("R1map",),
    also_writes=("MTsat",),
    naming=Naming("echo-1_flip-1_mt-on_MPM", _ENTITIES, _ROLES),
    may_vary=_MAY_VARY,
)
