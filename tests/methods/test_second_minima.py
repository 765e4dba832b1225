"""Protocols with a second minimum or an alias: each gets the true value, a warning or a refusal."""

import numpy as np
import pytest
from helpers import edit_image, edit_sidecar, error, fit, load, refusal, sidecar

import qmrifit
from qmrifit.images import unwrapping
from qmrifit.images.phase import phase_scale
from qmrifit.methods.fields import b0
from qmrifit.simulate import Phantom, Scanner
from qmrifit.simulate.sequences_echo import cpmg, spin_and_stimulated_echo


def turn_phase(path, radians):
    """Of an image in radians."""
    edit_image(path, lambda phase: np.angle(np.exp(1j * (phase + radians))))


def phase_files(scan):
    return [path for path in scan.files if "part-phase" in path.name]


@pytest.mark.parametrize("echoes", [6, 16])
def test_a_short_t2_is_not_taken_for_a_shorter_one_at_a_low_angle(echoes):
    t2, angle = np.meshgrid(np.linspace(0.01, 0.03, 60), np.radians(np.linspace(120, 180, 13)))
    found = qmrifit.fit.mese(cpmg(1.0, t2, angle, 0.01, echoes), 0.01 * np.arange(1, echoes + 1))
    assert found["T2map"] == pytest.approx(t2, rel=0.015)


def test_noise_does_not_tip_a_short_t2_into_its_twin():
    train = cpmg(1.0, 0.028, np.radians(170), 0.02, 8)
    signals = np.abs(train + np.random.default_rng(0).normal(0, 0.005, (2000, 8)))
    found = qmrifit.fit.mese(signals, 0.02 * np.arange(1, 9))["T2map"]
    assert np.mean(np.abs(found / 0.028 - 1) < 0.15) > 0.99


@pytest.mark.parametrize("times", [(0.1, 0.1, 0.5, 0.5, 1, 1, 3, 3), (0.05, 0.4, 0.401, 1.1, 2.5)])
def test_repeated_inversion_times_keep_their_polarity(times):
    t1 = np.linspace(0.3, 2.5, 500)
    clean = 1 - 1.9 * np.exp(-np.array(times) / t1[:, None])
    signals = np.abs(clean + np.random.default_rng(0).normal(0, 0.002, clean.shape))
    assert qmrifit.fit.irt1(signals, times)["T1map"] == pytest.approx(t1, rel=0.07)


def test_three_complex_inversions_need_one_phase_reference(raw, out):
    scan = Scanner(raw, shape=(16, 18, 16), snr=30).irt1((0.05, 0.8, 2.5), parts=("mag", "phase"))
    fit(raw, out)
    turn_phase(phase_files(scan)[2], 0.9)
    assert "one phase reference" in refusal(raw, out)


def test_complex_inversions_are_demanded_in_the_plan(small, raw):
    small.irt1()
    assert "there is no phase" in qmrifit.plan(raw, option=["IRT1.data=complex"]).problems[0].message


def test_mp2rage_blocks_may_begin_at_different_echo_times(raw, out):
    scanner = Scanner(raw, shape=(16, 18, 16), phantom=Phantom(b1_spread=0, off_resonance_hz=110))
    scan = scanner.mp2rage(echo_times=(0.003, 0.006, 0.0145, 0.023))
    for path in raw.rglob("*inv-2*"):
        if "echo-1" in path.name:
            path.unlink()
    turn_phase(phase_files(scan)[0], 0.5)
    fit(raw, out)
    white = scan.tissue.label == 4
    assert np.abs(scan.tissue.off_resonance[white]).max() > 62
    assert error(load(out, "T1map"), scan.tissue.t1, white, 100) < 1


def test_a_ripple_at_short_t1_does_not_end_the_monotonic_range(small, raw, out):
    scan = small.mp2rage(trs=(0.0067, 0.026), shots=(10, 20))
    fit(raw, out)
    assert error(load(out, "T1map"), scan.tissue.t1, scan.tissue.label == 4, 100) < 1


def test_single_echo_blocks_may_not(small, raw):
    for path in small.mp2rage().files:
        edit_sidecar(path, EchoTime=0.003 if "inv-1" in path.name else 0.006)
    assert "EchoTime differs" in qmrifit.plan(raw).problems[0].message


def test_each_of_two_increments_needs_two_angles(small, raw):
    small.vfa()
    files = small.ssfp((15, 30, 50), (0, 180), entities={"acq": "ssfp"}).files
    files[0].unlink()
    assert not qmrifit.plan(raw).problems
    files[1].unlink()
    assert "single flip angle" in qmrifit.plan(raw).problems[0].message


def test_tb1epi_reads_angles_past_180_degrees():
    b1, flips = np.linspace(0.5, 1.5, 50), np.arange(100, 166, 5)
    echoes = spin_and_stimulated_echo(1.192, 0.08, np.outer(b1, np.radians(flips)), 0.0338)
    assert qmrifit.fit.tb1epi(*echoes, flips, 0.0338)["TB1map"] == pytest.approx(100 * b1, rel=0.02)


def test_afi_warns_of_a_flip_angle_that_folds(small, raw):
    for angle in (60, 90):
        small.tb1afi(flip=angle)
        assert any("reads too low" in text for text in qmrifit.plan(raw).jobs[0].notes.warnings) == (
            angle == 90
        )


@pytest.mark.parametrize(
    ("times", "offset"),
    [((0.002, 0.012, 0.014, 0.024), 0), (0.005 * np.arange(1, 7), 1.7), ((0.005, 0.01, 0.015), -1)],
)
def test_a_field_from_uneven_or_bipolar_echoes(times, offset):
    field = np.linspace(*((40, 120) if not offset else (-90, 90)), 400).reshape(20, 20, 1)
    signals = np.exp(2j * np.pi * field * times + 1j * offset * (np.arange(len(times)) % 2))
    assert qmrifit.fit.b0(signals, times)["fieldmap"] == pytest.approx(field[..., 0], abs=0.01)


def test_air_and_noise_are_not_taken_for_a_bipolar_readout():
    times, random = 0.005 * np.arange(1, 5), np.random.default_rng(0)
    signals = random.normal(size=(60, 60, 4)) + 1j * random.normal(size=(60, 60, 4))
    signals[20:40, 20:40] += 5 * np.exp(2j * np.pi * 60 * times)
    assert not b0.is_bipolar(np.moveaxis(signals, -1, 0)[:3], times)
    signals[..., 1] *= np.exp(0.5j)
    assert b0.is_bipolar(np.moveaxis(signals, -1, 0)[:3], times)


def test_a_late_pair_of_echoes_does_not_lead_the_unwrapping():
    assert b0.echo_order((0.004, 0.01, 0.016, 0.022, 0.04, 0.044), bipolar=False)[:2] == [0, 1]


def test_a_t2_under_half_the_first_echo_time_is_not_read_as_a_long_one():
    found = qmrifit.fit.mese(cpmg(1.0, 0.008, np.radians(120), 0.02, 8), 0.02 * np.arange(1, 9))
    assert found["T2map"] == pytest.approx(0.008, rel=0.03)


@pytest.mark.parametrize("spacing", [0.0088, 0.0113])
def test_echo_times_may_be_rounded_to_milliseconds(spacing):
    times = np.round(spacing * np.arange(1, 33), 3)
    found = qmrifit.fit.mese(cpmg(1.0, 0.08, np.radians(140), spacing, 32), times)
    assert found["T2map"] == pytest.approx(0.08, rel=0.005)


@pytest.mark.parametrize(
    ("fields", "methods"),
    [
        ({"PulseSequenceName": "*tfi3d1"}, ["DESPOT1", "DESPOT2"]),
        ({"SeriesDescription": "slab FFE"}, ["DESPOT1"] * 2),
    ],
)
def test_other_signs_of_a_balanced_sequence(small, raw, fields, methods):
    small.vfa(entities={"acq": "a"})
    for path in small.ssfp(entities={"acq": "b"}).files:
        edit_sidecar(path, PulseSequenceType=None, **fields)
    assert [job.method for job in qmrifit.plan(raw).jobs] == methods


def test_a_bipolar_readout_is_recorded(scanner, raw, out):
    scan = scanner.megre(phase=True)
    for path in phase_files(scan)[1::2]:
        turn_phase(path, 1.7)
    fit(raw, out)
    assert np.abs(load(out, "fieldmap") - scan.tissue.off_resonance)[scan.tissue.label > 0].max() < 0.5
    assert any("bipolar" in text for text in sidecar(out, "fieldmap")["Assumptions"])


def test_a_large_image_is_unwrapped_by_blocks_to_the_same_field(raw, out, tmp_path, monkeypatch):
    scan = Scanner(raw, shape=(61, 70, 63), phantom=Phantom(off_resonance_hz=400), snr=50).phasediff(
        coarse=False
    )
    fit(raw, tmp_path / "whole")
    monkeypatch.setattr(unwrapping, "MOST_VOXELS", 40_000)
    fit(raw, out)
    head = scan.tissue.label > 0
    assert np.abs(load(out, "fieldmap")[head]).max() > 250
    assert load(out, "fieldmap")[head] == pytest.approx(load(tmp_path / "whole", "fieldmap")[head], abs=0.01)


def test_phase_scales_that_look_alike():
    assert phase_scale(-3100, 3100, "", "Siemens")[0] == "-4096 to 4094"
    assert phase_scale(-3142, 3141, "", "Siemens")[0] == "mrad"
    assert phase_scale(-3100, 3100, "", "Philips")[0] == "mrad"
    assert phase_scale(0, 359, "")[0] == "degrees"


def test_long_times_that_are_possible_stay_in_seconds(small, raw):
    small.t1rho((0.01, 0.1, 0.5, 1.0))
    for path, tr in zip(small.vfa((80, 85, 90)).files, (1, 2, 4)):
        edit_sidecar(path, RepetitionTimeExcitation=tr, EchoTime=None)
    for path, tr in zip(small.mtr().files, (35, 0.035)):
        edit_sidecar(path, RepetitionTimeExcitation=tr)
    jobs = qmrifit.plan(raw).jobs
    assert len(jobs) == 3
    assert not any("milliseconds" in text for job in jobs for text in job.notes.warnings)


def test_one_tr_in_milliseconds_beside_one_in_seconds(small, raw):
    edit_sidecar(small.vfa((3, 20), 0.008).files[1], RepetitionTimeExcitation=8)
    assert qmrifit.plan(raw).jobs[0].protocol.trs == [0.008, 0.008]
