"""Sequences whose echoes arise from a fan of isochromats, dephased by gradients within the voxel."""

import numpy as np

from qmrifit.simulate.spins import Event, Spins, Values, play, precess, refocus, relax, spoil, tip


def _with_fan_axis(*values: Values) -> list[np.ndarray]:
    return [np.asarray(value, dtype=float)[..., None] for value in values]


def _gradient(count: int) -> Event:
    """One full turn across `count` isochromats: exact until a pathway has gathered `count` turns."""
    return precess(2 * np.pi * np.arange(count) / count)


def signed_cpmg(t1: Values, t2: Values, refocusing: Values, spacing: Values, echoes: int) -> np.ndarray:
    """As `cpmg` but with the sign of each echo, which matters when water pools are added up."""
    t1, t2, refocusing, spacing = _with_fan_axis(t1, t2, refocusing, spacing)
    half = [relax(spacing / 2, t1, t2), _gradient(2 * echoes + 1)]
    interval = [*half, refocus(refocusing), *half]
    m = play([tip(refocusing / 2)])
    train = []
    for _ in range(echoes):
        m = play(interval, m)
        train.append(np.mean(m.x, axis=-1))
    return np.stack(train, axis=-1)


def cpmg(t1: Values, t2: Values, refocusing: Values, spacing: Values, echoes: int) -> np.ndarray:
    """Echo magnitudes along a new last axis. The excitation is half the refocusing angle."""
    return np.abs(signed_cpmg(t1, t2, refocusing, spacing, echoes))


def signed_echo_pair(
    t1: Values, t2: Values, flip: Values, mixing_time: Values, echo_time: Values
) -> tuple[np.ndarray, np.ndarray]:
    """As `spin_and_stimulated_echo` but signed, and so smooth in the flip angle."""
    t1, t2, flip, mixing_time, echo_time = _with_fan_axis(t1, t2, flip, mixing_time, echo_time)
    half = [relax(echo_time / 2, t1, t2), _gradient(4)]
    refocused = play([tip(flip), *half, tip(2 * flip)])
    spin = play(half, refocused)
    stimulated = play([spoil, relax(mixing_time, t1), tip(flip), *half], refocused)
    se, ste = np.broadcast_arrays(np.mean(spin.x, axis=-1), np.mean(stimulated.x, axis=-1))
    return se, ste


def spin_and_stimulated_echo(
    t1: Values, t2: Values, flip: Values, mixing_time: Values, echo_time: Values = 0.039
) -> tuple[np.ndarray, np.ndarray]:
    """Magnitudes of the two echoes of the pulses `flip`, 2 x `flip`, `flip`, from equilibrium."""
    se, ste = signed_echo_pair(t1, t2, flip, mixing_time, echo_time)
    return np.abs(se), np.abs(ste)


def rf_spoiled_gre(t1: Values, t2: Values, flip: Values, tr: Values, increment: Values) -> np.ndarray:
    """Magnitude at TE = 0 with a spoiler gradient and quadratic pulse phases, without diffusion."""
    t1, t2, flip, tr, increment = _with_fan_axis(t1, t2, flip, tr, increment)
    # Twelve time constants leave under 1e-5 of the starting state, and of any pathway that aliases.
    pulses = int(12 * np.max(t1 / tr)) + 2
    isochromats = int(12 * np.max(t2 / tr)) + 8
    decay, spoiler, pulse = relax(tr, t1, t2), _gradient(isochromats), tip(flip)
    m = Spins()
    for n in range(pulses):
        m = play([decay, spoiler, precess(n * increment), pulse], m)
    return np.abs(m.signal.mean(axis=-1))
