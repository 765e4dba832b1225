"""TB1DREAM: B1+ from the free induction decay and the stimulated echo that follow two pulses of angle a.

FID ~ cos²(a),   STE ~ sin²(a) / 2,   so   a = atan(sqrt(2 STE / FID))
"""

import math
from dataclasses import replace

from qmrifit.bids import clues
from qmrifit.bids.collection import Collection, Member
from qmrifit.bids.grouping import Naming
from qmrifit.engine.dialect import (
    Cells,
    LaneArray,
    Lanes,
    Nothing,
    Status,
    declared,
    jit,
    where,
)
from qmrifit.engine.status import FITTED, NO_SIGNAL
from qmrifit.engine.voxel_loop import VoxelKernel
from qmrifit.engine.voxels import VoxelModel
from qmrifit.frozen import frozen
from qmrifit.images.volume import Formula
from qmrifit.methods.common import transmit
from qmrifit.methods.fields import tb1_vendor
from qmrifit.toolkit.declaration import NOISE, Method, Stage
from qmrifit.toolkit.job import Job
from qmrifit.toolkit.series import pair_parts
from qmrifit.toolkit.session import Session
from qmrifit.toolkit.workspace import Maps, Workspace

_PLAUSIBLE_MEDIAN = (30, 170)
_CURE = (
    "FlipAngle must be the angle of the preparation pulses, not of the readout. Look it up in the protocol "
    "(often 50 or 60 degrees), and pass --set TB1DREAM.FlipAngle=VALUE."
)


@frozen
class Preparation:
    flip: float
    # Whether the input is the scanner's map in tenths of a degree, and not the raw pair.
    has_angle_map: bool = False


@declared
class Nominal:
    flip: float


class Field(Cells):
    TB1map: Lanes


@jit
def formula(y: LaneArray, _known: Nothing, nominal: Nominal, _work: Nothing, out: Field) -> Status:
    decay, echo = y[0], y[1]
    out.TB1map = 100.0 * math.acos(math.sqrt(decay / (decay + 2.0 * echo))) / nominal.flip
    return where((decay > 0.0) & (echo > 0.0), FITTED, NO_SIGNAL)


DREAM = VoxelKernel.closed_form("dream", formula)


def model(flip: float) -> VoxelModel:
    """Takes the free induction decay, then the stimulated echo."""
    return VoxelModel(DREAM, Nominal(flip=flip), parameters=2)


def _role(member: Member) -> str:
    if not member.role and clues.angle_map(member.metadata):
        return "famp"
    return member.role.removesuffix("-").replace("steam", "ste")


def plan(collection: Collection, session: Session) -> list[Job]:
    series = pair_parts(collection)
    images = series.collection
    found = {role: [m for m in images.members if _role(m) == role] for role in ("fid", "ste", "famp", "anat")}
    is_pair = len(found["fid"]) == len(found["ste"]) == 1
    if not is_pair and len(found["famp"]) != 1:
        raise images.refuse(
            "TB1DREAM needs one acq-fid and one acq-ste image, or the scanner's angle map as acq-famp. "
            "Add or rename them."
        )
    anatomy = [*found["anat"], *found["fid"]][:1]
    measuring = images.view(found["fid"] + found["ste"] if is_pair else found["famp"])
    flip = measuring.constant("FlipAngle", measuring.flip_angles())
    if not 20 <= flip < 90:
        raise measuring.refuse(f"FlipAngle is {flip:g}. {_CURE}")
    if not is_pair:
        images.notes.assume("The angle map is taken to be in tenths of a degree.")
        if not anatomy:
            images.notes.warn("There is no acq-anat image, so air cannot be kept out of the smoothing.")
    images.members = measuring.members + anatomy * (not is_pair)
    outputs = [replace(output, estimated=is_pair) for output in transmit.OUTPUTS]
    reason = f"TB1DREAM at {flip:g} degrees, from {'the raw pair' if is_pair else 'an angle map'}."
    protocol = Preparation(math.radians(flip), not is_pair)
    return [session.job("TB1DREAM", images, reason, series.inputs(role=_role), outputs, protocol)]


def fit(workspace: Workspace[Preparation]) -> Maps:
    flip, signals = workspace.protocol.flip, workspace.magnitudes()
    if workspace.protocol.has_angle_map:
        angles, *others = signals
        anatomy = others[0] if others else Formula(lambda values: values > 0, angles)
        workspace.set_mask([anatomy])
        maps = workspace.fit(tb1_vendor.model("TB1TFL", flip), [angles])
    else:
        # This sum does not depend on the preparation's angle.
        anatomy = Formula(lambda decay, echo: decay + 2 * echo, *signals)
        workspace.set_mask(signals)
        maps = workspace.fit(model(flip), signals)
    median = transmit.median_percent(workspace, maps["TB1map"])
    if not _PLAUSIBLE_MEDIAN[0] < median < _PLAUSIBLE_MEDIAN[1]:
        units = "The angle map must be in tenths of a degree. " * workspace.protocol.has_angle_map
        raise workspace.refuse(
            f"a FlipAngle of {math.degrees(flip):g} gives a median B1 of {median:.0f} %. {units}{_CURE}"
        )
    return transmit.finish(workspace, maps, anatomy)


TB1DREAM = Method(
    "TB1DREAM",
    "DREAM B1+ mapping",
    takes="TB1DREAM, acq-fid and acq-ste, or the scanner's acq-famp: FlipAngle, the preparation pulses'",
    writes="fmap/TB1map",
    algorithm="atan(sqrt(2 STE / FID)), or the scanner's angle map, divided by the nominal angle",
    references=("Nehrke and Börnert 2012, doi:10.1002/mrm.24158",),
    fit=fit,
    settings=(transmit.SMOOTHING, NOISE),
    limits="It corrects other fits only where the session has no other B1 map, or with --b1 TB1DREAM. Angles "
    "above 90° read as their mirror image, and recovery during the readout makes B1 read low.",
)
_NAMING = Naming("acq-fid_TB1DREAM", roles="(fid|ste(am)?|famp|refv|anat)-?")
STAGES = (Stage("TB1DREAM", (TB1DREAM,), plan, provides=("TB1map",), naming=_NAMING, addition=True),)
