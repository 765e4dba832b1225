"""Standard errors cover the truth as often as they claim, and the Rician option removes the floor's bias."""

import numpy as np
import pytest
from helpers import fit, load, sidecar

from qmrifit.images.grid import Grid
from qmrifit.images.mask import find_air
from qmrifit.images.volume import Stored
from qmrifit.simulate import Phantom, Scanner

# How to acquire, and each map with its truth.
CASES = {
    "DESPOT1, two angles": (lambda s: s.vfa(), {"T1map": "t1", "R1map": "1/t1"}),
    "DESPOT1, three angles": (lambda s: s.vfa((3, 9, 20)), {"T1map": "t1"}),
    "IRT1": (lambda s: s.irt1((0.05, 0.3, 0.8, 1.4, 2.5, 4.0)), {"T1map": "t1"}),
    "IRT1, four times": (lambda s: s.irt1(), {"T1map": "t1"}),
    "IRT1, complex": (lambda s: s.irt1(parts=("mag", "phase")), {"T1map": "t1"}),
    "MEGRE": (lambda s: s.megre(), {"T2starmap": "t2star", "R2starmap": "1/t2star"}),
    "MESE": (lambda s: s.mese(refocusing=150), {"T2map": "t2"}),
    "MESE, into the floor": (lambda s: s.mese(32, 0.0095, refocusing=150), {"T2map": "t2"}),
    "MP2RAGE": (lambda s: s.mp2rage(), {"T1map": "t1"}),
    "MP2RAGE, UNIT1": (lambda s: s.mp2rage(("mag",), unit1=True), {"T1map": "t1"}),
    "MTS": (lambda s: s.mts(), {"T1map": "t1"}),
    "MPM-ME": (lambda s: s.mpm(), {"R1map": "1/t1", "R2starmap": "1/t2star"}),
    "DESPOT2": (lambda s: [s.vfa((3, 9, 20)), s.ssfp(increments=(0, 180))][1], {"T2map": "t2"}),
}


@pytest.mark.parametrize("snr", [30, 100])
@pytest.mark.parametrize("name", CASES)
def test_truth_lies_within_1_96_standard_errors(raw, out, name, snr):
    acquire, truths = CASES[name]
    scanner = Scanner(raw, snr=snr)
    scan = acquire(scanner)
    scanner.tb1map()
    fit(raw, out, uncertainty=True, method=[name.partition(",")[0].replace("DESPOT2", "DESPOT2-FM")])
    for suffix, field in truths.items():
        estimate, spread = load(out, suffix), load(out, f"desc-stderr_{suffix}")
        where = (scan.tissue.label > 0) & (estimate != 0)
        truth = getattr(scan.tissue, field.removeprefix("1/"))[where] ** (-1 if "/" in field else 1)
        coverage = 100 * np.mean(np.abs(estimate[where] - truth) <= 1.96 * spread[where])
        print(f"{name}, SNR {snr}, {suffix}: {coverage:.1f} %")
        assert 92 <= coverage <= 98
        assert sidecar(out, suffix)["NoiseLevel"] == pytest.approx(scan.sigma, rel=0.06)


def test_the_refocusing_angle_has_an_error_bar(raw, out):
    scan = Scanner(raw, snr=100, phantom=Phantom(b1_spread=0)).mese(refocusing=140)
    fit(raw, out, uncertainty=True)
    angle, spread = (
        load(out, name)[scan.tissue.label > 0] for name in ("RefocusingAngle", "desc-stderr_RefocusingAngle")
    )
    assert 0.92 <= np.mean(np.abs(angle - 140) <= 1.96 * spread) <= 0.98


def test_a_sharp_edge_does_not_raise_the_noise_of_the_air():
    random, grid = np.random.default_rng(1), Grid((48, 56, 40), np.eye(4))
    radius = np.linalg.norm(np.indices(grid.shape).T / grid.shape - 0.5, axis=-1).T
    image = np.hypot(30 * (radius < 0.42) + random.normal(size=grid.shape), random.normal(size=grid.shape))
    assert find_air([Stored.of(grid, image)]).noise == pytest.approx(1, abs=0.03)


def test_residual_map_and_names_after_a_clash(raw, out):
    scanner = Scanner(raw, snr=100)
    scan = scanner.vfa((3, 6, 12, 20, 30))
    scanner.irt1()
    fit(raw, out, uncertainty=True)
    head = scan.tissue.label > 0
    assert load(out, "desc-DESPOT1stderr_T1map")[head].min() > 0
    assert np.sqrt(np.mean(load(out, "desc-DESPOT1rmse_T1map")[head] ** 2)) == pytest.approx(
        scan.sigma * np.sqrt(3 / 5), rel=0.1
    )


def test_an_exact_fit_without_air_needs_the_noise_as_a_setting(small, raw, out):
    small.vfa()
    assert any("DESPOT1.noise" in text for text in fit(raw, out, uncertainty=True).warnings)
    assert not any(out.rglob("*stderr*"))
    fit(raw, out, uncertainty=True, option=["DESPOT1.noise=1"])
    at_one = load(out, "desc-stderr_T1map")
    fit(raw, out, uncertainty=True, option=["DESPOT1.noise=2"])
    assert at_one.any()
    assert load(out, "desc-stderr_T1map") == pytest.approx(2 * at_one, rel=1e-5)


@pytest.mark.parametrize(
    ("method", "acquire", "suffix", "field"),
    [
        ("MEGRE", lambda s: s.megre(tuple(0.025 * np.arange(1, 9) - 0.02)), "T2starmap", "t2star"),
        ("MESE", lambda s: s.mese(20, 0.02, refocusing=150), "T2map", "t2"),
    ],
)
def test_rician_option_removes_the_floor(raw, out, method, acquire, suffix, field):
    scan = acquire(Scanner(raw, snr=15, phantom=Phantom(b1_spread=0.1)))
    white = scan.tissue.label == 4

    def bias():
        return np.median(load(out, suffix)[white] / getattr(scan.tissue, field)[white]) - 1

    fit(raw, out)
    assert bias() > 0.06
    fit(raw, out, option=[f"{method}.rician=true"])
    assert abs(bias()) < 0.02
    assert "Rician" in " ".join(sidecar(out, suffix)["Corrections"])
