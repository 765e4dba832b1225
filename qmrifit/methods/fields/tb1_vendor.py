"""TB1TFL and TB1RFM: B1+ from the flip-angle maps of Siemens' product sequences."""

import math
from collections.abc import Sequence
from dataclasses import replace
from posixpath import basename

from qmrifit.bids import clues
from qmrifit.bids.collection import Collection
from qmrifit.bids.grouping import Naming
from qmrifit.engine.voxels import VoxelModel
from qmrifit.frozen import frozen
from qmrifit.images.volume import Formula
from qmrifit.methods.common import transmit
from qmrifit.methods.common.ratio_kernel import RATIO, scale_model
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
    return scale_model("TB1map", offset=-zero * gain, gain=gain)


@frozen
class Protocol:
    # The nominal angle of the preparation pulse, in radians.
    flip: float


def select(collections: Sequence[Collection]) -> list[Collection]:
    """Finds the angle map and its anatomical image by their sidecars, where their names do not say."""
    found = [_with_stated_roles(collection) for collection in collections]
    maps = [item for item in found if {member.role for member in item.members} == {"famp"}]
    others = [item for item in found if all(member.role != "famp" for member in item.members)]

    def partners(one: Collection, among: Sequence[Collection]) -> list[Collection]:
        return [item for item in among if item.entities | {"acq": ""} == one.entities | {"acq": ""}]

    for lone in maps:
        images = partners(lone, others)
        if len(images) == 1 and len(images[0].members) == 1 and len(partners(lone, maps)) == 1:
            (host,) = images
            host.members = [replace(host.members[0], role="anat"), *lone.members]
            host.notes.add(lone.notes)
            found = [item for item in found if item is not lone]
    return found


def _with_stated_roles(collection: Collection) -> Collection:
    marked = {member: clue for member in collection.members if (clue := clues.angle_map(member.metadata))}
    result = collection.subset(collection.members)
    # One clue among images that all have their own ImageType is no shared sidecar's.
    overrules = all(member.text("ImageType") for member in collection.members) and len(marked) == 1
    for member, clue in marked.items():
        if member.role == "" or (member.role == "anat" and overrules and clue.is_certain):
            result.members = [
                replace(other, role="famp" if other is member else "anat") for other in collection.members
            ]
            note = result.notes.warn if member.role else result.notes.assume
            note(f"{basename(member.file.path)} is taken as the flip-angle map, from {clue}.")
    return result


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
    return [session.job(method, images, reason, inputs, transmit.OUTPUTS, Protocol(math.radians(flip)))]


def fit(workspace: Workspace[Protocol]) -> Maps:
    method, flip, angles = workspace.job.method, workspace.protocol.flip, workspace.volumes("famp")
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
    takes="the two images of a TB1TFL, acq-famp and acq-anat. The FlipAngle of the first must be that of the "
    "preparation pulse",
    writes="fmap/TB1map",
    algorithm="the scanner's flip-angle map divided by the nominal angle",
    references=("Chung et al. 2010, doi:10.1002/mrm.22423",),
    fit=fit,
    kernels=(RATIO,),
    settings=(transmit.SMOOTHING,),
    limits="A map whose median is outside 40 to 170 % is refused. A smaller mistake in FlipAngle, such as 90 "
    "where the pulse was 80, goes unnoticed and scales the whole map.",
)
TB1RFM = replace(
    TB1TFL,
    name="TB1RFM",
    title="rf_map B1+ mapping",
    takes="the two images of a TB1RFM (or TB1RMF), named and described as for TB1TFL",
    references=("Jiru and Klose 2006, doi:10.1002/mrm.21083",),
)
STAGES = tuple(
    Stage(
        method.name,
        (method,),
        plan,
        select=select,
        provides=("TB1map",),
        naming=Naming(f"acq-famp_{method.name}", roles="anat|famp"),
    )
    for method in (TB1TFL, TB1RFM)
)
