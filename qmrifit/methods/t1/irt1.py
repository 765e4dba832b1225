"""IRT1: T1 from an inversion-recovery series.

    S = a + b exp(-TI / T1)

a and b are free, so an imperfect inversion and a finite TR do no harm. Magnitudes get their sign back first.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from qmrifit.bids import clues, units
from qmrifit.bids.collection import Collection, Member, listed
from qmrifit.bids.consistency import without_odd_images
from qmrifit.bids.fields import as_boolean, as_number
from qmrifit.bids.grouping import Naming
from qmrifit.engine.voxels import VoxelModel, evaluate
from qmrifit.frozen import frozen
from qmrifit.images.volume import Formula
from qmrifit.methods.t1.inversion_kernel import INVERSION, model
from qmrifit.toolkit.declaration import NOISE, Method, Setting, Stage, anatomical
from qmrifit.toolkit.job import Job, Output
from qmrifit.toolkit.quality import Axis
from qmrifit.toolkit.series import Series, pair_parts
from qmrifit.toolkit.session import Session
from qmrifit.toolkit.workspace import Maps, Workspace

MAY_VARY = ("InversionTime", "RepetitionTime", "RepetitionTimePreparation")


@frozen
class Protocol:
    # In rising order.
    inversion_times: Sequence[float]


def select(collections: Sequence[Collection]) -> list[Collection]:
    """Series that do not declare a Look-Locker train, less any image that was acquired otherwise."""
    return [
        without_odd_images(collection, MAY_VARY, fewest=4)
        for collection in collections
        if not any(as_boolean(member.metadata.get("LookLocker")) for member in collection.members)
    ]


def plan(collection: Collection, session: Session) -> list[Job]:
    for member in collection.members:
        if clue := clues.look_locker(member.metadata):
            collection.notes.warn(
                f"{clue} shows a Look-Locker sequence: the map is the apparent T1*, shorter than T1. "
                "Have it corrected with --set IRT1.LookLocker=true."
            )
            break
    return [plan_recovery(collection, session, "IRT1", anatomical("T1map", "R1map"))]


def plan_recovery(collection: Collection, session: Session, method: str, outputs: Sequence[Output]) -> Job:
    """The job of any method that fits a recovery, and has the setting `data`."""
    wish = session.settings[method]["data"]
    is_signed = _is_signed(collection)
    series = Series(collection, {}) if is_signed else pair_parts(collection, use_phase=wish != "magnitude")
    images = series.collection
    if wish == "complex" and (is_signed or not series.is_complex):
        raise images.refuse(
            f"{method}.data is complex, but there is no phase. Add part-phase, or use {method}.data=auto."
        )
    longest = max([units.INVERSION_TIME[1], *filter(None, map(_cycle, images.members))])
    images.sort(images.times("InversionTime", (units.INVERSION_TIME[0], longest)))
    times = images.numbers("InversionTime")
    has_sign = is_signed or (series.is_complex and wish != "magnitude")
    images.varying("InversionTime", times, 3 if has_sign else 4)
    _warn_of_unequal_recovery(images)
    inputs = series.inputs(scan=lambda member: f"ti{member.metadata['InversionTime']:g}")
    reason = f"IRT1 at {len(times)} inversion times, {'with' if has_sign else 'without'} the signal's sign."
    has_residuals = len(times) > 3 or has_sign
    return session.job(method, images, reason, inputs, outputs, Protocol(times), has_residuals=has_residuals)


def _cycle(member: Member) -> float | None:
    """The time between inversions. A TR below 0.1 is the readout's, and one above 60 is in milliseconds."""
    tr = as_number(member.metadata.get("RepetitionTimePreparation", member.metadata.get("RepetitionTime")))
    if tr is None or tr <= 0.1:
        return None
    return tr / 1000 if tr > 60 else tr


def _warn_of_unequal_recovery(images: Collection) -> None:
    """The model holds if TR is constant, or if TR - TI is."""
    cycles = {member: cycle for member in images.members if (cycle := _cycle(member))}
    trs = list(cycles.values())
    rests = [cycle - member.metadata["InversionTime"] for member, cycle in cycles.items()]
    if trs and max(trs) > 1.01 * min(trs) and max(rests) - min(rests) > 0.01 * max(rests):
        images.notes.warn(f"RepetitionTime varies ({listed(trs)} s), which the model does not: T1 is biased.")


def _is_signed(collection: Collection) -> bool:
    """Phase-sensitive reconstructions have a real part alone."""
    return all(member.part == "real" for member in collection.members)


def _require_one_phase(workspace: Workspace[Any], parts: np.ndarray) -> None:
    """Three times leave no magnitude fit to fall back on. A recovery keeps to one line through zero."""
    real, imaginary = np.split(np.nan_to_num(parts, posinf=0, neginf=0).astype(float), 2)
    values = real + 1j * imaginary
    power = (np.abs(values) ** 2).sum(axis=0)
    across = np.sqrt(np.maximum(power - np.abs((values**2).sum(axis=0)), 0) / 2)
    noise = workspace.air.noise if workspace.air else 0.0
    if np.median(across) > max(0.1 * np.median(np.sqrt(power)), 3 * noise):
        raise workspace.refuse(
            "the inversions do not share one phase reference, and three magnitudes cannot give T1. "
            "Add a fourth inversion time."
        )


def fit(workspace: Workspace[Protocol]) -> Maps:
    return fit_recovery(workspace, model)


def fit_recovery(workspace: Workspace[Protocol], model: Callable[[Sequence[float], str], VoxelModel]) -> Maps:
    """Fits `model(times, data)` to complex, signed or magnitude data, whichever the images allow."""
    times, wish = workspace.protocol.inversion_times, workspace.settings["data"]
    stored = workspace.magnitudes() or workspace.volumes()
    phases = workspace.phases() if wish != "magnitude" else []
    workspace.set_mask(stored)
    data, signals, values = "magnitude", stored, workspace.sample(stored)
    if phases:
        data = "complex"
        signals = [
            Formula(lambda size, angle, part=part: size * part(angle), *pair)
            for part in (np.cos, np.sin)
            for pair in zip(stored, phases)
        ]
        if len(set(times)) == 3:
            _require_one_phase(workspace, workspace.sample(signals))
        elif wish == "auto":
            whole = evaluate(model(times, data), workspace.sample(signals), residuals=True)
            plain = evaluate(model(times, "magnitude"), values, residuals=True)
            # Noise alone leaves the two residuals alike; a drifting phase reference does not.
            floor = 1e-3 * np.median(np.nan_to_num(values).max(axis=0))
            lost = np.count_nonzero(whole["T1map"]) < 0.8 * np.count_nonzero(plain["T1map"])
            if lost or np.median(whole.rmse) > 2.5 * np.median(plain.rmse) + floor:
                workspace.notes.warn(
                    "The inversions do not share one phase reference: the magnitudes were fitted."
                )
                data, signals = "magnitude", stored
    elif not workspace.magnitudes() or np.mean(values[0] < 0) > 0.2:
        workspace.notes.assume(
            "The images hold negative values: they are fitted as signed, phase-sensitive data."
        )
        data = "signed"
    if data == "magnitude":
        workspace.notes.corrected("The polarity of the magnitudes was restored.")
    workspace.fields["FittedData"] = data
    axis = Axis("Inversion time (s)", times)
    if data == "complex":
        axis = Axis(axis.label, [*times, *times], ["real"] * len(times) + ["imaginary"] * len(times))
    return workspace.fit(model(times, data), signals, axis=axis)


IRT1 = Method(
    "IRT1",
    "Inversion-recovery T1 mapping",
    takes="an IRT1 series, each image with its InversionTime: four or more magnitudes, or three or more "
    "complex or signed images",
    writes="T1map, R1map",
    algorithm="reduced-dimension nonlinear least squares on S = a + b exp(-TI/T1)",
    references=("Barral et al. 2010, doi:10.1002/mrm.22497",),
    fit=fit,
    kernels=(INVERSION,),
    settings=(
        Setting(
            "data",
            "auto",
            "What to fit; auto takes complex data if they share a phase reference.",
            ("auto", "magnitude", "complex"),
        ),
        NOISE,
    ),
    limits="The model absorbs imperfect inversion and a finite TR, so it needs no B1 map. "
    "A Look-Locker train that does not say so with LookLocker gives the shorter, apparent T1*.",
)
STAGE = Stage(
    "IRT1",
    (IRT1,),
    plan,
    provides=("T1map",),
    also_writes=("R1map",),
    naming=Naming("inv-1_IRT1", varying=("inv",), listed=("InversionTime",)),
    uses_phase=True,
    may_vary=MAY_VARY,
    select=select,
)
