"""B0: the field in Hz from the phase of two or more echoes."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from qmrifit.bids import units
from qmrifit.bids.collection import Collection, listed
from qmrifit.bids.grouping import Naming
from qmrifit.frozen import frozen
from qmrifit.images.unwrapping import unwrap_volume
from qmrifit.images.volume import Constant, Formula, Volume, finite
from qmrifit.methods.fields.phase_slope_kernel import PHASE_SLOPE, model
from qmrifit.notes import Notes
from qmrifit.toolkit.declaration import Method, Stage
from qmrifit.toolkit.job import Job, Output
from qmrifit.toolkit.session import Session, as_input
from qmrifit.toolkit.workspace import Maps, Workspace

OUTPUTS = [
    Output(
        "fieldmap",
        "fieldmap",
        "Hz",
        "fmap",
        estimated=False,
        description="The field, positive where the phase grows with time.",
    ),
    Output(
        "magnitude",
        "magnitude",
        "arbitrary",
        "fmap",
        estimated=False,
        description="The first echo of the field map.",
    ),
]
# The bend of the phase over three echoes, which is twice the offset.
_BIPOLAR_RADIANS = 0.4
# The RMS distance of a typical voxel's phases from their line, once noise is averaged out.
_NONLINEAR_RADIANS = 0.1


@frozen
class Protocol:
    echo_times: list[float]


def is_bipolar(echoes: Sequence[np.ndarray], times: Sequence[float]) -> bool:
    """Whether odd and even echoes differ in phase, from complex images of the first three."""
    if len(times) < 3 or not math.isclose(times[1] - times[0], times[2] - times[1], rel_tol=0.02):
        return False
    from scipy.ndimage import uniform_filter

    first, second, third = (np.atleast_1d(finite(echo)) for echo in echoes)
    # Noise bends the phase too, but not alike in neighbouring voxels.
    bends = np.abs(third) * np.exp(1j * (np.angle(first) - 2 * np.angle(second) + np.angle(third)))
    bends = uniform_filter(bends, 5, mode="nearest")
    weights = np.abs(bends) ** 2
    return bool((weights * np.abs(np.angle(bends))).sum() > _BIPOLAR_RADIANS * weights.sum())


def trains(count: int, bipolar: bool) -> list[range]:
    """The echoes that share a phase offset."""
    return [range(0, count, 2), range(1, count, 2)] if bipolar else [range(count)]


def warn_if_nonlinear(
    echoes: Sequence[np.ndarray], times: Sequence[float], field: np.ndarray, bipolar: bool, notes: Notes
) -> None:
    """From some planes of every complex echo, 0 outside the mask, and the field (Hz) fitted to them."""
    from scipy.ndimage import uniform_filter

    if len(times) < 3 + bipolar or not (inside := echoes[0] != 0).any():
        return
    peak = np.abs(echoes[0]).max()
    left = np.array([echo / peak * np.exp(-2j * math.pi * time * field) for echo, time in zip(echoes, times)])
    for train in trains(len(times), bipolar):
        left[train] *= np.exp(-1j * np.angle((np.abs(left[train]) * left[train]).sum(axis=0)))
    # Noise leaves the line too, but not alike in neighbouring voxels.
    means = uniform_filter(left, (1, 5, 5, 5), mode="nearest")[:, inside]
    weights = np.abs(means) ** 2
    squares = (weights * np.angle(means) ** 2).sum(axis=0) / np.maximum(weights.sum(axis=0), 1e-30)
    if (distance := math.sqrt(np.median(squares))) > _NONLINEAR_RADIANS:
        notes.warn(
            f"The phase is not linear in the echo time: it strays by {distance:.2f} rad, so the field is "
            "unreliable. Check EchoTime and the phase's units, and that the coils were combined alike at "
            "every echo. Fat bends the phase too."
        )


def echo_order(times: Sequence[float], bipolar: bool) -> list[int]:
    """The echoes to fit. The first two, which are unwrapped in space, are close, and the rest follow."""
    echoes = list(trains(len(times), bipolar)[0])
    gaps = np.diff([times[echo] for echo in echoes])
    # Later echoes may have no signal left, so only the second pair competes, and must be clearly closer.
    first = int(len(gaps) > 1 and gaps[1] < 0.6 * gaps[0])
    pair = echoes[first : first + 2]
    middle = (times[pair[0]] + times[pair[1]]) / 2
    return pair + sorted(set(echoes) - set(pair), key=lambda echo: abs(times[echo] - middle))


def _middle_planes(workspace: Workspace[Any], volume: Volume) -> np.ndarray:
    """0 outside the mask."""
    slab = workspace.grid.slabs[len(workspace.grid.slabs) // 2]
    values = finite(volume.read(*slab)) * workspace.mask.raw(*slab)
    return values.reshape(-1, *workspace.grid.plane[::-1])


def fit_field(
    workspace: Workspace[Any],
    magnitudes: Sequence[Volume],
    phases: Sequence[Volume],
    times: Sequence[float],
    assess: bool = True,
) -> Maps:
    planes = [
        _middle_planes(workspace, magnitude) * np.exp(1j * _middle_planes(workspace, phase))
        for magnitude, phase in zip(magnitudes, phases)
    ]
    if bipolar := is_bipolar(planes[:3], times):
        workspace.notes.assume(
            "Odd and even echoes differ in phase, as with a bipolar readout: "
            "the field map is from the odd ones."
        )
    order = echo_order(times, bipolar)
    gap = times[order[1]] - times[order[0]]
    advance = unwrap_volume(Formula(np.subtract, phases[order[1]], phases[order[0]]), workspace.mask)
    signals = [series[echo] for series in (magnitudes, phases) for echo in order]
    workspace.map_fields["fieldmap"] = {"Unwrapped": True, "AmbiguityHz": round(1 / gap, 3)}
    maps = workspace.fit(model([times[echo] for echo in order]), [*signals, advance], assess=assess)
    warn_if_nonlinear(planes, times, _middle_planes(workspace, maps["fieldmap"]), bipolar, workspace.notes)
    return maps | {"magnitude": magnitudes[0]}


def _echo_times(collection: Collection, suffixes: Sequence[str]) -> list[float]:
    images = collection.view(
        member for suffix in suffixes for member in collection.members if member.role == suffix
    )
    return (
        images.times("EchoTime", units.GRADIENT_ECHO_TIME)
        if images.has("EchoTime") or "phase1" in suffixes
        else []
    )


def plan(collection: Collection, session: Session) -> list[Job]:
    by_suffix = {member.role: member for member in collection.members}
    phases = ["phasediff"] if "phasediff" in by_suffix else ["phase1", "phase2"]
    for suffix in (*phases, "magnitude1"):
        if suffix not in by_suffix:
            raise collection.refuse(f"its {suffix} image is missing. Add it.")
    if "phasediff" in by_suffix:
        own = collection.view([by_suffix["phasediff"]])
        times = [own.times(key, units.GRADIENT_ECHO_TIME)[0] for key in ("EchoTime1", "EchoTime2")]
        # A phase difference is the later echo less the earlier, however the magnitudes are numbered.
        stated = _echo_times(collection, ("magnitude1", "magnitude2"))
        if len(stated) == 2 and stated[0] > stated[1]:
            collection.notes.assume("magnitude2 is the earlier echo, so it is the field map's magnitude.")
            stated.reverse()
            by_suffix["magnitude1"] = by_suffix["magnitude2"]
        overruled = {"EchoTime1", "EchoTime2"} & collection.overrides.keys()
        if (
            len(set(stated)) == 2
            and abs(stated[1] - stated[0] - times[1] + times[0]) > 2e-5
            and not overruled
        ):
            collection.notes.warn(
                f"EchoTime1 and EchoTime2 are {listed(times)} s, "
                f"but the magnitudes were acquired at {listed(stated)} s, "
                "which are used. Overrule them with --set phasediff.EchoTime1=VALUE and EchoTime2."
            )
            times = stated
            by_suffix["phasediff"].metadata |= {"EchoTime1": times[0], "EchoTime2": times[1]}
    else:
        times = _echo_times(collection, phases)
        phases, times = (phases[::-1], times[::-1]) if times[0] > times[1] else (phases, times)
    if times[0] >= times[1]:
        raise collection.refuse(
            f"the second echo time must exceed the first, but they are {listed(times)} s. "
            "Correct the sidecars."
        )
    inputs = [replace(as_input(by_suffix[suffix], suffix), part="phase") for suffix in phases]
    inputs.append(replace(as_input(by_suffix["magnitude1"], "magnitude"), volumes=0))
    return [
        session.job(
            "B0",
            collection,
            f"A field map from {' and '.join(phases)}.",
            inputs,
            OUTPUTS,
            Protocol(times),
        )
    ]


def fit(workspace: Workspace[Protocol]) -> Maps:
    magnitude, phases = workspace.volumes("magnitude")[0], workspace.volumes(part="phase")
    workspace.set_mask([magnitude])
    phases = [Constant(workspace.grid, 0), *phases][-2:]
    return fit_field(workspace, [magnitude, magnitude], phases, workspace.protocol.echo_times)


B0 = Method(
    "B0",
    "B0 field mapping",
    takes="phasediff (EchoTime1, EchoTime2), or phase1 and phase2 (EchoTime), with magnitude1",
    writes="fmap/fieldmap and its magnitude",
    algorithm="the phase difference of two close, early echoes unwrapped in space, then a weighted line "
    "through the phases of all echoes",
    references=("Abdul-Rahman et al. 2007, Applied Optics 46:6623",),
    fit=fit,
    kernels=(PHASE_SLOPE,),
    limits="The median of each connected part is put within half a wrap of 0 Hz. The sign is the vendor's. "
    "Where three evenly spaced echoes show a bipolar readout's odd-even offset, the odd ones are used; "
    "otherwise it is not removed. Above 8.4 million voxels, small blocks are unwrapped in place of voxels.",
)
STAGE = Stage(
    "B0",
    (B0,),
    plan,
    provides=("fieldmap",),
    also_writes=("magnitude",),
    naming=Naming("phasediff", suffixes=("phasediff", "phase1", "phase2", "magnitude1", "magnitude2")),
)
