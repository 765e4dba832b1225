"""TB1EPI: B1+ from spin and stimulated echoes at several flip angles."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from qmrifit.bids import units
from qmrifit.bids.collection import Collection, listed
from qmrifit.bids.fields import as_number
from qmrifit.bids.grouping import Naming
from qmrifit.bids.names import label_order
from qmrifit.engine import status
from qmrifit.frozen import frozen
from qmrifit.images.unwarp import extended_field, shift_along
from qmrifit.images.volume import Formula, Stored, Volume, finite
from qmrifit.methods.common import transmit
from qmrifit.methods.fields.stimulated_echo_kernel import STIMULATED_ECHO, model
from qmrifit.toolkit.b0_choice import choose_field_map, field_in_hertz
from qmrifit.toolkit.declaration import AUTO, Method, Setting, Stage
from qmrifit.toolkit.job import Job, Source
from qmrifit.toolkit.quality import Axis
from qmrifit.toolkit.series import pair_parts
from qmrifit.toolkit.session import Session
from qmrifit.toolkit.workspace import Maps, Workspace


@frozen
class Unwarping:
    axis: int
    voxels_per_hz: float


@frozen
class Protocol:
    # In radians, rising. Each has a spin echo and a stimulated echo.
    flips: Sequence[float]
    mixing_time: float
    # That of the tissue, which decays during the mixing time.
    t1: float
    unwarping: Unwarping | None


def _plan_unwarping(images: Collection, session: Session) -> tuple[Unwarping | None, dict[str, Source]]:
    """Unwarping is a refinement: where it is in doubt the map is made without it, and says so."""
    if not session.settings["TB1EPI"]["unwarp"]:
        return None, {}
    member, field = images.members[0], choose_field_map(images, session)
    readout, direction = (
        as_number(member.metadata.get("TotalReadoutTime")),
        member.text("PhaseEncodingDirection"),
    )
    seconds = units.in_seconds([readout], (0.001, 0.3)) if readout else None
    if isinstance(field, str):
        obstacle = field
    elif not seconds:
        obstacle = (
            f"TotalReadoutTime is {f'{readout:g}, impossible in s and in ms' if readout else 'missing'}"
        )
    elif direction not in ("i", "j", "k", "i-", "j-", "k-"):
        obstacle = f"PhaseEncodingDirection is {direction or 'missing'}"
    else:
        shift = images.times("TotalReadoutTime", (0.001, 0.3))[0] * (-1 if direction.endswith("-") else 1)
        return Unwarping("ijk".index(direction[0]), shift), {
            "B0": field.field,
            "B0:magnitude": field.magnitude,
        }
    images.notes.warn(f"The B1 map is not unwarped: {obstacle}.")
    return None, {}


def plan(collection: Collection, session: Session) -> list[Job]:
    series = pair_parts(collection)
    images, settings = series.collection, session.settings["TB1EPI"]
    by_time = images.has("EchoTime") and len(set(images.numbers("EchoTime"))) == 2
    echoes: list[Any] = (
        images.numbers("EchoTime")
        if by_time
        else [label_order(m.entity("echo") or "") for m in images.members]
    )
    images.sort(echoes, images.flip_angles())
    degrees, half = images.numbers("FlipAngle"), echoes.count(min(echoes))
    if len(set(echoes)) != 2 or degrees[:half] != degrees[half:]:
        raise images.refuse(
            f"each FlipAngle needs a spin echo (echo-1) and a stimulated echo (echo-2), but the first are at "
            f"{listed(degrees[:half])} and the others at {listed(degrees[half:]) or 'none'}. "
            "Add the missing images."
        )
    images.varying("FlipAngle", degrees[:half], 2)
    if (t1 := settings["t1"]) == AUTO:
        t1 = 1.633 if images.is_high_field else 1.192
        images.notes.assume(f"T1 is taken as {t1} s during the mixing time.")
    mixing_time = images.constant("MixingTime", images.times("MixingTime", units.MIXING_TIME))
    unwarping, needs = _plan_unwarping(images, session)
    protocol = Protocol([math.radians(angle) for angle in degrees[:half]], mixing_time, t1, unwarping)
    reason = f"TB1EPI with {half} pairs of spin and stimulated echoes."
    return [session.job("TB1EPI", images, reason, series.inputs(), transmit.OUTPUTS, protocol, needs)]


def _unwarp(
    workspace: Workspace[Protocol], unwarping: Unwarping, maps: Maps, anatomy: Volume
) -> tuple[Maps, Volume]:
    grid, axis, needs = workspace.grid, unwarping.axis, workspace.job.needs
    field = field_in_hertz(workspace.inputs.native(needs["B0"].input), needs["B0"].input)
    magnitude = workspace.inputs.native(needs["B0:magnitude"].input)
    hertz, undistorted = extended_field(field, magnitude, grid, workspace.inputs.motion.get("B0"))
    shift, image = unwarping.voxels_per_hz * hertz, finite(anatomy.array())
    # The sign of a field map is the vendor's, so the overlap with its magnitude has the last word.
    stated, opposite = (
        1 - np.corrcoef(shift_along(image, sign * shift, axis).ravel(), undistorted.ravel())[0, 1]
        for sign in (1, -1)
    )
    if opposite < 0.8 * stated:
        workspace.notes.warn(
            "The B1 map is not unwarped: the opposite of PhaseEncodingDirection matches the field map's "
            "magnitude better. Check it, and correct it with --set."
        )
        return maps, anatomy
    b1 = maps["TB1map"].array()
    codes = shift_along(maps["status"].array(), shift, axis, order=0).astype(np.uint8)
    weight = shift_along((b1 > 0).astype(np.float32), shift, axis)
    b1 = np.where(codes == status.FITTED, shift_along(b1, shift, axis) / np.maximum(weight, 1e-6), 0)
    workspace.notes.corrected("The B1+ map was unwarped with the B0 field map.")
    return {"TB1map": Stored.of(grid, b1), "status": Stored.of(grid, codes)}, Stored.of(
        grid, shift_along(image, shift, axis)
    )


def fit(workspace: Workspace[Protocol]) -> Maps:
    protocol, signals = workspace.protocol, workspace.magnitudes()
    flips = protocol.flips
    anatomy: Volume = Formula(
        lambda *echoes: np.linalg.norm(np.array(echoes, float), axis=0), *signals[: len(flips)]
    )
    workspace.set_mask(signals[: len(flips)])
    axis = Axis(
        "Flip angle (°)",
        np.degrees([*flips, *flips]).round(6).tolist(),
        ["spin echo"] * len(flips) + ["stimulated echo"] * len(flips),
    )
    maps = workspace.fit(
        model(flips, protocol.mixing_time, protocol.t1, workspace.settings["largest_sd"]),
        signals,
        axis=axis,
    )
    if protocol.unwarping:
        maps, anatomy = _unwarp(workspace, protocol.unwarping, maps, anatomy)
    return transmit.finish(workspace, maps, anatomy)


TB1EPI = Method(
    "TB1EPI",
    "Spin-echo and stimulated-echo B1+ mapping",
    takes="a TB1EPI collection, with a spin echo and a stimulated echo at each angle. Each needs FlipAngle "
    "and MixingTime. To be unwarped it also needs TotalReadoutTime, PhaseEncodingDirection and a B0 map",
    writes="fmap/TB1map",
    algorithm="the mean over the five pairs with the brightest spin echoes, "
    "with the ambiguity past 90° resolved by their agreement",
    references=(
        "Jiru and Klose 2006, doi:10.1002/mrm.21083",
        "Lutti et al. 2010, Magnetic Resonance in Medicine 64:229",
    ),
    fit=fit,
    kernels=(STIMULATED_ECHO,),
    settings=(
        Setting(
            "t1",
            AUTO,
            "T1 during the mixing time, in s; auto takes 1.192, or 1.633 above 5 T.",
            limits=(0, 20),
            old_auto=0,
        ),
        Setting(
            "largest_sd",
            5.0,
            "Voxels whose pairs disagree by more, in percent, are filled from their neighbours.",
        ),
        Setting("unwarp", True, "Undo the EPI distortion with the session's B0 map."),
        transmit.SMOOTHING,
    ),
    limits="A B1 above about 160 % is mistaken for a lower one.",
)
STAGE = Stage(
    "TB1EPI",
    (TB1EPI,),
    plan,
    provides=("TB1map",),
    naming=Naming("echo-1_flip-1_TB1EPI", varying=("flip", "echo"), listed=("FlipAngle", "EchoTime")),
    may_vary=("FlipAngle", "EchoTime"),
)
