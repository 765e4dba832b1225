"""On noisy data every fit is as good as SciPy's, converged from the truth."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import least_squares, nnls

from qmrifit import fit
from qmrifit.engine.dialect import Doubles, declared
from qmrifit.engine.kernel import Kernel
from qmrifit.engine.layout import count_cells, place_cells
from qmrifit.engine.nnls import Nnls, nnls_sizes, solve_nnls
from qmrifit.methods.t2.epg_kernel import echo_trains

VOXELS = 150
FLIPS, TRS = np.array([2, 6, 12, 25]), np.array([0.01, 0.01, 0.015, 0.02])
ECHOES, INVERSIONS = 0.004 * np.arange(1, 7), np.array([0.05, 0.2, 0.4, 0.7, 1.1, 1.6, 2.5])
SSFP_FLIPS, INCREMENTS = np.tile([10, 20, 35, 60], 2), np.repeat([0, 180], 4)
TRAIN = 0.01 * np.arange(1, 13)


def spgr(t1, m0, flips=FLIPS, trs=TRS):
    e1, angles = np.exp(-trs / t1), np.radians(flips)
    return m0 * np.sin(angles) * (1 - e1) / (1 - e1 * np.cos(angles))


def ssfp(t2, m0, field):
    e1, e2, angles = np.exp(-0.005), np.exp(-0.005 / t2), np.radians(SSFP_FLIPS)
    cosine = np.cos(np.radians(INCREMENTS) + 2 * np.pi * field * 0.005)
    below = (1 - e1 * np.cos(angles)) * (1 - e2 * cosine) - e2 * (e1 - np.cos(angles)) * (e2 - cosine)
    return m0 * np.sqrt(e2) * (1 - e1) * np.sin(angles) * np.sqrt(1 - 2 * e2 * cosine + e2**2) / below


def three_decays(t2star, *amplitudes):
    return np.concatenate([s0 * np.exp(-ECHOES[:n] / t2star) for s0, n in zip(amplitudes, (6, 6, 4))])


def mpm_me(y):
    maps = fit.mpm_me([y[:, :6], y[:, 6:12], y[:, 12:]], [ECHOES, ECHOES, ECHOES[:4]], (6, 21, 6), 0.025)
    return 1 / maps["R2starmap"]


# The model, the ranges of its parameters (the first is compared), and our fit.
CASES = {
    "DESPOT1": (spgr, [(0.5, 2), (1, 2)], lambda y: fit.despot1(y, FLIPS, TRS)["T1map"]),
    "multi-echo DESPOT1": (
        lambda t1, m0, rate: np.outer(spgr(t1, m0), np.exp(-rate * ECHOES)).ravel(),
        [(0.5, 2), (1, 2), (20, 40)],
        lambda y: fit.despot1(y, FLIPS.repeat(6), TRS.repeat(6), echo_times=np.tile(ECHOES, 4))["T1map"],
    ),
    "MEGRE": (
        lambda t2, s0: s0 * np.exp(-ECHOES / t2),
        [(0.008, 0.05), (1, 2)],
        lambda y: fit.megre(y, ECHOES)["T2starmap"],
    ),
    "MPM-ME": (three_decays, [(0.015, 0.05), (1, 1.1), (1.1, 1.2), (0.5, 0.7)], mpm_me),
    "IRT1": (
        lambda t1, a, b: np.abs(a - b * np.exp(-INVERSIONS / t1)),
        [(0.4, 2), (1, 1.1), (1.8, 2)],
        lambda y: fit.irt1(y, INVERSIONS)["T1map"],
    ),
    "DESPOT2-FM": (
        ssfp,
        [(0.04, 0.2), (1, 2), (0, 100)],
        lambda y: fit.despot2_fm(y, SSFP_FLIPS, INCREMENTS, 0.005, 1.0)["T2map"],
    ),
    "MESE": (
        lambda t2, s0, angle: (
            s0 * echo_trains(np.array([t2]), np.array([angle]), 0.01, range(1, 13), 1.0).ravel()
        ),
        [(0.04, 0.15), (1, 2), (2.1, 3.1)],
        lambda y: fit.mese(y, TRAIN)["T2map"],
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_error_is_within_2_percent_of_converged_least_squares(name):
    model, ranges, ours = CASES[name]
    random = np.random.default_rng(3)
    truths = random.uniform(*np.transpose(ranges), (VOXELS, len(ranges)))
    clean = np.array([model(*truth) for truth in truths])
    noisy = np.abs(clean + random.normal(size=clean.shape) * clean.max(axis=1, keepdims=True) / 50)
    theirs = np.array(
        [
            least_squares(
                lambda p, y=y: model(*p) - y, truth, x_scale=np.max(ranges, 1), xtol=1e-10, ftol=1e-12
            ).x[0]
            for truth, y in zip(truths, noisy)
        ]
    )
    found = ours(noisy)

    def rms_error(estimates):
        return np.sqrt(np.mean((estimates / truths[:, 0] - 1) ** 2))

    assert rms_error(found) <= 1.02 * rms_error(theirs)
    assert np.median(np.abs(found / theirs - 1)) < 1e-3


@declared
class NnlsProblem:
    gram: Doubles
    ridge: float
    room: Nnls
    converged: Doubles


def solve_problem(problem: NnlsProblem):
    problem.converged[0] = solve_nnls(problem.gram, problem.ridge, problem.room)


NNLS = Kernel("test_nnls", solve_problem, width=1)


@given(
    st.integers(0, 2**32),
    st.integers(2, 48),
    st.integers(1, 40),
    st.sampled_from([0.0, 1e-4, 0.1]),
    st.booleans(),
)
def test_nnls_agrees_with_scipy(seed, rows, columns, ridge, decays):
    random = np.random.default_rng(seed)
    matrix, y = random.normal(size=(rows, columns)), random.normal(size=rows)
    if decays:
        matrix = np.exp(-np.outer(0.01 * np.arange(1, rows + 1), 1 / np.geomspace(0.01, 2, columns)))
        y = matrix @ (random.random(columns) * (random.random(columns) < 0.2)) + 0.01 * y
    stacked, padded = np.vstack([matrix, np.sqrt(ridge) * np.eye(columns)]), np.r_[y, np.zeros(columns)]
    expected, residual = nnls(stacked, padded, maxiter=10000)
    # Any feasible start must lead to the same solution.
    sizes, converged = nnls_sizes(columns), np.zeros(1)
    room = place_cells(Nnls, sizes, np.zeros(count_cells(Nnls, sizes)))
    x = room.x
    x[:], room.target[:] = random.random(columns) * (random.random(columns) < 0.3), matrix.T @ y
    NNLS(NnlsProblem(gram=matrix.T @ matrix, ridge=ridge, room=room, converged=converged))
    assert converged[0] == 1
    assert x.min() >= 0
    assert np.linalg.norm(stacked @ x - padded) == pytest.approx(residual, rel=1e-6, abs=1e-6)
    if ridge:
        assert x == pytest.approx(expected, abs=1e-6 * max(1, expected.max()))


def test_chi2_rule_raises_the_misfit_by_its_factor():
    t2, times = np.geomspace(0.01, 2, 40), 0.01 * np.arange(1, 33)
    train = 0.15 * np.exp(-times / 0.02) + 0.85 * np.exp(-times / 0.08)
    signals = train + np.random.default_rng(4).normal(0, 0.003, (20, 32))
    maps = fit.mwf(signals, times, spectrum=True, chi2_factor=1.05)
    for y, spectrum, angle in zip(signals, maps["T2spectrum"], maps["RefocusingAngle"]):
        matrix = echo_trains(t2, np.radians([angle]), 0.01, range(1, 33), 1.0)[0].T
        assert np.sum((matrix @ spectrum - y) ** 2) / nnls(matrix, y)[1] ** 2 == pytest.approx(1.05, abs=0.01)


def test_lcurve_rule_stops_at_the_corner_of_scipys_curve():
    t2, times, log_mu = np.geomspace(0.01, 2, 40), 0.01 * np.arange(1, 33), np.arange(-7, -1, 0.25)
    train = 0.15 * np.exp(-times / 0.02) + 0.85 * np.exp(-times / 0.08)
    signals = train + np.random.default_rng(5).normal(0, 0.002, (30, 32))
    maps, expected = fit.mwf(signals, times, regularisation="lcurve"), []
    for y, angle in zip(signals, maps["RefocusingAngle"]):
        matrix = echo_trains(t2, np.radians([angle]), 0.01, range(1, 33), 1.0)[0].T
        spectra = np.array(
            [nnls(np.vstack([matrix, mu * np.eye(40)]), np.r_[y, [0] * 40])[0] for mu in np.exp(log_mu)]
        )
        misfit, size = np.log(((spectra @ matrix.T - y) ** 2).sum(1)), np.log((spectra**2).sum(1))
        # An L turns through its diagonal at the corner.
        corner = np.argmin(misfit + size)
        expected.append(100 * spectra[corner, t2 <= 0.04].sum() / spectra[corner].sum())
    assert np.median(np.abs(maps["MWFmap"] - expected)) < 1
    assert np.median(maps["MWFmap"]) < np.median(fit.mwf(signals, times, regularisation="none")["MWFmap"])
