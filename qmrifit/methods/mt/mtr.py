"""MTR: the share of the signal that a magnetisation-transfer pulse removes."""

from typing import Any

from qmrifit.bids.collection import Collection, Member
from qmrifit.bids.grouping import Naming
from qmrifit.engine.voxels import VoxelModel
from qmrifit.images.volume import Volume
from qmrifit.methods.common.ratio_kernel import RATIO, ratio_model
from qmrifit.toolkit.declaration import NOISE, Method, Stage, anatomical
from qmrifit.toolkit.job import Job
from qmrifit.toolkit.series import pair_parts
from qmrifit.toolkit.session import Session, as_input
from qmrifit.toolkit.workspace import Maps, Workspace


def model() -> VoxelModel:
    """Takes MT off, then MT on."""
    return ratio_model("MTRmap", offset=100, gain=-100, low=-100, high=100)


def protocol_difference(off: Member, on: Member) -> str | None:
    """The first field, with its values, in which two images differ apart from the MT pulse."""
    in_seconds = [as_input(member).metadata for member in (off, on)]
    for key in ("FlipAngle", "RepetitionTimeExcitation", "RepetitionTime", "EchoTime"):
        first, second = (fields.get(key) for fields in in_seconds)
        if first and second and abs(first - second) > 0.02 * first:
            return f"{key} ({first:g} and {second:g})"
    return None


def warn_if_swapped(workspace: Workspace[Any], off: Volume, on: Volume) -> None:
    if (ratio := workspace.median_ratio(on, off)) > 1:
        workspace.notes.warn(
            f"The MT-on image is the brighter ({ratio:.2f} times), but the pulse can only darken it. "
            "The images or their MTState are probably swapped."
        )


def plan(collection: Collection, session: Session) -> list[Job]:
    series = pair_parts(collection)
    images = series.collection
    images.sort(images.mt_states())
    if (states := images.mt_states()) != [False, True]:
        raise images.refuse(
            "MTR needs one image with MTState false (mt-off) and one with true (mt-on), "
            f"but has {states.count(False)} "
            f"and {states.count(True)}. Add the missing one, or tell repeats apart with run-."
        )
    if difference := protocol_difference(*images.members):
        raise images.refuse(
            f"the two images differ in {difference}, so their ratio is no MTR. Correct the sidecars."
        )
    inputs = series.inputs(scan=lambda member: "MTon" if member.metadata["MTState"] else "MToff")
    return [session.job("MTR", images, "MTR, with the pulse on and off.", inputs, anatomical("MTRmap"), None)]


def fit(workspace: Workspace[None]) -> Maps:
    signals = workspace.magnitudes()
    workspace.set_mask(signals)
    warn_if_swapped(workspace, *signals)
    return workspace.fit(model(), signals)


MTR = Method(
    "MTR",
    "Magnetisation transfer ratio",
    takes="an MTR pair, with and without the pulse. MTState or the mt- entity tells them apart",
    writes="MTRmap",
    algorithm="100 (S_off - S_on) / S_off",
    references=("Wolff and Balaban 1989, Magnetic Resonance in Medicine 10:135",),
    fit=fit,
    kernels=(RATIO,),
    settings=(NOISE,),
    limits="MTR depends on T1, B1 and the protocol, and is not corrected for them.",
)
STAGE = Stage(
    "MTR",
    (MTR,),
    plan,
    also_writes=("MTRmap",),
    naming=Naming("mt-on_MTR", varying=("mt",), roles="MTon|MToff", listed=("MTState",)),
    may_vary=("MTState",),
)
