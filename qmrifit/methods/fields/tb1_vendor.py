"""TB1TFL and TB1RFM: B1+ from the flip-angle maps of Siemens' product sequences."""

import math
from dataclasses import replace

from qmrifit.bids.collection import Collection
from qmrifit.bids.grouping import Naming
from qmrifit.engine.voxels import VoxelModel
from qmrifit.images.volume import Formula
from qmrifit.methods.common import transmit
from qmrifit.toolkit.declaration import Method, Stage
from qmrifit.toolkit.job import Job
from qmrifit.toolkit.session import Session, as_input
from qmrifit.toolkit.workspace import Maps, Workspace

# The stored value of 0 degrees, and the degrees in one unit.
_ENCODINGS = {"TB1TFL": (0.0, 0.1), "TB1RFM": (2048.0, 180 / 2048)}
_PLAUSIBLE_MEDIAN = (40, 170)


def model(method: str, flip: float) -> VoxelModel:
    zero, step = _ENCODINGS[method]
    gain = 100 * step / math.degrees(flip)
    return VoxelModel("ratio", [(-zero * gain, gain, 0, math.inf)], ("TB1map",), parameters=1, signed=True)


def _cure(method: str) -> str:
    return (
        "FlipAngle must be the angle of the preparation pulse, not of the readout. Look it up in the "
        f"protocol (often 80 or 90 degrees), and pass --set {method}.FlipAngle=VALUE."
    )


def plan(collection: Collection, session: Session) -> list[Job]:
    method = collection.family
    images = collection.subset(member for member in collection.members if member.role == "famp")
    anatomy = [member for member in collection.members if member.role == "anat" and member.part == "mag"]
    if len(images.members) != 1:
        raise collection.refuse(
            f"{method} needs one flip-angle map, named acq-famp, but has {len(images.members)}. "
            "Add or rename it."
        )
    flip = images.flip_angles()[0]
    if flip < 20:
        raise images.refuse(f"FlipAngle is {flip:g}. {_cure(method)}")
    if not anatomy:
        images.notes.warn("There is no acq-anat image, so air cannot be kept out of the smoothing.")
    inputs = [as_input(images.members[0], "famp"), *(as_input(member, "anat") for member in anatomy[:1])]
    reason = f"{method} with a nominal angle of {flip:g} degrees."
    return [session.job(method, images, reason, inputs, transmit.OUTPUTS, {"flip": math.radians(flip)})]


def fit(workspace: Workspace) -> Maps:
    method, flip, angles = workspace.job.method, workspace.protocol["flip"], workspace.volumes("famp")
    anatomy = (
        workspace.volumes("anat") or [Formula(lambda values: abs(values) > _ENCODINGS[method][0], *angles)]
    )[0]
    workspace.set_mask([anatomy])
    maps = workspace.fit(model(method, flip), angles)
    median = transmit.median_percent(workspace, maps["TB1map"])
    if not _PLAUSIBLE_MEDIAN[0] < median < _PLAUSIBLE_MEDIAN[1]:
        raise workspace.refuse(
            f"a FlipAngle of {math.degrees(flip):g} gives a median B1 of {median:.0f} %. {_cure(method)}"
        )
    return transmit.finish(workspace, maps, anatomy)


TB1TFL = Method(
    "TB1TFL",
    "Presaturated turbo-FLASH B1+ mapping",
    takes="TB1TFL, acq-famp and acq-anat: FlipAngle, the preparation pulse's",
    writes="fmap/TB1map",
    algorithm="the scanner's flip-angle map divided by the nominal angle",
    references=("Chung et al. 2010, doi:10.1002/mrm.22423",),
    fit=fit,
    kernels=("ratio",),
    settings=(transmit.SMOOTHING,),
    limits="A median outside 40 to 170 % is refused. A FlipAngle of 90 where the pulse was 80 cannot be seen "
    "in the data.",
)
TB1RFM = replace(
    TB1TFL,
    name="TB1RFM",
    title="rf_map B1+ mapping",
    takes="TB1RFM or TB1RMF, as TB1TFL",
    references=("Jiru and Klose 2006, doi:10.1002/mrm.21083",),
)
STAGES = tuple(
    Stage(
        method.name,
        (method,),
        plan,
        provides=("TB1map",),
        naming=Naming(f"acq-famp_{method.name}", roles="anat|famp"),
    )
    for method in (TB1TFL, TB1RFM)
)
