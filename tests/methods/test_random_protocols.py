"""Without noise, every fit finds the simulator's truth, for protocols drawn at random."""

import numpy as np
import pytest

from qmrifit import fit
from qmrifit.simulate import sequences as play

N = 300


def spread(random, low, high, size=N):
    return np.exp(random.uniform(np.log(low), np.log(high), size))


def despot1(random):
    count, t1, b1 = random.integers(2, 7), spread(random, 0.1, 5), spread(random, 0.5, 1.5)
    flips = np.geomspace(random.uniform(2, 8), random.uniform(15, 60), count)
    trs = random.uniform(0.004, 0.04) * random.uniform(1, 1.5, count)
    signals = play.spoiled_gre(t1[:, None], np.outer(b1, np.radians(flips)), trs)
    return fit.despot1(signals, flips, trs, b1=b1)["T1map"], t1


def mts(random):
    t1, b1 = spread(random, 0.2, 5), spread(random, 0.5, 1.5)
    low, trs = random.uniform(3, 9), random.uniform(0.011, 0.04, 3)
    flips = np.array([low, random.uniform(18, 35), low])
    signals = play.spoiled_gre(t1[:, None], np.outer(b1, np.radians(flips)), trs, np.array([0, 0, 0.02]))
    return fit.mts(signals, flips, trs, b1=b1)["T1map"], t1


def irt1(random):
    t1 = spread(random, 0.2, 3)
    times = np.geomspace(random.uniform(0.02, 0.15), random.uniform(1.5, 5), random.integers(4, 12))
    angle = random.uniform(0.75, 1, (N, 1)) * np.pi
    signals = play.inversion_recovery(t1[:, None], times, times[-1] + random.uniform(0.1, 5), angle)
    return fit.irt1(np.abs(signals), times)["T1map"], t1


def mp2rage(random):
    t1, b1 = spread(random, 0.4, 2), spread(random, 0.7, 1.3)
    times, flips = (random.uniform(0.6, 1.0), random.uniform(2.2, 3.3)), random.uniform(3, 8, 2)
    tr, shots = random.uniform(0.004, 0.008), (random.integers(0, 70), random.integers(20, 70))
    trs, cycle = (tr, tr * random.choice([1, 1.6])), random.uniform(4.3, 8.5)
    signals = np.stack(play.two_block(t1, b1, cycle, times, np.radians(flips), trs, shots), axis=-1)
    # Where the first block is the brighter, UNIT1 has turned back, and the voxel is flagged.
    clear = np.abs(signals[:, 0]) < 0.98 * signals[:, 1]
    return fit.mp2rage(signals, times, flips, trs, cycle, shots, b1=b1)["T1map"][clear], t1[clear]


def sa2rage(random):
    b1, flips = spread(random, 0.4, 1.5), (random.uniform(3, 6), random.uniform(8, 12))
    times, tr = (random.uniform(0.04, 0.1), random.uniform(1.5, 2)), random.uniform(0.002, 0.003)
    shots, cycle = (random.integers(0, 13), random.integers(12, 40)), random.uniform(2.2, 3)
    signals = play.two_block(1.5, b1, cycle, times, np.radians(flips), tr, shots, saturation=True)
    return fit.tb1srge(np.stack(signals, axis=-1), times, flips, tr, cycle, shots)["TB1map"], 100 * b1


def despot2_fm(random):
    t1, t2, b1 = spread(random, 0.4, 3), spread(random, 0.02, 0.3), spread(random, 0.7, 1.3)
    steps = [(0, 180), (0, 120, 240), (0, 90, 180, 270), (45, 135, 225, 315)][random.integers(4)]
    angles = np.geomspace(random.uniform(8, 20), random.uniform(40, 70), random.integers(2, 5))
    flips, increments, tr = (
        np.tile(angles, len(steps)),
        np.repeat(steps, len(angles)),
        random.uniform(0.003, 0.01),
    )
    field, actual = random.uniform(-0.5, 0.5, (N, 1)) / tr, np.outer(b1, np.radians(flips))
    signals = play.balanced_ssfp(t1[:, None], t2[:, None], field, actual, tr, np.radians(increments))
    return fit.despot2_fm(np.abs(signals), flips, increments, tr, t1, b1=b1)["T2map"], t2


def mese(random):
    spacing, count, skipped = random.uniform(0.005, 0.02), random.integers(8, 24), random.integers(3)
    t2, angle = spread(random, (1 + skipped) * spacing, 0.4), np.radians(random.uniform(120, 180, N))
    signals = play.cpmg(1.0, t2, angle, spacing, count)[:, skipped:]
    return fit.mese(signals, spacing * np.arange(1 + skipped, count + 1))["T2map"], t2


def megre(random):
    times = np.cumsum(random.uniform(0.001, 0.01, random.integers(2, 13)))
    t2 = spread(random, 0.004, 1)
    return fit.megre(np.exp(-times / t2[:, None]), times)["T2starmap"], t2


def tb1dam(random):
    b1, flips = spread(random, 0.4, 1.4), random.integers(3, 7) * 10 * np.arange(1, random.integers(3, 7))
    signals = np.abs(play.spoiled_gre(1.0, np.outer(b1, np.radians(flips)), 30.0))
    return fit.tb1dam(signals, flips)["TB1map"], 100 * b1


def tb1epi(random):
    b1, mixing = spread(random, 0.4, 1.55), random.uniform(0.02, 0.05)
    flips = np.linspace(random.uniform(50, 100), random.uniform(110, 165), random.integers(5, 16))
    echoes = play.spin_and_stimulated_echo(1.192, 0.08, np.outer(b1, np.radians(flips)), mixing)
    return fit.tb1epi(*echoes, flips, mixing)["TB1map"], 100 * b1


@pytest.mark.parametrize(
    "case", [despot1, mts, irt1, mp2rage, sa2rage, despot2_fm, mese, megre, tb1dam, tb1epi]
)
def test_no_protocol_has_a_false_minimum(case):
    for seed in range(40):
        found, truth = case(np.random.default_rng(seed))
        assert np.mean(np.abs(found / truth - 1) < 0.015) > 0.99, f"seed {seed}"
