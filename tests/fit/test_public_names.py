"""Every name of qmrifit.fit, called as users call it, on signals from the simulator."""

import inspect

import numpy as np
import pytest

import qmrifit
from qmrifit.simulate import sequences, sequences_prepared, two_pools
from qmrifit.simulate.diffusion import spread_directions

T1, T2, DEGREE = 1.0, 0.08, np.pi / 180
ECHOES, TRAIN = 0.004 * np.arange(1, 7), 0.01 * np.arange(1, 33)
DECAY = np.exp(-ECHOES / 0.04)
TIMES = np.array([0.1, 0.4, 1.1, 2.5])
BLOCKS, SATURATED = ((0.8, 2.7), (4, 5), 0.006, 6.0, 120), ((0.05, 1.8), (4, 11), 0.003, 2.4, 30)
OFFSETS, AMPLITUDES = np.tile([500.0, 2000, 8000], 2), np.repeat([1.0, 3.0], 3)
BVALS, BVECS = np.repeat([0, 700, 1400], [1, 20, 20]), np.r_[[[0, 0, 0]], *[spread_directions(20)] * 2]
BTENSORS = np.r_[np.einsum("n,ni,nj->nij", BVALS, BVECS, BVECS), BVALS[:, None, None] * np.eye(3) / 3]
# Grey matter around white matter around CSF.
SHELLS = np.array([np.abs(np.indices((25,) * 3) - 12).max(axis=0) // 4 == layer for layer in (2, 1, 0)])


def spoiled(degrees, tr=0.025, saturation=0.0):
    return sequences.spoiled_gre(T1, DEGREE * np.array(degrees), tr, np.array(saturation))


def balanced(degrees, increments):
    return abs(
        sequences.balanced_ssfp(T1, T2, 0.0, DEGREE * np.array(degrees), 0.005, DEGREE * np.array(increments))
    )


def blocks(timing, b1=1.0, saturation=False):
    times, degrees, tr, cycle, shots = timing
    return np.array(
        sequences.two_block(T1, b1, cycle, times, np.radians(degrees), tr, shots, 0.96, saturation)
    )


def contrasts():
    return spoiled([6, 21, 6], saturation=[0, 0, 0.02])


def multi_echo_blocks():
    first, second = blocks(BLOCKS)
    return np.r_[first * DECAY[0], second * DECAY]


def echo_pairs(degrees):
    return sequences.spin_and_stimulated_echo(1.192, T2, 0.9 * np.radians(degrees), 0.03, 0.04)


def saturated():
    pools = two_pools.Pools(0.12, 20.0, T1, 0.04, 1e-5)
    return two_pools.continuous_wave(pools, 1e-6 * AMPLITUDES * np.sqrt(0.4), OFFSETS)


def prepared():
    return sequences_prepared.inversion_prepared_gre(T1, 5 * DEGREE, 0.005, 0.45, 0.93, (0, 96))


# Each takes the function, and gives what it found and what is true.
CALLS = {
    "b0": lambda f: (f([np.exp(2j * np.pi * 20 * ECHOES)] * 2, ECHOES)["fieldmap"][0], 20),
    "despot1": lambda f: (f(spoiled([5, 25]), [5, 25], 0.025)["T1map"], T1),
    "despot1_hifi": lambda f: (
        f([*spoiled([3, 18], 0.005), prepared()], [3, 18, 5], 0.005, [0, 0, 0.45], 0.93, (0, 96))["T1map"],
        T1,
    ),
    "despot2": lambda f: (f(balanced([15, 60], 180), [15, 60], 0.005, T1)["T2map"], T2),
    "despot2_fm": lambda f: (
        f(balanced([15, 60] * 2, [0, 0, 180, 180]), [15, 60] * 2, [0, 0, 180, 180], 0.005, T1)["T2map"],
        T2,
    ),
    "dki": lambda f: (f(np.exp(-1e-3 * BVALS + 0.8 * (1e-3 * BVALS) ** 2 / 6), BVALS, BVECS)["mk"], 0.8),
    "dti": lambda f: (f(np.exp(-1e-3 * BVALS), BVALS, BVECS)["ADC"], 1e-3),
    "ihmt": lambda f: (f(1000, 700, 700, 640)["ihMTR"], 12),
    "irt1": lambda f: (f(abs(sequences.inversion_recovery(T1, TIMES, 3.0)), TIMES)["T1map"], T1),
    "look_locker": lambda f: (
        f(np.abs(sequences_prepared.look_locker(T1, 4 * DEGREE, 0.02, [5, 20, 55, 125])), TIMES)["T1map"],
        T1,
    ),
    "megre": lambda f: (f(DECAY, ECHOES)["T2starmap"], 0.04),
    "mese": lambda f: (f(np.exp(-TRAIN / T2), TRAIN)["T2map"], T2),
    "mp2rage": lambda f: (f(blocks(BLOCKS), *BLOCKS)["T1map"], T1),
    "mp2rage_me": lambda f: (f(multi_echo_blocks(), *BLOCKS, ECHOES)["T2starmap"], 0.04),
    "mpm": lambda f: (f(contrasts(), [6, 21, 6], 0.025)["R1map"], 1 / T1),
    "mpm_me": lambda f: (f(np.outer(contrasts(), DECAY), [ECHOES] * 3, [6, 21, 6], 0.025)["R2starmap"], 25),
    "mtr": lambda f: (f(200, 120)["MTRmap"], 40),
    "mts": lambda f: (f(contrasts(), [6, 21, 6], 0.025)["T1map"], T1),
    "mwf": lambda f: (f(np.exp(-TRAIN / 0.02), TRAIN)["MWFmap"], 100),
    "qmt": lambda f: (f(1.0, saturated(), OFFSETS, AMPLITUDES, 0.01, 0.025, T1)["MPFmap"], 12),
    "qti": lambda f: (f(np.exp(-1e-3 * np.tile(BVALS, 2)), BTENSORS)["ADC"], 1e-3),
    "rb1cor": lambda f: (f(130, 100)["RB1map"], 130),
    "t1rho": lambda f: (f(sequences.spin_lock(T2, ECHOES), ECHOES)["T1rho"], T2),
    "tb1afi": lambda f: (f(sequences.afi(3.0, 54 * DEGREE, 0.01, 0.05), 60, [0.01, 0.05])["TB1map"], 90),
    "tb1dam": lambda f: (f(spoiled([54, 108], 60.0), [60, 120])["TB1map"], 90),
    "tb1dream": lambda f: (f(*sequences_prepared.dream(T1, 45 * DEGREE, 0.1), 50)["TB1map"], 90),
    "tb1epi": lambda f: (f(*echo_pairs(range(65, 120, 5)), range(65, 120, 5), 0.03)["TB1map"], 90),
    "tb1rfm": lambda f: (f(2048 * (1 + 81 / 180), 90)["TB1map"], 90),
    "tb1srge": lambda f: (f(blocks(SATURATED, 0.9, True), *SATURATED, t1=T1)["TB1map"], 90),
    "tb1tfl": lambda f: (f(720, 80)["TB1map"], 90),
    # These need images. Their own tests judge more than that a featureless one stays so.
    "denoise": lambda f: (f(np.tile(DECAY, (6, 6, 6, 1)))["signals"][3, 3, 3, 0], DECAY[0]),
    "pd": lambda f: (f(np.tensordot([0.82, 0.7, 1], SHELLS, 1), *SHELLS)["MTVmap"][12, 12, 19], 0.3),
    "unicort": lambda f: (f(np.tensordot([0.7, 1.1, 0.3], SHELLS, 1), *SHELLS)["TB1map"][12, 12, 19], 100),
    "unring": lambda f: (f(np.full((16, 16), 5.0))[8, 8], 5),
    "qsm": lambda f: (
        1
        + f(
            # A gradient of 1 Hz a voxel has no source in the mask.
            DECAY * np.exp(2j * np.pi * np.indices((24, 24, 24, 1))[0] * ECHOES),
            ECHOES,
            3,
            np.diag([2, 2, 2, 1]),
            mask=np.pad(np.ones((18,) * 3, bool), 3),
        )["Chimap"][12, 12, 12],
        1,
    ),
}


def test_star_import_gives_every_name_and_each_is_called_here():
    names = {}
    exec("from qmrifit.fit import *", names)
    assert names.keys() - {"__builtins__"} == {"STATUS", *CALLS}
    assert names["STATUS"][1] == "fitted"
    assert all(inspect.isfunction(names[name]) and names[name].__doc__ for name in CALLS)


@pytest.mark.parametrize("name", CALLS)
def test_function_recovers_its_quantity(name):
    found, truth = CALLS[name](getattr(qmrifit.fit, name))
    assert float(found) == pytest.approx(truth, rel=0.01)
