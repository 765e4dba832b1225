"""TB1DAM: B1+ from fully relaxed images at two or more flip angles."""

import math
from collections.abc import Sequence

import numpy as np

from qmrifit.bids.collection import Collection, listed
from qmrifit.bids.fields import as_number
from qmrifit.bids.grouping import Naming
from qmrifit.frozen import frozen
from qmrifit.images.volume import Formula
from qmrifit.methods.common import transmit
from qmrifit.methods.fields.dam_kernel import DAM, largest_b1, model
from qmrifit.toolkit.declaration import Method, Stage
from qmrifit.toolkit.job import Job
from qmrifit.toolkit.quality import Axis
from qmrifit.toolkit.series import pair_parts
from qmrifit.toolkit.session import Session
from qmrifit.toolkit.workspace import Maps, Workspace


@frozen
class Protocol:
    # In radians, rising.
    flips: Sequence[float]


def plan(collection: Collection, session: Session) -> list[Job]:
    series = pair_parts(collection)
    images = series.collection
    images.sort(images.flip_angles(most=720))
    degrees = images.numbers("FlipAngle")
    images.varying("FlipAngle", degrees, 2)
    flips = [math.radians(angle) for angle in degrees]
    if largest_b1(flips) < 1.1:
        raise images.refuse(
            f"at a FlipAngle of {listed(degrees)}, magnitudes cannot tell B1 above 100 % from below. "
            "Check the angles."
        )
    if largest_b1(flips) < 1.4:
        images.notes.warn(
            f"At these angles, a B1 above {100 * largest_b1(flips):.0f} % reads as its mirror "
            "image below that."
        )
    inputs = series.inputs(scan=lambda member: f"flip{member.metadata['FlipAngle']:g}")
    metadata = inputs[0].metadata
    if (
        tr := as_number(metadata.get("RepetitionTimeExcitation", metadata.get("RepetitionTime")))
    ) and tr < 2.5:
        images.notes.warn(
            f"The method assumes full relaxation, but TR is {tr:g} s: "
            "B1 reads high where T1 exceeds a third of that."
        )
    reason = f"TB1DAM at {len(flips)} angles."
    return [session.job("TB1DAM", images, reason, inputs, transmit.OUTPUTS, Protocol(flips))]


def fit(workspace: Workspace[Protocol]) -> Maps:
    signals, flips = workspace.magnitudes(), workspace.protocol.flips
    workspace.set_mask(signals)
    maps = workspace.fit(
        model(flips), signals, axis=Axis("Flip angle (°)", np.degrees(flips).round(6).tolist())
    )
    return transmit.finish(workspace, maps, Formula(lambda *values: np.max(values, axis=0), *signals))


TB1DAM = Method(
    "TB1DAM",
    "Double-angle B1+ mapping",
    takes="a TB1DAM (or B1DAM) collection at two or more angles. Each image needs FlipAngle",
    writes="fmap/TB1map",
    algorithm="least squares on S = A |sin(B1 a)|",
    references=("Insko and Bolinger 1993, doi:10.1006/jmra.1993.1133",),
    fit=fit,
    kernels=(DAM,),
    settings=(transmit.SMOOTHING,),
    limits="It assumes full relaxation: at 60° and 120°, B1 reads 3 % high when TR is three times T1. "
    "Slice profiles bias it. With two angles, the larger must stay below 180°.",
)
STAGE = Stage(
    "TB1DAM",
    (TB1DAM,),
    plan,
    provides=("TB1map",),
    naming=Naming("flip-1_TB1DAM", varying=("flip",), listed=("FlipAngle",)),
    may_vary=("FlipAngle",),
)
