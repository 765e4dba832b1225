"""TB1DREAM, and its place among the sources of B1."""

import nibabel as nib
import numpy as np
import pytest
from helpers import DATA, edit_image, edit_sidecar, error, fit, interior, load, needs_data, refusal, sidecar

import qmrifit


@pytest.mark.parametrize("angle_map", [False, True])
def test_b1_is_recovered_and_corrects_t1(angle_map, scanner, raw, out):
    scanner.tb1dream(angle_map=angle_map, coarse=False)
    truth = scanner.vfa().tissue
    fit(raw, out)
    assert error(load(out, "TB1map"), 100 * truth.b1, interior(truth)) < 0.5
    assert error(load(out, "T1map"), truth.t1, interior(truth)) < 1


def test_arrays_give_the_published_vector():
    maps = qmrifit.fit.tb1dream([0.345492, 0.0], [0.327254, 1.0], 60)
    assert maps["TB1map"] == pytest.approx([90, 0], rel=1e-5)
    assert qmrifit.fit.STATUS[maps["status"][1]] == "no signal"


@needs_data
def test_real_scan_agrees_with_its_authors(out):
    fit(DATA / "scans" / "dream", out)
    reference = nib.load(DATA / "reference" / "dream_TB1map.nii.gz").get_fdata()
    assert error(load(out, "TB1map"), reference, reference > 0, 50) < 3


def test_another_b1_map_keeps_its_name_and_its_place(small, raw):
    small.tb1dream()
    small.tb1afi()
    small.vfa()
    jobs = {job.method: job for job in qmrifit.plan(raw).jobs}
    assert jobs["TB1AFI"].output("TB1map").path == "sub-01/fmap/sub-01_TB1map.nii.gz"
    assert jobs["TB1DREAM"].output("TB1map").path == "sub-01/fmap/sub-01_desc-TB1DREAM_TB1map.nii.gz"
    assert jobs["DESPOT1"].needs["B1"].job is jobs["TB1AFI"]
    assert qmrifit.plan(raw, b1="TB1DREAM").jobs[-1].needs["B1"].job.method == "TB1DREAM"


@pytest.mark.parametrize("fault", ["readout angle", "no partner", "whole degrees"])
def test_a_faulty_scan_leaves_the_others_uncorrected_unless_it_is_asked_for(fault, small, raw, out):
    scan = small.tb1dream(angle_map=fault == "whole degrees")
    small.vfa()
    if fault == "readout angle":
        for image in scan.files:
            edit_sidecar(image, FlipAngle=6)
    elif fault == "no partner":
        scan.files[1].unlink()
    else:
        edit_image(scan.files[0], lambda data: data / 10)
    cure = {"no partner": "acq-ste", "whole degrees": "tenths of a degree"}.get(fault, "--set TB1DREAM.Flip")
    assert any("_TB1DREAM.nii.gz" in text and cure in text for text in fit(raw, out).warnings)
    assert any("uncorrected" in text for text in sidecar(out, "T1map")["Warnings"])
    assert cure in refusal(raw, out, b1="TB1DREAM")


def test_two_scans_that_could_apply_are_no_failure(small, raw, out):
    for run in (1, 2):
        small.tb1dream(entities={"run": run})
    small.vfa()
    fit(raw, out)
    assert any("IntendedFor" in text for text in sidecar(out, "T1map")["Warnings"])
    assert np.any(load(out, "T1map"))
