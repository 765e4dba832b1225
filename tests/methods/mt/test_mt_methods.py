"""MTR, MTS and MPM, end to end, against the simulator."""

import numpy as np
import pytest
from helpers import edit_image, error, fit, interior, load, sidecar

from qmrifit.engine import status
from qmrifit.simulate import Phantom, Scanner


def saturated(tissue):
    return tissue.mt_saturation > 0.004


def test_mtr(scanner, raw, out):
    scan = scanner.mtr()
    fit(raw, out)
    off, on, head = load(raw, "mt-off_MTR"), load(raw, "mt-on_MTR"), scan.tissue.label > 0
    assert load(out, "MTRmap")[head] == pytest.approx(100 * (1 - on[head] / off[head]), abs=1e-3)


@pytest.mark.parametrize(("trs", "has_mtr"), [(0.028, True), ((0.028, 0.018, 0.03), False)])
def test_mts(scanner, raw, out, trs, has_mtr):
    scan = scanner.mts(trs=trs)
    scanner.tb1map()
    fit(raw, out)
    assert error(load(out, "T1map"), scan.tissue.t1, scan.tissue.label > 0) < 0.05
    assert error(load(out, "MTsat"), 100 * scan.tissue.mt_saturation, saturated(scan.tissue)) < 6
    assert any(out.rglob("*MTRmap.nii.gz")) == has_mtr


def test_both_b1_models_of_mtsat_agree_at_nominal_b1(small, raw, out):
    small.mts()
    small.tb1map()
    fit(raw, out)
    helms = load(out, "MTsat")
    fit(raw, out, option=["MTS.mt_correction=lipp"])
    assert load(out, "MTsat") == pytest.approx(helms, abs=1e-4)
    assert "Lipp model with C = 1.2" in " ".join(sidecar(out, "MTsat")["Corrections"])


@pytest.mark.parametrize(
    ("echoes", "method"), [((8, 8, 6), "MPM-ME"), ((1, 1, 1), "MPM"), ((4, 2, 1), "MPM-ME")]
)
def test_mpm(scanner, raw, out, echoes, method):
    scan = scanner.mpm(echoes)
    scanner.tb1map()
    fit(raw, out)
    tissue, head = scan.tissue, scan.tissue.label > 0
    assert sidecar(out, "R1map")["EstimationMethod"] == method
    assert error(1 / load(out, "R1map").clip(1e-6), tissue.t1, head) < 0.05
    assert error(load(out, "MTsat"), 100 * tissue.mt_saturation, saturated(tissue)) < 6
    if method == "MPM-ME":
        assert error(1 / load(out, "R2starmap").clip(1e-6), tissue.t2star, head) < 0.05
        assert error(load(out, "PDmap"), scan.gain * tissue.pd, head) < 0.05
        assert "Uncalibrated" in sidecar(out, "PDmap")["Description"]


@pytest.mark.parametrize("removed", ["dseg", "probseg"])
def test_pd_is_calibrated_by_a_supplied_white_matter_map(scanner, raw, out, removed):
    scan = scanner.mpm((3, 3, 3))
    scanner.write_truth()
    truth = raw / "derivatives" / "truth"
    for path in truth.glob(f"sub-01/anat/*_{removed}.nii*"):
        path.unlink()
    fit(raw, out, derivatives=[truth])
    assert error(load(out, "PDmap"), scan.tissue.pd, scan.tissue.label > 0) < 0.05
    assert sidecar(out, "PDmap")["Units"] == "percent"
    assert "69 %" in sidecar(out, "PDmap")["Calibration"]


def test_chain_from_tb1epi_and_rb1cor_to_mpm(raw, out, tmp_path):
    scanner = Scanner(raw, shape=(44, 56, 48), phantom=Phantom(receive_spread=0.0))
    scan = scanner.mpm((3, 3, 2), receive=True)
    files = scan.files + scanner.tb1epi().files + scanner.rb1cor().files
    fit(raw, out)
    tissue, inside = scan.tissue, interior(scan.tissue, 4)
    assert error(1 / load(out, "R1map").clip(1e-6), tissue.t1, inside) < 4
    assert error(load(out, "PDmap"), scan.gain * tissue.pd, inside) < 4
    assert sorted(sidecar(out, "R1map")["BasedOn"]) == sorted(f"{p.parent.name}/{p.name}" for p in files)
    fit(raw, tmp_path / "plain", option=["MPM.receive=false"])
    assert error(1 / load(tmp_path / "plain", "R1map").clip(1e-6), tissue.t1, inside) > 4


@pytest.mark.parametrize(
    ("missing", "written"), [("MTw", {"R1map", "PDmap", "R2starmap"}), ("T1w", {"MTRmap", "R2starmap"})]
)
def test_mpm_writes_what_can_be_computed(small, raw, out, missing, written):
    small.mpm((3, 3, 2))
    for path in raw.glob(f"sub-01/anat/*acq-{missing}*"):
        path.unlink()
    result = fit(raw, out)
    assert {path.name.removeprefix("sub-01_").partition(".")[0] for path in result.written} == written | {
        "desc-MPMMEstatus_dseg"
    }
    assert any(f"There is no {missing}" in text for text in result.warnings)


def test_r1_survives_a_decay_that_noise_hides(raw, out):
    scan = Scanner(raw, snr=30, phantom=Phantom(b1_spread=0)).mpm((3, 3, 3), spacing=0.001)
    fit(raw, out)
    partly = (load(out, "dseg") == status.PARTLY_FITTED) & (scan.tissue.label > 0)
    assert partly.any()
    assert not load(out, "R2starmap")[partly].any()
    assert np.median(load(out, "R1map")[partly] * scan.tissue.t1[partly]) == pytest.approx(1, abs=0.05)


def test_a_white_matter_map_may_be_stored_as_bytes_beside_a_broken_atlas(scanner, raw, out):
    scan, truth = scanner.mpm((3, 3, 3)), raw / "derivatives" / "truth"
    scanner.write_truth()
    edit_image(next(truth.rglob("*label-WM_probseg.nii*")), lambda share: (5 + 250 * share).astype(np.uint8))
    fit(raw, out, derivatives=[truth])
    assert error(load(out, "PDmap"), scan.tissue.pd, scan.tissue.label > 0) < 0.05
    next(truth.rglob("*label-WM_probseg.nii*")).unlink()
    next(truth.rglob("*dseg.tsv")).write_text("index\tcolour\n1\tred\n")
    assert any("not used to calibrate" in text for text in fit(raw, out, derivatives=[truth]).warnings)
