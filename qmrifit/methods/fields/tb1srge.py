"""TB1SRGE: B1+ by SA2RAGE, iterated with the T1 of the session's MP2RAGE."""

import math
from dataclasses import replace

import numpy as np

from qmrifit.bids.collection import Collection, listed
from qmrifit.bids.grouping import Naming
from qmrifit.engine.voxels import VoxelModel, evaluate
from qmrifit.errors import CollectionError
from qmrifit.frozen import frozen
from qmrifit.images.volume import Constant, Formula, Volume
from qmrifit.methods.common import transmit, two_block
from qmrifit.methods.common.b1_correction import voltage_ratio
from qmrifit.methods.common.two_block_kernel import TWO_BLOCK, ratio_model
from qmrifit.methods.t1 import mp2rage
from qmrifit.methods.t1.mp2rage_images import Protocol as Mp2rageProtocol
from qmrifit.methods.t1.mp2rage_images import read_blocks
from qmrifit.toolkit.declaration import Method, Setting, Stage
from qmrifit.toolkit.job import Input, Job
from qmrifit.toolkit.matching import Candidate, intended_files
from qmrifit.toolkit.series import pair_parts
from qmrifit.toolkit.session import Session
from qmrifit.toolkit.workspace import Maps, Workspace

_COMPANION = "companion-"
_T1_RANGE = (0.1, 6.0)
_PASSES = 3


def model(timing: two_block.Timing) -> VoxelModel:
    """Takes both magnitudes and their phase difference, with T1 fixed. The saturation pulse scales
    with B1.
    """
    t1, log_percent = (
        np.arange(_T1_RANGE[0] - 0.025, _T1_RANGE[1] + 0.06, 0.025),
        np.linspace(math.log(10), math.log(250), 321),
    )
    b1 = np.exp(log_percent) / 100
    signals = two_block.block_signals(timing, t1[:, None], b1, -np.cos(b1 * np.pi / 2))
    return ratio_model(signals, t1, log_percent, "TB1map")


@frozen
class Protocol:
    timing: two_block.Timing
    # That of the MP2RAGE which gives T1, if there is one.
    companion: Mp2rageProtocol | None


def _plan_companion(images: Collection, session: Session) -> tuple[list[Input], Mp2rageProtocol | None]:
    """The inputs and protocol of the first MP2RAGE that this map will correct."""
    paths = [member.file.path for member in images.members]
    itself = Candidate(
        "TB1SRGE",
        paths[0],
        images.entities,
        intended_files((m.metadata for m in images.members), paths),
        None,
    )
    others = [
        item for item in session.collections if item.family == "MP2RAGE" and session.narrow(item, [itself])
    ]
    for other in sorted(others, key=lambda item: item.entities != images.entities):
        try:
            _, inputs, protocol = mp2rage.read_protocol(other, mp2rage.settings_for(other, session))
        except CollectionError:  # Its own job reports why.
            continue
        return [replace(item, role=_COMPANION + item.role, scan="MP2RAGE") for item in inputs], protocol
    return [], None


def plan(collection: Collection, session: Session) -> list[Job]:
    series, settings = pair_parts(collection, use_phase=True), session.settings["TB1SRGE"]
    images, causes = series.collection, []
    if not series.is_complex:
        causes.append(
            "magnitudes alone lose the sign of the first block, so B1 of 80 % and 128 % look alike. "
            "Add part-phase (or part-real and part-imag) for both blocks."
        )
    try:
        images.sort(two_block.read_preparation(images))
        if len(times := images.numbers("InversionTime")) != 2 or times[0] == times[1]:
            raise images.refuse(
                f"TB1SRGE has two values of InversionTime, but these are {listed(times)}. "
                "Add or correct the images."
            )
        timing = two_block.read_timing(images)
    except CollectionError as error:
        if not causes:
            raise
        causes.append(f"Also: {str(error).partition(': ')[2]}")
    if causes:
        raise images.refuse(" ".join(causes))
    companion, protocol = _plan_companion(images, session) if settings["iterate"] else ([], None)
    images.notes.assume(
        f"T1 is taken as {settings['t1']:g} s" + (" where MP2RAGE gives none." if companion else ".")
    )
    reason = "TB1SRGE" + (", iterated with the session's MP2RAGE." if companion else " at an assumed T1.")
    inputs = series.inputs(lambda _: "own") + companion
    return [session.job("TB1SRGE", images, reason, inputs, transmit.OUTPUTS, Protocol(timing, protocol))]


def fit(workspace: Workspace[Protocol]) -> Maps:
    magnitudes, phases = workspace.magnitudes("own"), workspace.phases("own")
    signals = [*magnitudes, Formula(np.subtract, *phases)]
    workspace.set_mask(magnitudes[1:])
    own, assumed = model(workspace.protocol.timing), workspace.settings["t1"]
    t1: Volume = Constant(workspace.grid, assumed)
    if companion := workspace.protocol.companion:
        other = mp2rage.model_of(replace(companion, extended=True))
        inputs = workspace.job.inputs
        gain = voltage_ratio(
            [item for item in inputs if item.role != "own"], [item for item in inputs if item.role == "own"]
        )

        def iterate(*rows: np.ndarray) -> np.ndarray:
            values = np.full(rows[0].size, assumed, np.float32)
            for _ in range(_PASSES):
                b1 = evaluate(own, np.array(rows[:3]), {"row": values})["TB1map"] / 100
                found = evaluate(other, np.array(rows[3:]), {"row": gain * b1})["T1map"]
                values = np.where(found > 0, np.clip(found, *_T1_RANGE), assumed)
            return values

        t1 = Formula(iterate, *signals, *read_blocks(workspace, companion, _COMPANION).signals)
        workspace.notes.corrected("B1+ and the T1 of MP2RAGE were estimated together, in three passes.")
    return transmit.finish(workspace, workspace.fit(own, signals, {"row": t1}), magnitudes[1])


TB1SRGE = Method(
    "TB1SRGE",
    "SA2RAGE B1+ mapping",
    takes="the two blocks of a TB1SRGE, with their phase or as real and imaginary parts. They need the "
    "fields of MP2RAGE; InversionTime is the delay after the saturation pulse",
    writes="fmap/TB1map",
    algorithm="inversion of the signed steady-state ratio of the two blocks",
    references=(
        "Eggenschwiler et al. 2011, doi:10.1002/mrm.23145",
        "Marques and Gruetter 2013, doi:10.1371/journal.pone.0069294",
    ),
    fit=fit,
    kernels=(TWO_BLOCK,),
    settings=(
        Setting("t1", 1.5, "The assumed T1, in s.", limits=_T1_RANGE),
        Setting("iterate", True, "Take T1 from the session's MP2RAGE."),
        transmit.SMOOTHING,
    ),
)
STAGE = Stage(
    "TB1SRGE",
    (TB1SRGE,),
    plan,
    provides=("TB1map",),
    naming=Naming(
        "flip-1_inv-1_part-mag_TB1SRGE", varying=("flip", "inv"), listed=("InversionTime", "FlipAngle")
    ),
    uses_phase=True,
    may_vary=("InversionTime", "FlipAngle", "RepetitionTime"),
)
