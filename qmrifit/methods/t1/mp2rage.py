"""MP2RAGE and MP2RAGE-ME: T1 from the ratio of two blocks after an inversion.

    UNIT1 = Re(S1 S2*) / (|S1|² + |S2|²)

S1 and S2 are the steady-state signals of the blocks (two_block.block_signals). Their ratio is tabulated over
T1 and B1, and looked up.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from qmrifit.bids import units
from qmrifit.bids.collection import Collection, Member, listed
from qmrifit.bids.grouping import Naming
from qmrifit.bids.names import same_label
from qmrifit.engine.voxels import VoxelModel
from qmrifit.methods.common import two_block
from qmrifit.methods.common.b1_correction import transmit_ratio
from qmrifit.methods.common.two_block_kernel import TWO_BLOCK, ratio_model
from qmrifit.methods.t1.mp2rage_images import Protocol, anatomy, denoised, read_blocks
from qmrifit.toolkit.b1_choice import choose_b1
from qmrifit.toolkit.declaration import NOISE, Method, Setting, Stage, anatomical
from qmrifit.toolkit.job import Input, Job, Output
from qmrifit.toolkit.series import Series, pair_parts
from qmrifit.toolkit.session import Session, as_input
from qmrifit.toolkit.workspace import Maps, Workspace

_PER_BLOCK = ("InversionTime", "FlipAngle", "RepetitionTimeExcitation")
_SHARED = (
    *("NumberShots", "RepetitionTimePreparation", "RepetitionTime"),
    *("SlicePartialFourier", "PartialFourierPE", "PartialFourier", "PartialFourierDirection"),
)
_SIGN_IS_LOST = (
    "magnitudes alone lose the sign of the first inversion, so T1 on either side of its null looks alike. "
    "Add the UNIT1 image, or part-phase (or part-real and part-imag) for both inversions."
)


def model(
    timing: two_block.Timing,
    efficiency: float = 0.96,
    extended: bool = False,
    echo_times: Sequence[float] = (0.0,),
    first_echo_time: float = 0.0,
) -> VoxelModel:
    """Takes both magnitudes, their phase difference, and the second block's later echoes."""
    b1, log_t1 = np.arange(0.1, 2.52, 0.02), np.linspace(math.log(0.02), math.log(12.0), 321)
    signals = two_block.block_signals(timing, np.exp(log_t1), b1[:, None], efficiency)
    # UNIT1 turns back where the blocks are equally bright.
    return ratio_model(
        signals, b1, log_t1, "T1map", math.inf if extended else 1.0, echo_times, first_echo_time
    )


def _stand_ins(uniform: Member, inversion: Member | None) -> list[Member]:
    """Without both inversions, UNIT1's own sidecar may hold their values as pairs."""
    pairs = {
        key: value
        for key, value in uniform.metadata.items()
        if key in _PER_BLOCK and isinstance(value, list) and len(value) == 2
    }
    shared = (inversion.metadata if inversion else {}) | uniform.metadata
    return [
        replace(uniform, metadata=shared | {key: pair[block] for key, pair in pairs.items()})
        for block in (0, 1)
    ]


def _has_both_blocks(inversions: Collection) -> bool:
    labels = [member.entity("inv") for member in inversions.members]
    return len(set(labels)) > 1 or (None in labels and len(labels) > 1)


def _with_stand_ins(collection: Collection, series: Series | None, uniform: Member) -> Collection:
    """Two blocks, of which one or none has images."""
    present = series.collection.members if series else []
    images = (series.collection if series else collection).subset(
        _stand_ins(uniform, next(iter(present), None))
    )
    for key in ("InversionTime", "FlipAngle"):
        if not isinstance(uniform.metadata.get(key), list) and (present or key == "InversionTime"):
            raise collection.refuse(
                f"UNIT1 needs the timing of both inversions, but lacks a pair of {key}. Add the inv-1 and "
                f"inv-2 MP2RAGE images, or give InversionTime and FlipAngle as pairs, as in --set "
                f"MP2RAGE.InversionTime=[0.8,2.7]."
            )
    # The first inversion alone adds nothing to UNIT1. The second gives the mask and M0.
    if present and same_label("inv", present[0].entity("inv"), "2"):
        images.members = [images.members[0], *present]
    return images


def read_protocol(
    collection: Collection, settings: Mapping[str, Any]
) -> tuple[Collection, list[Input], Protocol]:
    """The collection with its notes, its inputs and its protocol."""
    plain, smoothed = (
        [member for member in collection.members if member.role == role] for role in ("UNIT1", "denoised")
    )
    inversions = collection.subset(
        replace(member, metadata=dict(member.metadata))
        for member in collection.members
        if member.role == "MP2RAGE"
    )
    series = pair_parts(inversions, use_phase=not plain) if inversions.members else None
    uniform = (plain or ([] if series and series.is_complex else smoothed))[:1]
    if not uniform and not (series and series.is_complex):
        raise collection.refuse(_SIGN_IS_LOST)
    if series and (not uniform or _has_both_blocks(series.collection)):
        images = series.collection
    else:
        images = _with_stand_ins(collection, series, uniform[0])
    for member in images.members:
        member.metadata |= {key: value for key, value in collection.overrides.items() if key in _SHARED}
        member.metadata |= {
            key: other.metadata[key]
            for other in uniform
            for key in _SHARED
            if key in other.metadata and key not in member.metadata
        }
    images.sort(two_block.read_preparation(images))
    times = images.numbers("InversionTime")
    if len(set(times)) != 2:
        raise images.refuse(
            f"MP2RAGE has two values of InversionTime, but these are {listed(times)}. "
            "Add or correct the images."
        )
    first, second = (
        images.view(m for m in images.members if m.metadata["InversionTime"] == time)
        for time in (times[0], times[-1])
    )
    echo_times, first_echo_time = _read_echoes(first, second, is_complex=not uniform)
    images.members = first.members[:1] + second.members
    protocol = Protocol(
        timing=two_block.read_timing(images),
        echo_times=echo_times,
        first_echo_time=first_echo_time,
        efficiency=settings["efficiency"],
        extended=settings["range"] == "extended",
        unit1_range=settings["unit1_range"],
    )
    acquired = images.view(member for member in images.members if member.role == "MP2RAGE")
    if not acquired.members:
        images.notes.warn(
            "Without the inversions, air is fitted too, and a T1 beyond the monotonic range reads "
            "short unnoticed."
        )
    if uniform and not plain:
        images.notes.warn(
            "The only UNIT1 is a denoised one, which biases T1 where the signal is low. "
            "Export the plain uniform image, or the phase of the inversions."
        )
    inputs = Series(acquired, series.partners if series else {}).inputs(
        role=lambda member: "inv1" if member in first.members else "inv2"
    )
    return images, inputs + [as_input(member, "UNIT1") for member in uniform], protocol


def _require_one_echo_time(pair: Collection) -> None:
    times = [as_input(member).metadata.get("EchoTime") for member in pair.members]
    if times[0] and times[1] and abs(times[0] - times[1]) > 2e-4:
        raise pair.refuse(
            f"EchoTime differs between the inversions ({listed([times[0], times[1]])} s), so off-resonance "
            f"turns one against the other and the sign of the first is lost. {pair.cure('EchoTime')}"
        )


def _read_echoes(first: Collection, second: Collection, is_complex: bool) -> tuple[list[float], float]:
    """The echo times of the second block, and that of the first."""
    if len(first.members) > 1:
        first.sort(first.times("EchoTime", units.GRADIENT_ECHO_TIME))
        first.notes.assume("Only the first echo of the first inversion is used.")
    if len(second.members) == 1:
        if is_complex:
            _require_one_echo_time(first.view([first.members[0], *second.members]))
        return [0.0], 0.0
    second.sort(second.times("EchoTime", units.GRADIENT_ECHO_TIME))
    times = second.numbers("EchoTime")
    second.varying("EchoTime", times, len(times))
    if not first.has("EchoTime"):
        first.notes.assume(
            "The first inversion has no EchoTime: that of the second's first echo is taken for it."
        )
        return times, times[0]
    own = first.times("EchoTime", units.GRADIENT_ECHO_TIME)[0]
    return times, own if is_complex else times[0]


def settings_for(collection: Collection, session: Session) -> Mapping[str, Any]:
    images = [
        member
        for member in collection.members
        if member.role == "MP2RAGE" and member.part == collection.members[-1].part
    ]
    return session.settings["MP2RAGE-ME" if len(images) > 2 else "MP2RAGE"]


def plan(collection: Collection, session: Session) -> list[Job]:
    images, inputs, protocol = read_protocol(collection, settings_for(collection, session))
    multi_echo = len(protocol.echo_times) > 1
    has_magnitudes = any(item.role == "inv2" for item in inputs)
    outputs = anatomical(
        "T1map", "R1map", *(["M0map"] * has_magnitudes), *(("R2starmap", "T2starmap") * multi_echo)
    )
    outputs.append(
        Output(
            "UNIT1", "UNIT1", "arbitrary", estimated=False, description="The uniform image, from -0.5 to 0.5."
        )
    )
    if has_magnitudes:
        text = "The uniform image with its background suppressed. For display and segmentation, never for T1."
        outputs.append(
            Output("denoised", "UNIT1", "arbitrary", desc="denoised", estimated=False, description=text)
        )
    origin = "UNIT1" if inputs[-1].role == "UNIT1" else "complex inversions"
    reason = f"MP2RAGE from {origin}" + (
        f", with {len(protocol.echo_times)} echoes in the second block." if multi_echo else "."
    )
    method = "MP2RAGE-ME" if multi_echo else "MP2RAGE"
    needs = {"B1": choose_b1(images, session)}
    return [
        session.job(method, images, reason, inputs, outputs, protocol, needs, len(protocol.echo_times) > 2)
    ]


def model_of(protocol: Protocol) -> VoxelModel:
    return model(
        protocol.timing, protocol.efficiency, protocol.extended, protocol.echo_times, protocol.first_echo_time
    )


def fit(workspace: Workspace[Protocol]) -> Maps:
    workspace.set_mask([anatomy(workspace)])
    blocks = read_blocks(workspace, workspace.protocol)
    if workspace.volumes("UNIT1") and (first := workspace.magnitudes("inv1")):
        ratio = workspace.median_ratio(blocks.first, first[0])
        if not 0.8 < ratio < 1.25:
            workspace.notes.warn(
                f"UNIT1 implies a first inversion {ratio:.2g} times the measured one. Check its scale."
            )
    voxel_model = replace(model_of(workspace.protocol), noise_is_uniform=blocks.power is not None)
    maps = workspace.fit(voxel_model, blocks.signals, {"row": transmit_ratio(workspace)})
    maps["UNIT1"] = blocks.uniform
    if blocks.power:
        maps["denoised"] = denoised(workspace, blocks, workspace.settings["denoising"])
    return maps


MP2RAGE = Method(
    "MP2RAGE",
    "MP2RAGE T1 mapping",
    takes="the two inversions of an MP2RAGE with their UNIT1, with their phase, or as real and imaginary "
    "parts. They need InversionTime, FlipAngle, RepetitionTimeExcitation, RepetitionTimePreparation and "
    "NumberShots",
    writes="T1map, R1map, M0map, UNIT1, and a UNIT1 with desc-denoised",
    algorithm="inversion of the steady-state ratio of the two blocks, "
    "within its monotonic range at each voxel's B1",
    references=(
        "Marques et al. 2010, doi:10.1016/j.neuroimage.2009.10.002",
        "Marques and Gruetter 2013, doi:10.1371/journal.pone.0069294",
        "O'Brien et al. 2014, doi:10.1371/journal.pone.0099676",
    ),
    fit=fit,
    kernels=(TWO_BLOCK,),
    settings=(
        Setting("efficiency", 0.96, "The efficiency of the inversion.", limits=(0.1, 1)),
        Setting(
            "range",
            "monotonic",
            "extended also fits T1 beyond UNIT1's turning points, from the magnitudes.",
            ("monotonic", "extended"),
        ),
        Setting(
            "denoising",
            5.0,
            "The denoised UNIT1's regularisation, in units of the noise floor.",
            limits=(0.01, 1000),
        ),
        Setting(
            "unit1_range",
            [0, 4095],
            "The values of a stored UNIT1 that mean -0.5 and 0.5, unless it is in that range.",
            limits=(-1e9, 1e9),
        ),
        NOISE,
    ),
    limits="T1 beyond the monotonic range, as in CSF with some protocols, is 0 and flagged as at a bound. "
    "UNIT1 is not corrected for B1, and is not masked.",
)
MP2RAGE_ME = replace(
    MP2RAGE,
    name="MP2RAGE-ME",
    title="Multi-echo MP2RAGE T1 and R2* mapping",
    takes="what MP2RAGE takes, with several echoes in the second block, each with its EchoTime",
    writes="the maps of MP2RAGE, R2starmap and T2starmap",
    algorithm=f"{MP2RAGE.algorithm}; nonlinear least squares for R2* on the second block's echoes",
    references=(*MP2RAGE.references, "Caan et al. 2019, Human Brain Mapping (MP2RAGEME)"),
    parent="MP2RAGE",
    limits="If the blocks begin at different echo times, the phase of the second is extrapolated to the "
    "echo time of the first, with the field that its echoes show.",
)
STAGE = Stage(
    "MP2RAGE",
    (MP2RAGE, MP2RAGE_ME),
    plan,
    provides=("T1map",),
    also_writes=("R1map", "M0map"),
    naming=Naming(
        "inv-1_part-mag_MP2RAGE, UNIT1",
        varying=("inv", "echo", "flip"),
        suffixes=("MP2RAGE", "UNIT1"),
        listed=("InversionTime", "FlipAngle"),
    ),
    uses_phase=True,
    may_vary=("InversionTime", "FlipAngle", "RepetitionTime", "EchoTime", "EchoTrainLength"),
)
