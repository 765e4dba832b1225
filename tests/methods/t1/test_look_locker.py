"""Look-Locker and MOLLI T1."""

import json

import numpy as np
import pytest
from helpers import edit_image, edit_sidecar, error, fit, load, refusal, sidecar, sidecar_path
from scipy.optimize import curve_fit

import qmrifit
from qmrifit.simulate import sequences_prepared


@pytest.mark.parametrize("parts", [("mag",), ("mag", "phase"), ("real",)])
def test_t1_is_recovered_whatever_the_b1(parts, scanner, raw, out):
    truth = scanner.look_locker(flip=8, parts=parts).tissue
    fit(raw, out)
    head = truth.label > 0
    assert error(load(out, "T1map"), truth.t1, head) < 1.5
    assert error(load(out, "R1map"), 1 / np.where(head, truth.t1, 1), head) < 1.5
    apparent = 1 / (1 / truth.t1[head] - np.log(np.cos(truth.b1[head] * np.radians(8))) / 0.02)
    assert load(out, "desc-apparent_T1map")[head] == pytest.approx(apparent, rel=1e-3)
    assert sidecar(out, "T1map")["EstimationMethod"] == "LookLocker"


def test_arrays_give_the_published_vector():
    pulses = np.array([2, 10, 25, 50, 90, 150])
    signals = np.abs(sequences_prepared.look_locker(1.0, np.radians(8), 0.02, pulses))
    maps = qmrifit.fit.look_locker(signals, 0.02 * pulses)
    assert maps["apparent_T1map"] == pytest.approx(0.671601, rel=1e-4)
    assert maps["T1map"] == pytest.approx(0.99514, rel=1e-4)


def test_molli_pools_the_images_of_two_inversions():
    blocks = [(0.12, 5), (0.20, 3)]
    times = [first + beat for first, count in blocks for beat in range(count)]
    signals = [
        sequences_prepared.molli(1.1, np.radians(5), 0.003, 60, ti, 1.0, count) for ti, count in blocks
    ]
    maps = qmrifit.fit.look_locker(np.abs(np.concatenate(signals)), times)
    (a, b, apparent), _ = curve_fit(
        lambda time, a, b, t1: a - b * np.exp(-time / t1), times, np.concatenate(signals), (0.1, 0.2, 1)
    )
    assert maps["T1map"] == pytest.approx(apparent * (b / a - 1), rel=1e-3)
    assert maps["apparent_T1map"] < maps["T1map"] < 1.1


def test_efficiency_undoes_an_imperfect_inversion(small, raw, out):
    truth = small.look_locker(efficiency=0.9).tissue
    fit(raw, out, option={"LookLocker": {"efficiency": 0.9}})
    assert error(load(out, "T1map"), truth.t1, truth.label > 0) < 1.5


def test_a_description_alone_names_the_switch_and_the_switch_works(small, raw, out):
    scan = small.look_locker()
    for image in scan.files:
        edit_sidecar(image, LookLocker=None, SeriesDescription="T1Map_MOLLI_5s3s3s")
    (job,) = qmrifit.plan(raw).jobs
    assert job.method == "IRT1"
    assert any("--set IRT1.LookLocker=true" in text for text in job.notes.warnings)
    fit(raw, out, set={"IRT1": {"LookLocker": True}}, method=["IRT1"])
    assert error(load(out, "T1map"), scan.tissue.t1, scan.tissue.label > 0) < 1.5


def test_a_short_rest_before_the_inversion_is_a_warning(small, raw, out):
    small.look_locker()
    for cycle, warned in ((6.0, True), (20.0, False)):
        fit(raw, out, set={"IRT1": {"RepetitionTimePreparation": cycle}})
        assert any("has not recovered" in text for text in sidecar(out, "T1map")["Warnings"]) == warned


def test_too_few_images_are_refused(small, raw, out):
    small.look_locker(pulses=(3, 30, 100))
    assert "at least 4 different values of InversionTime" in refusal(raw, out)


def test_the_status_map_is_named_as_that_of_plain_inversion_recovery(small, raw, out):
    small.look_locker()
    fit(raw, out)
    assert load(out, "desc-IRT1status_dseg").any()


@pytest.mark.parametrize("depth", [0.9, 1.2])
def test_a_saturation_recovery_that_is_marked_as_look_locker_is_noticed(depth, small, raw, out):
    for image in small.look_locker().files:
        time = json.loads(sidecar_path(image).read_text())["InversionTime"]
        edit_image(image, lambda data, time=time: (data > 0) * 1000 * abs(1 - depth * np.exp(-time / 1.1)))
    said = refusal(raw, out) if depth < 1 else " ".join(fit(raw, out).warnings)
    assert "--set IRT1.LookLocker=false" in said
