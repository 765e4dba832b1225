"""With noise, Look-Locker, HIFI, qMT and DKI are as good as SciPy, and their error bars hold."""

import nibabel as nib
import numpy as np
import pytest
from helpers import find, fit
from scipy.interpolate import CubicSpline
from scipy.optimize import least_squares

import qmrifit
from qmrifit.simulate import LABELS, Scanner, sequences, sequences_prepared, two_pools
from qmrifit.simulate.diffusion import spread_directions

VOXELS = 120
TIMES = np.array([0.06, 0.2, 0.4, 0.7, 1.1, 1.6, 2.2, 3.0])
FLIPS = np.radians([3, 9, 18])
OFFSETS, AMPLITUDES = np.tile([443, 1088, 2732, 6862, 17235], 2), np.repeat([1.3, 3.9], 5)
PRODUCTS = np.geomspace(1e-3, 1, 150)
LINE = CubicSpline(np.log(PRODUCTS), two_pools.absorption(PRODUCTS, 1.0))


def train(t1, a, b_over_a):
    return np.abs(a * (1 - b_over_a * np.exp(-TIMES * (b_over_a - 1) / t1)))


def hifi(t1, m0, b1):
    prepared = sequences_prepared.inversion_prepared_gre(t1, b1 * np.radians(5), 0.02, 0.6, 1.0, (0, 20))
    return m0 * np.abs(np.r_[sequences.spoiled_gre(t1, b1 * FLIPS, 0.005), prepared])


def ramani(mpf, rate, free_t2, bound_microseconds):
    """With an observed R1 of 1, which is then the free pool's too."""
    outflow, bound_t2 = rate * mpf / (100 - mpf), 1e-6 * bound_microseconds
    power = 0.4 * (2 * np.pi * 42.577478 * AMPLITUDES) ** 2
    bound = 1 + np.pi * power * bound_t2 * LINE(np.log(OFFSETS * bound_t2))
    free = 1 + power / (2 * np.pi * OFFSETS) ** 2 / free_t2
    return (bound + rate + outflow) / (free * (bound + rate) + outflow * bound)


# The model, the ranges of its parameters (the first is compared), their bounds, and our fit.
CASES = {
    "LookLocker": (
        train,
        [(0.6, 1.8), (1, 2), (2.1, 2.8)],
        [(0, np.inf)] * 3,
        lambda y: qmrifit.fit.look_locker(y, TIMES)["T1map"],
    ),
    "DESPOT1-HIFI": (
        hifi,
        [(0.6, 1.4), (1, 2), (0.8, 1.2)],
        [(0, np.inf)] * 3,
        lambda y: qmrifit.fit.despot1_hifi(
            y, [3, 9, 18, 5], [0.005] * 3 + [0.02], [0, 0, 0, 0.6], 1.0, (0, 20)
        )["T1map"],
    ),
    "qMT": (
        ramani,
        [(5, 16), (10, 30), (0.025, 0.08), (9, 13)],
        [(0.05, 100 / 3), (0.5, 100), (0.003, 3), (3, 50)],
        lambda y: qmrifit.fit.qmt(1.0, y, OFFSETS, AMPLITUDES, 0.01, 0.025, 1.0)["MPFmap"],
    ),
}


def rms(errors):
    return np.sqrt(np.mean(errors**2))


@pytest.mark.parametrize("name", CASES)
def test_error_is_within_2_percent_of_converged_least_squares(name):
    model, ranges, bounds, ours = CASES[name]
    random = np.random.default_rng(3)
    truths = random.uniform(*np.transpose(ranges), (VOXELS, len(ranges)))
    clean = np.array([model(*truth) for truth in truths])
    noisy = np.abs(clean + random.normal(size=clean.shape) * clean.max(axis=1, keepdims=True) / 70)
    options = {"bounds": np.transpose(bounds), "x_scale": np.max(ranges, 1), "ftol": 1e-12, "gtol": 1e-12}
    theirs = np.array(
        [
            least_squares(lambda p, y=y: model(*p) - y, truth, **options).x[0]
            for truth, y in zip(truths, noisy)
        ]
    )
    found = ours(noisy)
    assert rms(found / truths[:, 0] - 1) <= 1.02 * rms(theirs / truths[:, 0] - 1)
    assert np.median(np.abs(found / theirs - 1)) < 1e-3


def test_kurtosis_is_within_2_percent_of_converged_least_squares():
    """SciPy fits the signals themselves. Its noise-free curve then gives its kurtosis."""
    b, n = np.repeat([0, 1, 2], [3, 30, 30]), np.r_[np.zeros((3, 3)), *[spread_directions(30)] * 2]
    powers = [
        (order, i, j, order - i - j)
        for order in (0, 2, 4)
        for i in range(order + 1)
        for j in range(order + 1 - i)
    ]
    design = np.array([b ** (order / 2) * np.prod(n**axes, axis=1) for order, *axes in powers]).T
    z = n[:, 2]
    clean = np.exp(-b * (0.5 + z**2) + b**2 * (0.4 + 0.6 * z**2 + 0.35 * z**4) / 6)
    noisy = clean + np.random.default_rng(2).normal(0, 1 / 50, (400, b.size))
    start = np.linalg.lstsq(design, np.log(clean))[0]

    def converged(y):
        def jacobian(p):
            return np.exp(design @ p)[:, None] * design

        return np.exp(
            design @ least_squares(lambda p: np.exp(design @ p) - y, start, jacobian, method="lm").x
        )

    truth, ours, theirs = (
        qmrifit.fit.dki(y, 1000 * b, n) for y in (clean, noisy, list(map(converged, noisy)))
    )
    for name in ("mk", "ak", "rk", "mkt"):
        assert rms(ours[name] - truth[name]) <= 1.02 * rms(theirs[name] - truth[name])


@pytest.mark.parametrize(
    ("scans", "name"),
    [
        ([Scanner.look_locker], "T1map"),
        ([Scanner.hifi], "TB1map"),
        ([lambda scanner: scanner.tb1dream(coarse=False)], "TB1map"),
        ([Scanner.tb1map, Scanner.irt1, Scanner.qmt], "MPFmap"),
        ([Scanner.ihmt], "ihMTR"),
        ([lambda scanner: scanner.dwi(shells=(1000, 2000))], "param-mk_dwimap"),
    ],
)
def test_error_bars_hold_the_noise_free_map_in_95_percent(scans, name, tmp_path):
    for folder, snr in (("clean", None), ("noisy", 150)):
        scanner = Scanner(tmp_path / folder, shape=(20, 24, 20), snr=snr)
        for scan in scans:
            scan(scanner)
        fit(tmp_path / folder, tmp_path / f"{folder}-maps", uncertainty=bool(snr))
    noisy = find(tmp_path / "noisy-maps", name)
    head, _, suffix = noisy.name.rpartition("_")
    paths = (find(tmp_path / "clean-maps", name), noisy, noisy.with_name(f"{head}_desc-stderr_{suffix}"))
    brain = np.isin(scanner.tissue.label, (LABELS["GM"], LABELS["WM"]))
    clean, found, errors = (nib.load(path).get_fdata()[brain] for path in paths)
    assert 0.92 < np.mean(np.abs(found - clean) < 2 * errors) < 0.99
