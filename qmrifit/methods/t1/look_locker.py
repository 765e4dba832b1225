"""Look-Locker and MOLLI: T1 from images read out one after another behind an inversion.

    S = A - B exp(-TI / T1*),    T1 = T1* (B / A - 1) / efficiency

The readout speeds the recovery up, and lowers its end by as much, so no B1 map is needed.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from qmrifit.bids.collection import Collection
from qmrifit.bids.consistency import without_odd_images
from qmrifit.bids.fields import as_boolean
from qmrifit.engine.dialect import (
    Amplitude,
    Cells,
    LaneArray,
    Lanes,
    Nothing,
    Status,
    declared,
    dot,
    jit,
    where,
)
from qmrifit.engine.status import AT_BOUND, FITTED, LABELS
from qmrifit.engine.voxel_loop import VoxelKernel
from qmrifit.engine.voxels import VoxelFit, VoxelModel
from qmrifit.errors import CollectionError
from qmrifit.methods.t1 import inversion_kernel as recovery
from qmrifit.methods.t1 import irt1
from qmrifit.toolkit.declaration import T1_BOUNDS, Method, Setting, Stage, anatomical
from qmrifit.toolkit.job import Job, Output
from qmrifit.toolkit.session import Session
from qmrifit.toolkit.workspace import Maps, Workspace

EFFICIENCY = Setting("efficiency", 1.0, "The share of the magnetisation that is inverted.", limits=(0.5, 1))
_SHORTEST_T1, _LONGEST_T1 = T1_BOUNDS
_LEAST_OVER_APPARENT = 0.8
_NO_INVERSION = (
    "The Look-Locker correction needs a full inversion, and each InversionTime counted from it. "
    "For a saturation recovery, pass --set IRT1.LookLocker=false."
)
_APPARENT = Output(
    "apparent_T1map", "T1map", "s", desc="apparent", description="T1*, the time constant under the readout."
)


@declared
class Train:
    timing: recovery.Protocol
    efficiency: float


class Times(Cells):
    T1map: Lanes
    R1map: Lanes
    apparent_T1map: Lanes
    # T1* with the next best polarity, and the root of how much larger its sum of squares is.
    rival: Lanes
    gap: Amplitude


@jit
def estimate(
    y: LaneArray, known: Nothing, train: Train, work: recovery.Work, found: recovery.Parameters
) -> Status:
    return recovery.estimate(y, known, train.timing, work, found)


@jit
def signal(
    at: recovery.Parameters, known: Nothing, train: Train, work: recovery.Work, curve: LaneArray
) -> None:
    recovery.signal(at, known, train.timing, work, curve)


@jit
def derive(at: recovery.Parameters, _known: Nothing, train: Train, work: recovery.Work, out: Times) -> Status:
    apparent = math.exp(at.log_t1)
    # With complex data, the part of B that is in phase with A.
    b_over_a = (
        -math.exp(train.timing.first_time / apparent) * dot(at.swing, at.offset) / dot(at.offset, at.offset)
    )
    out.T1map = apparent * (b_over_a - 1.0) / train.efficiency
    out.R1map, out.apparent_T1map = 1.0 / out.T1map, apparent
    out.rival, out.gap = math.exp(work.rival_log_t1), work.gap
    return where((out.T1map > _SHORTEST_T1) & (out.T1map < _LONGEST_T1), FITTED, AT_BOUND)


TRAIN = VoxelKernel("look_locker", estimate, signal, derive)


def _add_rival(fit: VoxelFit, noise: float) -> None:
    """Each map is taken to be as far from the other polarity's, in proportion, as T1* is."""
    apparent = fit["apparent_T1map"]
    change = np.divide(fit["rival"] - apparent, apparent, out=np.zeros_like(apparent), where=apparent > 0)
    for key in ("T1map", "R1map", "apparent_T1map"):
        np.hypot(fit.error(key), recovery.rival_share(fit, noise) * change * fit[key], out=fit.error(key))


def model(inversion_times: Sequence[float], data: str, efficiency: float) -> VoxelModel:
    plain = recovery.model(inversion_times, data)
    train = Train(timing=plain.protocol, efficiency=efficiency)
    return replace(plain, kernel=TRAIN, protocol=train, widen_errors=_add_rival)


def _select(collections: Sequence[Collection]) -> list[Collection]:
    return [
        without_odd_images(collection, irt1.MAY_VARY, fewest=4)
        for collection in collections
        if any(as_boolean(member.metadata.get("LookLocker")) for member in collection.members)
    ]


def plan(collection: Collection, session: Session) -> list[Job]:
    collection.notes.assume(
        "The magnetisation is taken to have recovered fully before each inversion, and the inversion's "
        f"efficiency to be {session.settings['LookLocker']['efficiency']:g} (LookLocker.efficiency)."
    )
    outputs = [*anatomical("T1map", "R1map"), _APPARENT]
    job = irt1.plan_recovery(collection, session, "LookLocker", outputs)
    return [replace(job, reason=f"{job.reason} LookLocker is true.", replaces=LOOK_LOCKER.replaces)]


def _warn_of_short_rest(workspace: Workspace[irt1.Protocol], t1: np.ndarray) -> None:
    fields, last = workspace.job.inputs[0].metadata, workspace.protocol.inversion_times[-1]
    cycle = fields.get("RepetitionTimePreparation", fields.get("RepetitionTime", 0))
    typical = np.median(t1[t1 > 0]) if (t1 > 0).any() else 0
    if 0 <= (rest := cycle - last) < 3 * typical:
        workspace.notes.warn(
            f"Only {rest:.3g} s pass between the last image and the next inversion, under three times the "
            f"median T1 of {typical:.3g} s. The magnetisation has not recovered by then, so T1 reads low."
        )


def fit(workspace: Workspace[irt1.Protocol]) -> Maps:
    try:
        maps = irt1.fit_recovery(workspace, partial(model, efficiency=workspace.settings["efficiency"]))
    except CollectionError as error:
        if LABELS[AT_BOUND][0] not in str(error):
            raise
        raise CollectionError(f"{error} {_NO_INVERSION}") from None
    # A readout can only speed the recovery up.
    if (ratio := workspace.median_ratio(maps["T1map"], maps["apparent_T1map"])) < _LEAST_OVER_APPARENT:
        workspace.notes.warn(
            f"T1 is only {ratio:.2f} times the apparent T1*, but should be longer, so it is wrong. "
            f"{_NO_INVERSION}"
        )
    _warn_of_short_rest(workspace, workspace.sample([maps["T1map"]])[0])
    return maps


LOOK_LOCKER = Method(
    "LookLocker",
    "Look-Locker and MOLLI T1 mapping",
    takes="an IRT1 series with LookLocker true, each image with its own InversionTime",
    writes="T1map, R1map, and the uncorrected T1* as desc-apparent T1map",
    algorithm="nonlinear least squares on S = A - B exp(-TI/T1*), and T1 = T1* (B/A - 1)",
    references=("Messroghli et al. 2004, doi:10.1002/mrm.20110",),
    fit=fit,
    settings=(EFFICIENCY, *irt1.IRT1.settings),
    kernels=(TRAIN,),
    parent="IRT1",
    replaces="IRT1",
    limits="T1 reads low if the inversion is imperfect, or if the magnetisation has not recovered before it. "
    "For MOLLI the correction is an approximation. The heart's motion is not corrected.",
)
STAGES = (
    Stage(
        "IRT1",
        (LOOK_LOCKER,),
        plan,
        provides=("T1map",),
        also_writes=("R1map",),
        select=_select,
        uses_phase=True,
        may_vary=irt1.MAY_VARY,
    ),
)
