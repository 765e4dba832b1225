"""RB1COR: the head coil's receive profile relative to the body coil's."""

from qmrifit.bids.collection import Collection
from qmrifit.bids.grouping import Naming
from qmrifit.engine.voxels import VoxelModel
from qmrifit.images.smoothing import smooth
from qmrifit.images.volume import Stored, finite
from qmrifit.methods.common.ratio_kernel import RATIO, ratio_model
from qmrifit.methods.common.transmit import smoothing_width
from qmrifit.toolkit.declaration import AUTO, Method, Setting, Stage
from qmrifit.toolkit.job import Job, Output
from qmrifit.toolkit.series import pair_parts
from qmrifit.toolkit.session import Session
from qmrifit.toolkit.workspace import Maps, Workspace

_OUTPUT = Output(
    "RB1map",
    "RB1map",
    "percent",
    "fmap",
    estimated=False,
    description="The head coil's signal, in percent of the body coil's.",
)


def model() -> VoxelModel:
    """Takes the body coil's image, then the head coil's."""
    return ratio_model("RB1map", offset=0, gain=100)


def plan(collection: Collection, session: Session) -> list[Job]:
    series = pair_parts(collection)
    images = series.collection
    images.sort([member.role != "head" for member in images.members])
    if [member.role for member in images.members] != ["head", "body"]:
        raise images.refuse(
            "RB1COR needs one acq-head and one acq-body image, with the same text after those words. "
            "Add or rename them."
        )
    inputs = series.inputs(lambda member: member.role, lambda member: member.role)
    return [
        session.job("RB1COR", images, "RB1COR, with the head and the body coil.", inputs, [_OUTPUT], None)
    ]


def fit(workspace: Workspace[None]) -> Maps:
    grid, signals = workspace.grid, workspace.magnitudes("body") + workspace.magnitudes("head")
    workspace.set_mask(signals)
    if width := smoothing_width(workspace, 12.0):
        body, head = (finite(volume.array()) for volume in signals)
        both = (body != 0) & (head != 0)
        signals = [Stored.of(grid, smooth(image * both, grid, width)) for image in (body, head)]
        workspace.notes.corrected(
            f"The images of both coils were smoothed with a Gaussian of {width:g} mm FWHM."
        )
        workspace.fields["SmoothingFWHM"] = width
    return workspace.fit(model(), signals)


RB1COR = Method(
    "RB1COR",
    "Receive sensitivity mapping",
    takes="an RB1COR pair, acq-head and acq-body. Its map corrects the contrast of MPM or MTS that is named "
    "by IntendedFor, or by the rest of the label, as in acq-headPDw",
    writes="fmap/RB1map",
    algorithm="the ratio of the smoothed head-coil and body-coil images",
    references=("Papp et al. 2016, doi:10.1002/mrm.26058",),
    fit=fit,
    kernels=(RATIO,),
    settings=(
        Setting(
            "smoothing",
            AUTO,
            "FWHM in mm; 0 for none; auto takes 12 mm, less in a field of view under 240 mm.",
            limits=(0, 200),
            old_auto=-1,
        ),
    ),
)
STAGE = Stage(
    "RB1COR",
    (RB1COR,),
    plan,
    provides=("RB1map",),
    naming=Naming("acq-head_RB1COR", roles="head|body"),
    may_vary=("ReceiveCoilName", "ReceiveCoilActiveElements"),
)
