"""qMT by Ramani's model."""

import nibabel as nib
import numpy as np
import pytest
from helpers import DATA, edit_sidecar, error, fit, load, needs_data, refusal, sidecar

import qmrifit
from qmrifit.simulate import Phantom, Scanner, two_pools
from qmrifit.simulate.further import BOUND_FRACTION, BOUND_T2, EXCHANGE_RATE

OFFSETS, AMPLITUDES = np.tile([443, 1088, 2732, 6862, 17235], 2), np.repeat([1.3, 3.9], 5)


@pytest.fixture
def scanner(raw):
    """With a strong field, which matters at the lowest offset."""
    return Scanner(raw, shape=(16, 18, 16), phantom=Phantom(off_resonance_hz=100))


def test_the_sessions_own_chain_gives_all_four_maps(scanner, raw, out):
    scanner.tb1map()
    scanner.irt1()
    scanner.phasediff(coarse=False)
    truth = scanner.qmt().tissue
    fit(raw, out)
    head = truth.label > 0
    assert error(load(out, "MPFmap"), 100 * BOUND_FRACTION * truth.mt_saturation, head) < 1
    assert error(load(out, "ExchangeRate"), np.full(head.shape, EXCHANGE_RATE), head) < 2
    assert error(load(out, "desc-bound_T2map"), np.full(head.shape, BOUND_T2), head) < 1
    assert error(load(out, "desc-free_T2map"), truth.t2, head) < 1
    assert len(sidecar(out, "MPFmap")["Corrections"]) == 3
    assert any("MPF reads low at 7 degrees" in text for text in sidecar(out, "MPFmap")["Warnings"])


def test_derivatives_supply_t1_b1_and_b0(scanner, raw, out):
    truth = scanner.qmt(offsets=(-443, 1088, -2732, 6862)).tissue
    scanner.write_truth()
    fit(raw, out, derivatives=[raw / "derivatives" / "truth"])
    assert error(load(out, "MPFmap"), 100 * BOUND_FRACTION * truth.mt_saturation, truth.label > 0) < 0.2


def test_simulation_gives_the_published_vector_and_arrays_invert_it():
    pools = two_pools.Pools(0.15 / 1.15, 20.0, 1.0, 0.03, 1e-5)
    left = two_pools.continuous_wave(pools, 400 / (2 * np.pi * 42.577478e6), np.array([1e3, 4e3, 16e3]))
    assert left == pytest.approx([0.565239, 0.731490, 0.960993], abs=2e-6)
    on = two_pools.continuous_wave(pools, 1e-6 * 0.9 * AMPLITUDES * np.sqrt(0.4), OFFSETS - 30.0)
    maps = qmrifit.fit.qmt(7.0, 7 * on, OFFSETS, AMPLITUDES, 0.01, 0.025, 1.0, b1=0.9, b0=-30)
    found = [maps[key] for key in ("MPFmap", "ExchangeRate", "free_T2map", "bound_T2map")]
    assert found == pytest.approx([15 / 1.15, 20, 0.03, 1e-5], rel=2e-3)
    with pytest.raises(ValueError, match="three or more offsets"):
        qmrifit.fit.qmt(1.0, on[:4], [443, 1088] * 2, [1, 1, 3, 3], 0.01, 0.025, 1.0)


def test_pulsed_saturation_has_the_bias_that_the_manual_gives():
    pools, shape = (
        two_pools.Pools(0.13, 20.0, 0.9, 0.03, 11e-6),
        np.exp(-0.5 * np.linspace(-2.5, 2.5, 100) ** 2),
    )
    envelopes = np.outer(shape / np.sqrt(np.mean(shape**2)), 1e-6 * np.r_[0, AMPLITUDES])
    for degrees, bias in ((3, -1), (7, -15)):
        off, *on = two_pools.pulsed_gre(
            pools, envelopes, 0.01, np.r_[1e5, OFFSETS], np.radians(degrees), 0.025
        )
        found = qmrifit.fit.qmt(off, on, OFFSETS, AMPLITUDES, 0.01, 0.025, 0.9)["MPFmap"]
        assert 100 * (found / 13 - 1) == pytest.approx(bias, abs=1)


@needs_data
def test_real_scan_agrees_with_scipy(out):
    raw = DATA / "scans" / "qmt"
    fit(raw, out, derivatives=[raw / "derivatives" / "t1"])
    reference = nib.load(DATA / "reference" / "qmt_MPFmap.nii.gz").get_fdata()
    assert error(load(out, "MPFmap"), reference, reference > 0, 90) < 3


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"MTPulseB1rms": None}, "MTPulseB1rms is missing. Give MTPulseB1rms in the sidecar of each"),
        ({"MTPulseDuration": None}, "--set QMT.MTPulseDuration="),
        ({"MTOffsetFrequency": None}, "MTOffsetFrequency is missing"),
        ({"MTPulseB1rms": 1.3e-6}, "outside 0.05 to 50 µT"),
        ({"MTOffsetFrequency": 1.2}, "MTOffsetFrequency is 1.2, outside"),
        ({"MTPulseDuration": 0.04}, "does not fit in the TR"),
        ({"FlipAngle": 20}, "differ in FlipAngle"),
    ],
)
def test_a_bad_pulse_names_the_file_and_stops_nothing_else(fields, cause, small, raw):
    small.vfa()
    image = small.qmt().files[3]
    edit_sidecar(image, **fields)
    plan = qmrifit.plan(raw)
    assert (plan.exit_status, [job.method for job in plan.jobs]) == (0, ["DESPOT1"])
    assert any(f"{image.name}: " in text and cause in text for text in plan.as_dict()["warnings"])
    (problem,) = qmrifit.plan(raw, method=["qMT"]).problems
    assert cause in problem.message


def test_too_few_offsets_and_no_t1_are_refused(small, raw, out):
    small.qmt(offsets=(1000, 4000))
    assert "MTOffsetFrequency of 1000, 4000 Hz" in refusal(raw, out, method=["qMT"])
    small.qmt()
    assert "give a T1map with --derivatives" in refusal(raw, out, method=["qMT"])


def test_a_field_map_that_fails_leaves_the_offsets_as_stated(small, raw, out):
    small.vfa()
    small.qmt()
    small.phasediff().files[-1].write_bytes(b"damaged")
    qmrifit.run(raw, out, no_report=True)
    assert any("uncorrected for B0" in text for text in sidecar(out, "MPFmap")["Warnings"])
