"""IRT1: T1 from an inversion-recovery series."""

import math
from collections.abc import Sequence

import numpy as np

from qmrifit.bids import units
from qmrifit.bids.collection import Collection, listed
from qmrifit.bids.fields import as_number
from qmrifit.bids.grouping import Naming
from qmrifit.engine.voxels import VoxelModel, evaluate
from qmrifit.images.volume import Formula
from qmrifit.toolkit.declaration import NOISE, T1_BOUNDS, Method, Setting, Stage, anatomical
from qmrifit.toolkit.job import Job
from qmrifit.toolkit.quality import Axis
from qmrifit.toolkit.series import Series, pair_parts
from qmrifit.toolkit.session import Session
from qmrifit.toolkit.workspace import Maps, Workspace


def model(inversion_times: Sequence[float], data: str = "magnitude") -> VoxelModel:
    """Times in rising order. `data` is magnitude, signed, or complex (real parts, then imaginary parts)."""
    delays, count = np.array(inversion_times) - inversion_times[0], len(inversion_times)
    # A recovery that is over before the first image cannot be measured.
    log_t1 = np.linspace(math.log(max(T1_BOUNDS[0], inversion_times[0] / 12)), math.log(T1_BOUNDS[1]), 32)
    curves = np.exp(-delays / np.exp(log_t1)[:, None])
    curves -= curves.mean(axis=1, keepdims=True)
    curves /= np.linalg.norm(curves, axis=1, keepdims=True)
    groups = (0, count, 2 * count) if data == "complex" else (0, count)
    tables = (delays, groups, log_t1, curves, [data == "magnitude"])
    outputs = ("T1map", "R1map", "rival T1", "rival R1", "gap")
    parameters = 5 if data == "complex" else 3
    return VoxelModel("inversion", tables, outputs, parameters, signed=data != "magnitude", has_rival=True)


def plan(collection: Collection, session: Session) -> list[Job]:
    wish = session.settings["IRT1"]["data"]
    series = pair_parts(collection, use_phase=wish != "magnitude") if not _is_signed(collection) else None
    images = series.collection if series else collection
    if wish == "complex" and not (series and series.is_complex):
        raise images.refuse(
            "IRT1.data is complex, but there is no phase. Add part-phase, or use IRT1.data=auto."
        )
    cycles = [
        as_number(member.metadata.get("RepetitionTimePreparation", member.metadata.get("RepetitionTime")))
        for member in images.members
    ]
    # A TR below 0.1 is that of the readout, and one above 60 is in milliseconds.
    cycles_s = [cycle / 1000 if cycle > 60 else cycle for cycle in cycles if cycle and cycle > 0.1]
    longest = max(units.INVERSION_TIME[1], *cycles_s, 0)
    images.sort(images.times("InversionTime", (units.INVERSION_TIME[0], longest)))
    times = images.numbers("InversionTime")
    has_sign = series is None or (series.is_complex and wish != "magnitude")
    images.varying("InversionTime", times, 3 if has_sign else 4)
    if len(set(cycles_s)) > 1:
        delays = [cycle - time for cycle, time in zip(sorted(cycles_s), times)]
        if max(cycles_s) > 1.01 * min(cycles_s) and max(delays) - min(delays) > 0.01 * max(delays):
            images.notes.warn(
                f"RepetitionTime varies ({listed(cycles_s)} s), which the model does not: T1 is biased."
            )
    if (
        "locker" in images.members[0].text("PulseSequenceType").lower()
        or "molli" in images.members[0].text("PulseSequenceType").lower()
    ):
        images.notes.warn("This is a Look-Locker sequence: the map is the apparent T1*, shorter than T1.")
    inputs = (series or Series(images, {})).inputs(
        scan=lambda member: f"ti{member.metadata['InversionTime']:g}"
    )
    reason = f"IRT1 at {len(times)} inversion times, {'with' if has_sign else 'without'} the signal's sign."
    outputs = anatomical("T1map", "R1map")
    return [
        session.job(
            "IRT1",
            images,
            reason,
            inputs,
            outputs,
            {"inversion_times": times},
            None,
            len(times) > 3 or has_sign,
        )
    ]


def _is_signed(collection: Collection) -> bool:
    """Phase-sensitive reconstructions have a real part alone."""
    return all(member.part == "real" for member in collection.members)


def _require_one_phase(workspace: Workspace, parts: np.ndarray) -> None:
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


def fit(workspace: Workspace) -> Maps:
    times, wish = workspace.protocol["inversion_times"], workspace.settings["data"]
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
            plain = evaluate(model(times), values, residuals=True)
            # Noise alone leaves the two residuals alike; a drifting phase reference does not.
            floor = 1e-3 * np.median(np.nan_to_num(values).max(axis=0))
            lost = np.count_nonzero(whole.values[0]) < 0.8 * np.count_nonzero(plain.values[0])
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
    takes="IRT1: InversionTime; four or more magnitudes, or three or more complex or signed images",
    writes="T1map, R1map",
    algorithm="reduced-dimension nonlinear least squares on S = a + b exp(-TI/T1)",
    references=("Barral et al. 2010, doi:10.1002/mrm.22497",),
    fit=fit,
    kernels=("inversion",),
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
    "A Look-Locker train gives T1*.",
)
STAGE = Stage(
    "IRT1",
    (IRT1,),
    plan,
    provides=("T1map",),
    also_writes=("R1map",),
    naming=Naming("inv-1_IRT1", varying=("inv",)),
    uses_phase=True,
    may_vary=("InversionTime", "RepetitionTime", "RepetitionTimePreparation"),
)
