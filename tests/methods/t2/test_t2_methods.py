"""T2, T2*, T1rho and myelin water, against the simulator."""

import numpy as np
import pytest
from helpers import edit_sidecar, error, find, fit, interior, load, refusal, sidecar

import qmrifit
from qmrifit.simulate import Phantom, Scanner, sequences


def test_despot2(raw, out):
    scanner = Scanner(raw, phantom=Phantom(off_resonance_hz=0))
    scanner.vfa()
    scan = scanner.ssfp()
    scanner.tb1map()
    fit(raw, out)
    head = scan.tissue.label > 0
    assert sidecar(out, "T2map")["EstimationMethod"] == "DESPOT2"
    assert error(load(out, "T2map"), scan.tissue.t2, head) < 0.1
    assert error(load(out, "desc-DESPOT2_M0map"), scan.gain * scan.tissue.pd, head) < 0.1


@pytest.mark.parametrize("increments", [(0, 180), (0, 90, 180, 270), (0, 120, 240), (0, 90, 180), (90, 270)])
@pytest.mark.parametrize("flips", [(12, 55), (10, 20, 35, 60)])
def test_despot2_fm_finds_the_global_minimum_across_the_band(increments, flips):
    random, tr, count = np.random.default_rng(0), 0.005, 3000
    t1, b1 = random.uniform(0.4, 4, count), random.uniform(0.7, 1.3, count)
    t2, field = t1 * np.exp(random.uniform(-4, -0.5, count)), random.uniform(-0.5, 0.5, count) / tr
    field[:300] = random.choice([0, 0.5, -0.5, 0.25], 300) / tr + random.choice([0, 0.3, -1], 300)
    angles, turns = (grid.ravel() for grid in np.meshgrid(flips, increments))
    signals = [
        np.abs(sequences.balanced_ssfp(t1, t2, field, b1 * np.radians(angle), tr, np.radians(turn)))
        for angle, turn in zip(angles, turns)
    ]
    maps = qmrifit.fit.despot2_fm(np.stack(signals, -1), angles, turns, tr, t1, b1=b1)
    assert error(maps["T2map"], t2, t2 > 0, 99.5) < 1
    if increments == (90, 270):
        assert "B0map" not in maps
    else:
        expected = np.abs((field * tr + 0.5) % 1 - 0.5) / tr if increments == (0, 180) else field
        assert np.percentile(np.abs(((maps["B0map"] - expected) * tr + 0.5) % 1 - 0.5) / tr, 99) < 0.5


def test_two_increments_a_quarter_turn_apart_are_refused(small, raw, out):
    small.vfa()
    small.ssfp(increments=(90, 180))
    assert "two values of T2 fit equally well" in refusal(raw, out)


def test_chain_from_afi_to_despot2_fm(raw, out):
    scanner = Scanner(raw, phantom=Phantom(off_resonance_hz=150))
    scans = [scanner.ssfp(increments=(0, 180)), scanner.vfa(), scanner.tb1afi()]
    fit(raw, out)
    assert error(load(out, "T2map"), scans[0].tissue.t2, interior(scans[0].tissue)) < 4
    assert set(sidecar(out, "T2map")["BasedOn"]) == {
        f"{p.parent.name}/{p.name}" for s in scans for p in s.files
    }
    assert sidecar(out, "B0map")["Signed"] is False
    assert "Unsigned" in sidecar(out, "B0map")["Description"]


@pytest.mark.parametrize("source", ["irt1", "mpm", "derivatives"])
def test_despot2_takes_t1_from_elsewhere(raw, out, source):
    scanner = Scanner(raw, shape=(16, 20, 16), phantom=Phantom(b1_spread=0, off_resonance_hz=0))
    scan, options = scanner.ssfp(), {}
    assert "needs a T1 map" in refusal(raw, out)
    if source == "derivatives":
        scanner.write_truth()
        options["derivatives"] = [raw / "derivatives" / "truth"]
    else:
        getattr(scanner, source)()
    fit(raw, out, **options)
    assert error(load(out, "T2map"), scan.tissue.t2, scan.tissue.label > 0) < 0.1


def test_megre(scanner, raw, out):
    scan = scanner.megre((0.003, 0.007, 0.016, 0.02, 0.035))
    fit(raw, out)
    assert error(load(out, "T2starmap"), scan.tissue.t2star, scan.tissue.label > 0, 100) < 0.01


@pytest.mark.parametrize("echoes", [6, 32])
def test_epg_fit_for_refocusing_from_120_to_180_degrees(echoes):
    random = np.random.default_rng(1)
    t2, angles = np.exp(random.uniform(np.log(0.02), np.log(0.3), 600)), random.uniform(120, 180, 600)
    angles[:50] = 180
    signals = np.abs(sequences.cpmg(1.0, t2, np.radians(angles), 0.01, echoes))
    maps = qmrifit.fit.mese(signals, 0.01 * np.arange(1, echoes + 1))
    assert error(maps["T2map"], t2, t2 > 0, 100) < 0.1
    assert np.abs(maps["RefocusingAngle"] - angles).max() < 0.5


def test_mese_by_default_and_as_an_exponential(scanner, raw, out):
    scan = scanner.mese()
    head = scan.tissue.label > 0
    fit(raw, out)
    assert error(load(out, "T2map"), scan.tissue.t2, head) < 1.5
    assert "EPG" in sidecar(out, "T2map")["EstimationAlgorithm"]
    fit(raw, out, option=["MESE.model=exponential"])
    whole = error(load(out, "T2map"), scan.tissue.t2, scan.tissue.label == 4)
    assert "exponential" in sidecar(out, "T2map")["EstimationAlgorithm"]
    assert not any(out.rglob("*RefocusingAngle*"))
    fit(raw, out, option=["MESE.model=exponential", "MESE.skip_echoes=1"])
    assert error(load(out, "T2map"), scan.tissue.t2, scan.tissue.label == 4) < whole
    assert len(sidecar(out, "T2map")["EchoTime"]) == 11


@pytest.mark.parametrize(
    ("kept", "cause"), [((1, 2, 3, 4), "fewer than 6"), ((1, 2, 3, 5, 8, 12), "not evenly spaced")]
)
def test_echoes_that_are_no_train_get_an_exponential(small, raw, out, kept, cause):
    scan = small.mese()
    for number, path in enumerate(scan.files, 1):
        if number not in kept:
            path.unlink()
    assert any(cause in text for text in fit(raw, out).warnings)
    assert error(load(out, "T2map"), scan.tissue.t2, scan.tissue.label > 0) < 0.05
    assert cause in refusal(raw, out, option=["MESE.model=epg"])
    assert "MWF needs 24" in refusal(raw, out, method=["MWF"])


@pytest.mark.parametrize("rule", ["chi2", "none"])
@pytest.mark.parametrize("angle", [130, 180])
def test_mwf_of_14_percent_at_snr_1000(rule, angle):
    pools = np.abs(sequences.cpmg(1.0, np.array([0.02, 0.08]), np.radians(angle), 0.01, 32))
    train = np.array([0.14, 0.86]) @ pools
    noise = np.random.default_rng(2).normal(0, train[0] / 1000, (500, 32))
    maps = qmrifit.fit.mwf(train + noise, 0.01 * np.arange(1, 33), regularisation=rule)
    assert np.median(maps["MWFmap"]) == pytest.approx(14, abs=1.5)
    assert np.median(maps["RefocusingAngle"]) == pytest.approx(angle, abs=3)
    assert np.median(maps["middle_T2map"]) == pytest.approx(0.08, rel=0.03)


def test_mwf_writes_its_spectrum_on_request(small, raw, out):
    scan = small.mese(24, myelin=True)
    fit(raw, out, option=["MWF.spectrum=true", "MWF.t2_nodes=60"])
    white, spectrum = scan.tissue.label == 4, load(out, "T2spectrum")
    myelin = np.array(sidecar(out, "T2spectrum")["SpectrumT2"]) <= 0.04
    assert load(out, "MWFmap")[white] == pytest.approx(14, abs=0.5)
    assert 100 * spectrum[white][:, myelin].sum(1) / spectrum[white].sum(1) == pytest.approx(
        load(out, "MWFmap")[white], abs=1e-3
    )
    assert load(out, "desc-myelin_T2map")[white] == pytest.approx(0.02, rel=0.05)


@pytest.mark.parametrize("suffix", ["T2w", "MESE", "T1rho"])
def test_t1rho_whatever_the_suffix(small, raw, out, suffix):
    scan = small.t1rho((0.0, 0.02, 0.05, 0.09), suffix=suffix)
    result = fit(raw, out)
    assert result.fitted == 1
    assert error(load(out, "T1rho"), scan.tissue.t1rho, scan.tissue.label > 0, 100) < 0.01
    edit_sidecar(find(raw, f"tsl-2_{suffix}"), SpinLockTime=None)
    assert "SpinLockTime is missing" in refusal(raw, out)
