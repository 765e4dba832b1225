"""Sequences that read out what a preparation leaves: trains after an inversion, and DREAM."""

from collections.abc import Sequence

import numpy as np

from qmrifit.simulate.spins import (
    Spins,
    Values,
    play,
    precess,
    relax,
    repeat,
    scale_z,
    spoil,
    spoiled_steady_state,
    tip,
)

_ISOCHROMATS = 8


def look_locker(
    t1: Values, flip: Values, tr: float, pulses: Sequence[int], efficiency: float = 1.0
) -> list[np.ndarray]:
    """Signed signals of a train that starts at an inversion from equilibrium. Pulse n is at TI = n * tr."""
    m, signals = Spins(z=-efficiency), {}
    for number in range(max(pulses) + 1):
        m = tip(flip)(m)
        signals[number] = np.asarray(m.x)
        m = play([spoil, relax(tr, t1)], m)
    return [signals[number] for number in pulses]


def molli(
    t1: Values, flip: Values, tr: float, shots: int, first_time: float, beat: float, images: int
) -> list[np.ndarray]:
    """Signed signals of one inversion from equilibrium, followed by a block of pulses in each heartbeat.

    The centre of the first block is `first_time` after the inversion.
    """
    half = repeat([tip(flip), spoil, relax(tr, t1)], shots / 2)
    m, signals = play([scale_z(-1.0), relax(first_time - tr * shots / 2, t1)]), []
    for _ in range(images):
        m = play(half, m)
        signals.append(np.asarray(tip(flip)(m).x))
        m = play([*half, relax(beat - tr * shots, t1)], m)
    return signals


def inversion_prepared_gre(
    t1: Values,
    flip: Values,
    tr: float,
    inversion_time: float,
    preparation_tr: float,
    shots: Sequence[float],
    efficiency: float = 1.0,
) -> np.ndarray:
    """Signed signal at the centre of k-space. `shots` counts the pulses (before, after) it."""
    before, after = shots
    shot = [tip(flip), spoil, relax(tr, t1)]
    lead = [scale_z(-efficiency), relax(inversion_time - before * tr, t1), *repeat(shot, before)]
    rest = [*repeat(shot, after), relax(preparation_tr - inversion_time - after * tr, t1)]
    return np.asarray(play([*lead, tip(flip)], spoiled_steady_state([*lead, *rest])).x)


def dream(t1: Values, preparation: Values, flip: Values, delay: float = 0.0) -> list[np.ndarray]:
    """The free induction decay and the stimulated echo, `delay` after two pulses with a gradient between."""
    decay, echo = [], []
    for twist in 2 * np.pi * np.arange(_ISOCHROMATS) / _ISOCHROMATS:
        m = play([tip(preparation), precess(twist), tip(preparation), spoil, relax(delay, t1), tip(flip)])
        decay.append(np.asarray(m.x))
        echo.append(-np.asarray(precess(twist)(m).x))
    return [np.mean(decay, axis=0), np.mean(echo, axis=0)]
