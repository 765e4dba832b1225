"""Sequences for which one magnetisation vector stands for the whole voxel."""

from collections.abc import Sequence

import numpy as np

from qmrifit.simulate.spins import (
    Event,
    Values,
    play,
    precess,
    relax,
    repeat,
    scale_z,
    spoil,
    spoiled_steady_state,
    steady_state,
    tip,
)


def _read_spoiled(*stretches: Sequence[Event]) -> list[np.ndarray]:
    """The signed steady-state signal at the end of each stretch of a cycle, but for the last."""
    m = spoiled_steady_state([event for stretch in stretches for event in stretch])
    signals = []
    for stretch in stretches[:-1]:
        m = play(stretch, m)
        signals.append(np.asarray(m.x))
    return signals


def spoiled_gre(t1: Values, flip: Values, tr: Values, saturation: Values = 0.0) -> np.ndarray:
    """Ideally spoiled gradient echo at TE = 0. The fraction `saturation` of Mz goes before each pulse."""
    return _read_spoiled([scale_z(1 - saturation), tip(flip)], [spoil, relax(tr, t1)])[0]


def afi(t1: Values, flip: Values, tr1: Values, tr2: Values) -> tuple[np.ndarray, np.ndarray]:
    """Actual flip-angle imaging: the signals that open the first and the second interval."""
    pulse = tip(flip)
    s1, s2 = _read_spoiled([pulse], [spoil, relax(tr1, t1), pulse], [spoil, relax(tr2, t1)])
    return s1, s2


def inversion_recovery(t1: Values, ti: Values, tr: Values, inversion_angle: Values = np.pi) -> np.ndarray:
    """Signed signal of a 90 degree pulse at `ti`, with an inversion every `tr`."""
    return _read_spoiled(
        [tip(inversion_angle), spoil, relax(ti, t1), tip(np.pi / 2)],
        [spoil, relax(np.subtract(tr, ti), t1)],
    )[0]


def two_block(
    t1: Values,
    b1: Values,
    preparation_tr: float,
    inversion_times: Sequence[float] | np.ndarray,
    flips: Sequence[float] | np.ndarray,
    trs: float | Sequence[float] | np.ndarray,
    shots: float | Sequence[float] | np.ndarray,
    efficiency: float = 0.96,
    saturation: bool = False,
) -> tuple[np.ndarray, np.ndarray]:
    """Signed k-space-centre signals of MP2RAGE or, with `saturation`, of SA2RAGE.

    `shots` counts the pulses (before, after) the centre of each block; a single number is split evenly.
    """
    before, after = np.broadcast_to(shots if np.ndim(shots) else np.divide(shots, 2), 2).tolist()
    spacings = np.broadcast_to(trs, 2).tolist()

    def pause(time: float) -> Event:
        if time < -1e-9:
            raise ValueError(f"The readout blocks overrun the time that they have by {-time:.4g} s.")
        return relax(time, t1)

    events = [tip(b1 * np.pi / 2), spoil] if saturation else [scale_z(-efficiency)]
    centres, clock = [], 0.0
    for centre, flip, tr in zip(inversion_times, flips, spacings, strict=True):
        shot = [tip(b1 * flip), spoil, relax(tr, t1)]
        events += [pause(centre - before * tr - clock), *repeat(shot, before)]
        centres.append((len(events), shot[0]))
        events += repeat(shot, after)
        clock = centre + after * tr
    events.append(pause(preparation_tr - clock))

    start = spoiled_steady_state(events)
    s1, s2 = (np.asarray(play([*events[:count], pulse], start).x) for count, pulse in centres)
    return s1, s2


def balanced_ssfp(
    t1: Values, t2: Values, off_resonance: Values, flip: Values, tr: Values, increment: Values
) -> np.ndarray:
    """Complex signal at TE = TR/2. The pulse phase steps so that `increment` adds to the precession."""
    half_tr = np.divide(tr, 2)
    half = [relax(half_tr, t1, t2), precess(2 * np.pi * half_tr * off_resonance)]
    # The cycle runs from echo to echo, in a frame that follows the phase of the pulses.
    return steady_state([*half, precess(increment), tip(flip), *half]).signal


def prepared_readout(preparation: Values, flip: Values) -> np.ndarray:
    """Signed signal of one pulse straight after a spoiled preparation pulse, from equilibrium."""
    return np.asarray(play([tip(preparation), spoil, tip(flip)]).x)


def spin_lock(t1rho: Values, tsl: Values) -> np.ndarray:
    """Signal after tipping down, locking for `tsl`, storing along z and exciting again."""
    lock = relax(tsl, t1rho, t1rho)
    return np.asarray(play([tip(np.pi / 2), lock, tip(-np.pi / 2), spoil, tip(np.pi / 2)]).x)
