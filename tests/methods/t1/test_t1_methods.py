"""T1 methods, end to end, against the pulse-by-pulse simulator."""

import numpy as np
import pytest
from helpers import edit_image, edit_sidecar, error, fit, interior, load, refusal, sidecar

import qmrifit
from qmrifit.engine import status
from qmrifit.methods.t1 import spoiling
from qmrifit.simulate import Scanner, sequences


@pytest.mark.parametrize(
    "protocol",
    [
        {"flips": (3, 20)},
        {"flips": (2, 5, 12, 25, 40)},
        {"flips": (6, 21), "trs": (0.028, 0.018)},
        {"flips": (20, 20, 4), "trs": (0.01, 0.2, 0.02)},
    ],
)
def test_despot1(scanner, raw, out, protocol):
    scan = scanner.vfa(**protocol)
    scanner.tb1map()
    fit(raw, out)
    head = scan.tissue.label > 0
    assert error(load(out, "T1map"), scan.tissue.t1, head, 100) < 0.05
    assert error(load(out, "R1map"), 1 / np.where(head, scan.tissue.t1, 1), head) < 0.05
    assert error(load(out, "M0map"), scan.gain * scan.tissue.pd, head) < 0.05
    assert not load(out, "T1map")[~head].any()


@pytest.mark.parametrize("flips", [(5, 25), (4, 12, 30)])
def test_multi_echo_vfa(scanner, raw, out, flips):
    scan = scanner.vfa(flips, 0.03, echo_times=(0.003, 0.008, 0.015, 0.02))
    scanner.tb1map(percent=False)
    fit(raw, out)
    head = scan.tissue.label > 0
    assert error(load(out, "T1map"), scan.tissue.t1, head) < 0.05
    assert error(load(out, "T2starmap"), scan.tissue.t2star, head) < 0.05
    assert error(load(out, "M0map"), scan.gain * scan.tissue.pd, head) < 0.05


@pytest.mark.parametrize("source", ["tb1afi", "tb1dam"])
def test_despot1_with_b1_fitted_on_another_grid(scanner, raw, out, source):
    scan = scanner.vfa()
    getattr(scanner, source)()
    fit(raw, out)
    assert error(load(out, "T1map"), scan.tissue.t1, interior(scan.tissue)) < 3


@pytest.mark.parametrize("parts", [("mag",), ("mag", "phase"), ("real", "imag")])
def test_irt1(scanner, raw, out, parts):
    scan = scanner.irt1(parts=parts, tr=3.0)
    fit(raw, out)
    assert error(load(out, "T1map"), scan.tissue.t1, scan.tissue.label > 0, 100) < 0.05
    assert sidecar(out, "T1map")["FittedData"] == ("magnitude" if len(parts) == 1 else "complex")


def test_irt1_falls_back_to_magnitudes_when_the_phase_drifts(scanner, raw, out):
    scan = scanner.irt1(parts=("mag", "phase"))
    for turn, path in enumerate(path for path in scan.files if "part-phase" in path.name):
        edit_image(path, lambda phase, turn=turn: np.angle(np.exp(1j * (phase + 1.3 * turn**2))))
    assert any("phase reference" in text for text in fit(raw, out).warnings)
    assert error(load(out, "T1map"), scan.tissue.t1, scan.tissue.label > 0) < 0.05


@pytest.mark.parametrize(
    "form",
    [{}, {"parts": ("real", "imag")}, {"parts": ("mag",), "unit1": True}, {"shots": (0, 108)}],
    ids=["phase", "real", "unit1", "centric"],
)
def test_mp2rage(scanner, raw, out, form):
    scan = scanner.mp2rage(**form)
    scanner.tb1map()
    fit(raw, out)
    tissue = (scan.tissue.label > 0) & (scan.tissue.t1 < 2.5)
    assert error(load(out, "T1map"), scan.tissue.t1, tissue) < 0.1
    assert error(load(out, "M0map"), scan.gain * scan.tissue.pd, tissue) < 0.1
    assert np.abs(load(out, "UNIT1")).max() <= 0.5


def test_mp2rage_reproduces_the_published_test_vector():
    uniform = np.array([[0.129192], [-0.126598], [-0.310226]])
    maps = qmrifit.fit.mp2rage(uniform, (0.8, 2.7), (4, 5), 0.0067, 6.0, (35, 72))
    assert maps["T1map"] == pytest.approx([1, 1.5, 2], rel=2e-4)


@pytest.mark.parametrize("form", [{}, {"parts": ("mag",), "unit1": True}])
def test_mp2rage_flags_t1_beyond_its_monotonic_range(scanner, raw, out, form):
    scan = scanner.mp2rage(inversion_times=(0.5, 1.5), flips=(6, 4), preparation_tr=5.0, **form)
    scanner.tb1map()
    fluid, white = scan.tissue.t1 > 2.5, scan.tissue.label == 4
    fit(raw, out)
    assert not load(out, "T1map")[fluid].any()
    assert (load(out, "dseg")[fluid] == status.AT_BOUND).all()
    assert error(load(out, "T1map"), scan.tissue.t1, white) < 0.2


def test_mp2rage_extended_range(scanner, raw, out):
    scan = scanner.mp2rage(inversion_times=(0.7, 2.2), flips=(6, 5), preparation_tr=5.0)
    scanner.tb1map()
    fit(raw, out, option=["MP2RAGE.range=extended"])
    assert error(load(out, "T1map"), scan.tissue.t1, scan.tissue.label > 0) < 0.2


def test_denoised_unit1_hides_air_and_never_feeds_t1(raw, out, tmp_path):
    scan = Scanner(raw, snr=100).mp2rage()
    fit(raw, out)
    air, white = scan.tissue.label == 0, scan.tissue.label == 4
    plain, denoised = load(out, "UNIT1"), load(out, "desc-denoised_UNIT1")
    assert denoised[air].std() < 0.2 * plain[air].std()
    assert np.abs(denoised - plain)[white].max() < 0.02
    fit(raw, tmp_path / "strong", option=["MP2RAGE.denoising=100"])
    assert np.array_equal(load(tmp_path / "strong", "T1map"), load(out, "T1map"))


def test_mp2rage_me(scanner, raw, out):
    scan = scanner.mp2rage(echo_times=(0.003, 0.009, 0.015, 0.021), trs=(0.0062, 0.025), shots=(30, 60))
    scanner.tb1map()
    fit(raw, out)
    tissue = (scan.tissue.label > 0) & (scan.tissue.t1 < 2.5)
    assert sidecar(out, "T1map")["EstimationMethod"] == "MP2RAGE-ME"
    assert error(load(out, "T1map"), scan.tissue.t1, tissue) < 0.1
    assert error(load(out, "T2starmap"), scan.tissue.t2star, tissue) < 0.1
    assert error(load(out, "M0map"), scan.gain * scan.tissue.pd, tissue) < 0.1


def test_mp2rage_me_with_another_echo_time_in_the_first_block(scanner, raw, out):
    scan = scanner.mp2rage(echo_times=(0.003, 0.009, 0.015, 0.021), trs=(0.0062, 0.025), shots=(30, 60))
    scanner.tb1map()
    for path in raw.glob("sub-01/anat/*echo-1_inv-2*"):
        path.unlink()
    fit(raw, out)
    tissue = (scan.tissue.label > 0) & (scan.tissue.t1 < 2.5)
    assert error(load(out, "T1map"), scan.tissue.t1, tissue) < 0.1


def test_sa2rage_iterates_with_mp2rage(scanner, raw, out):
    scan = scanner.mp2rage()
    field = scanner.tb1srge()
    fit(raw, out)
    assert error(load(out, "TB1map") / 100, field.tissue.b1, interior(field.tissue, 2)) < 2
    assert error(load(out, "T1map"), scan.tissue.t1, interior(scan.tissue) & (scan.tissue.t1 < 2.5)) < 1
    assert any("MP2RAGE" in path for path in sidecar(out, "TB1map")["BasedOn"])


def test_spoiling_coefficients_match_the_published_3t_protocol():
    spoiler = {"gradient": 0.026, "duration": 3.3876e-3, "t2": 0.07, "diffusivity": 0.8e-9}
    found = spoiling.polynomials(
        np.radians([6, 21]), [0.025] * 2, spoiling.Spoiling(np.radians(137), b1_spread=0.3, **spoiler)
    )
    assert 1000 * found[:3] == pytest.approx([19.6072, -26.8305, 13.7302], abs=1e-4)
    assert found[3:] == pytest.approx([-0.0485, 0.0496, 0.9820], abs=1e-4)


@pytest.mark.parametrize("flips", [(6, 21), (4, 12, 24)])
def test_spoiling_correction_removes_the_bias_of_rf_spoiled_isochromats(small, raw, out, flips):
    for path, flip in zip(small.vfa(flips, 0.025).files, flips):
        signal = 1e4 * np.abs(sequences.rf_spoiled_gre(1.0, 0.07, np.radians(flip), 0.025, np.radians(50)))
        edit_image(path, lambda image, signal=signal: np.full_like(image, signal))
        edit_sidecar(path, SpoilingRFPhaseIncrement=50)
    fit(raw, out)
    assert load(out, "T1map").mean() > 1.015
    fit(raw, out, option={"DESPOT1": {"spoiling": True, "spoiling_diffusivity": 0}})
    assert load(out, "T1map").mean() == pytest.approx(1, abs=0.003)


def test_spoiling_correction_needs_the_increment(small, raw, out):
    small.mts()
    assert "SpoilingRFPhaseIncrement is missing" in refusal(raw, out, option=["MTS.spoiling=true"])
    fit(raw, out)
    before = load(out, "T1map")
    fit(raw, out, option=["MTS.spoiling=true"], set=["MTS.SpoilingRFPhaseIncrement=50"])
    assert 0.9 < np.median(load(out, "T1map")[before > 0] / before[before > 0]) < 0.99
