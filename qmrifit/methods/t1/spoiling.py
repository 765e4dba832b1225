"""Imperfect spoiling: T1 = A(B1) + B(B1) T1app, with A and B from an EPG simulation of the protocol."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from qmrifit.bids.collection import Collection
from qmrifit.frozen import frozen
from qmrifit.toolkit.declaration import AUTO, Setting
from qmrifit.toolkit.workspace import Workspace

SETTINGS = (
    Setting("spoiling", False, "Correct T1 for imperfect spoiling. Needs SpoilingRFPhaseIncrement."),
    Setting(
        "spoiling_t2",
        AUTO,
        "T2 in that simulation, in s; auto takes 0.07, or 0.04 above 5 T.",
        limits=(0, 5),
        old_auto=0,
    ),
    Setting("spoiling_diffusivity", 0.8e-9, "The diffusivity in that simulation, in m²/s.", limits=(0, 1e-8)),
)
_GAMMA = 2 * math.pi * 42.58e6
_USUAL_SPOILER = (26e-3, 3.3876e-3)
_ORDERS = 40


@frozen
class Spoiling:
    """What is simulated."""

    # Of the RF phase, in radians.
    increment: float
    # The spoiler, in T/m and s.
    gradient: float
    duration: float
    t2: float
    diffusivity: float
    # B1 runs this far either side of 1.
    b1_spread: float


def plan_spoiling(collection: Collection, settings: Mapping[str, Any]) -> Spoiling | None:
    """None if the correction is off."""
    if not settings["spoiling"]:
        return None
    key = "SpoilingRFPhaseIncrement"
    increment = collection.constant(key, collection.numbers(key))
    if collection.has("SpoilingGradientMoment") and collection.has("SpoilingGradientDuration"):
        duration = collection.times("SpoilingGradientDuration", (1e-5, 0.1))[0]
        gradient = 1e-3 * collection.numbers("SpoilingGradientMoment")[0] / duration
    else:
        gradient, duration = _USUAL_SPOILER
        collection.notes.assume(
            "SpoilingGradientMoment or its duration is missing: 26 mT/m for 3.39 ms is simulated."
        )
    usual_t2 = 0.04 if collection.is_high_field else 0.07
    return Spoiling(
        increment=math.radians(increment),
        gradient=gradient,
        duration=duration,
        t2=usual_t2 if settings["spoiling_t2"] == AUTO else settings["spoiling_t2"],
        diffusivity=settings["spoiling_diffusivity"],
        b1_spread=0.6 if collection.is_high_field else 0.3,
    )


def _signals(t1: np.ndarray, flips: np.ndarray, tr: float, spoiling: Spoiling) -> np.ndarray:
    """The signal after 15 T1 of pulses, for each T1 (rows) and actual flip angle (columns)."""
    duration, t2, diffusivity = min(spoiling.duration, tr), spoiling.t2, spoiling.diffusivity
    twist = _GAMMA * spoiling.gradient * duration
    before = np.arange(_ORDERS)[:, None, None] * twist
    after = before + twist
    weighting = (tr - duration) * before**2 + duration * (before**2 + before * after + after**2) / 3
    e1 = np.exp(-tr / t1)[:, None]
    transverse, longitudinal = (
        np.exp(-tr / t2 - diffusivity * weighting),
        e1 * np.exp(-diffusivity * before**2 * tr),
    )
    keep, swap, sine, cosine = np.cos(flips / 2) ** 2, np.sin(flips / 2) ** 2, np.sin(flips), np.cos(flips)
    plus, minus, z = np.zeros((3, _ORDERS, t1.size, flips.size), complex)
    z[0] = 1
    pulses, signals = np.floor(15 * t1 / tr + 1e-9), np.zeros((t1.size, flips.size))
    for pulse in range(1, int(pulses.max()) + 1):
        turn = np.exp(0.5j * spoiling.increment * pulse * (pulse - 1))
        plus, minus, z = (
            keep * plus + turn**2 * swap * minus - 1j * turn * sine * z,
            keep * minus + swap / turn**2 * plus + 1j / turn * sine * z,
            cosine * z + 0.5j * turn * sine * minus - 0.5j / turn * sine * plus,
        )
        signals[pulses == pulse] = np.abs(plus[0, pulses == pulse])
        plus, minus, z = (
            np.roll(plus * transverse, 1, 0),
            np.roll(minus * transverse, -1, 0),
            z * longitudinal,
        )
        minus[-1], plus[0] = 0, minus[0].conj()
        z[0] += 1 - e1
    return signals


def _two_point_t1(signals: np.ndarray, flips: np.ndarray, trs: Sequence[float]) -> np.ndarray:
    tangents = 2 * np.tan(flips / 2)
    along, across = signals * tangents / np.array(trs), signals / tangents
    return 2 * (across[..., 1] - across[..., 0]) / (along[..., 0] - along[..., 1])


def polynomials(
    flips: Sequence[float],
    trs: Sequence[float],
    spoiling: Spoiling,
    estimate: Callable[[np.ndarray, np.ndarray], np.ndarray] | None = None,
) -> np.ndarray:
    """The quadratics in B1 for A (in s) and B, highest power first.

    `estimate(signals, b1)` is the fit that will be corrected; two angles need none.
    """
    t1, b1 = np.linspace(0.5, 2.0, 16), np.linspace(1 - spoiling.b1_spread, 1 + spoiling.b1_spread, 13)
    signals = np.stack([_signals(t1, b1 * flip, tr, spoiling) for flip, tr in zip(flips, trs)], axis=-1)
    if len(flips) == 2 or estimate is None:
        apparent = _two_point_t1(signals, np.outer(b1, flips), trs)
    else:
        apparent = estimate(signals.reshape(-1, len(flips)).T, np.tile(b1, t1.size)).reshape(t1.size, b1.size)
    slopes, offsets = np.transpose([np.polyfit(column, t1, 1) for column in apparent.T.astype(float)])
    return np.r_[np.polyfit(b1, offsets, 2), np.polyfit(b1, slopes, 2)]


def correction_for(
    workspace: Workspace[Any],
    spoiling: Spoiling | None,
    flips: Sequence[float],
    trs: Sequence[float],
    estimate: Callable[[np.ndarray, np.ndarray], np.ndarray] | None = None,
) -> Sequence[float]:
    """The polynomials, recorded in the job's sidecars; empty if the correction is off."""
    if spoiling is None:
        return ()
    found = polynomials(flips, trs, spoiling, estimate)
    offset, slope = np.split(found, 2)
    workspace.fields["SpoilingCorrection"] = {"A": offset.tolist(), "B": slope.tolist(), **asdict(spoiling)}
    workspace.notes.corrected(
        "T1 was corrected for imperfect spoiling by an EPG simulation of the protocol "
        "(doi:10.1002/mrm.21776)."
    )
    return found.tolist()
