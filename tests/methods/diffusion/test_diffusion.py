"""DTI and QTI, from datasets and from arrays."""

import shutil

import nibabel as nib
import numpy as np
import pytest
from helpers import DATA, edit_image, find, fit, load, needs_data, refusal, sidecar

import qmrifit
from qmrifit.fit import dti, qti
from qmrifit.simulate import Grid, Scanner
from qmrifit.simulate.diffusion import spread_directions
from qmrifit.simulate.fibres import REGIONS

SHAPE = (12, 14, 12)


def region(truth, *names):
    where = np.isin(truth["region"], [list(REGIONS).index(name) for name in names])
    assert where.any()
    return where


def tracts(truth):
    return region(truth, "WM", "left-right", "front-back", "oblique")


def assert_tensor_maps(out, truth):
    where = tracts(truth)
    for key, tolerance in (("FA", 1e-3), ("colFA", 1e-3), ("ADC", 1e-6)):
        assert load(out, key)[where] == pytest.approx(truth[key][where], abs=tolerance)


def shaped_tensors(shells, directions=20):
    linear = np.einsum("ni,nj->nij", *[spread_directions(directions)] * 2)
    return np.concatenate(
        [[np.zeros((3, 3))], *(b * np.r_[linear, (np.eye(3) - linear) / 2] for b in shells)]
    )


def signals_of(pools, tensors):
    return 100 * np.exp(-1e6 * np.einsum("nij,pij->pn", tensors, pools)).mean(axis=0)


def preprocess(raw, folder, entities):
    """Move a series into a derivative dataset, as a pipeline's result."""
    (folder / "sub-01/dwi").mkdir(parents=True, exist_ok=True)
    for path in (raw / "sub-01/dwi").glob("sub-01_dwi.*"):
        path.rename(folder / "sub-01/dwi" / path.name.replace("_dwi", f"_{entities}_dwi"))


@needs_data
def test_real_scan_agrees_with_dipy(out):
    from dipy.core.gradients import gradient_table
    from dipy.reconst.dti import TensorModel

    raw = DATA / "scans" / "dwi"
    fit(raw, out, mask="none")
    bvals, bvecs = (np.loadtxt(raw / f"sub-01/dwi/sub-01_dwi.{name}") for name in ("bval", "bvec"))
    oracle = TensorModel(gradient_table(bvals, bvecs=bvecs.T), fit_method="WLS").fit(load(raw, "dwi"))
    assert np.percentile(np.abs(load(out, "FA") - oracle.fa), 95) < 1e-5
    assert np.percentile(np.abs(load(out, "ADC") / oracle.md - 1), 95) < 1e-5


@pytest.mark.parametrize(("orientation", "tilt"), [("RAS", 20), ("LAS", 20), ("PSL", -30)])
def test_tensor_and_colours_are_true_in_any_orientation(small, raw, out, orientation, tilt):
    grid = Grid.head(SHAPE, orientation, tilt)
    small.dwi(directions=12, grid=grid)
    fit(raw, out)
    assert_tensor_maps(out, small.diffusion_truth(grid))
    fields = sidecar(out, "ADC")
    assert fields["Units"] == "mm^2/s"
    assert fields["BasedOn"] == [f"dwi/sub-01_dwi.{end}" for end in ("nii.gz", "bval", "bvec")]
    assert "from raw data" in fields["Warnings"][0]
    for name in ("sub-01/dwi/sub-01_dwi.bval", "sub-01/dwi/sub-01_dwi.bvec"):
        assert np.loadtxt(out / name) == pytest.approx(np.loadtxt(raw / name), abs=1e-6)


@pytest.mark.parametrize(
    ("shells", "option", "highest"),
    [((1000, 3000), {}, 1000), ((1000, 3000), {"max_b": 0}, 3000), ((2000, 3000), {}, 3000)],
)
def test_high_shells_are_left_out_where_enough_remains(small, raw, out, shells, option, highest):
    small.dwi(shells, directions=8)
    fit(raw, out, option={"DTI": option})
    assert sidecar(out, "FA")["BValueRange"] == [0, highest]
    assert_tensor_maps(out, small.diffusion_truth())


@pytest.mark.parametrize("by_slice", [False, True])
def test_linear_denc_gives_dti_and_exports_its_encodings(small, raw, out, by_slice):
    small.qti(["linear"], (1000, 2500), directions=8, by_slice=by_slice)
    fit(raw, out)
    assert sidecar(out, "FA")["EstimationMethod"] == "DTI"
    assert sidecar(out, "FA")["BValueRange"][1] == pytest.approx(1000, rel=1e-3)
    assert_tensor_maps(out, small.diffusion_truth())
    table = np.genfromtxt(out / "sub-01/dwi/sub-01_btensor.tsv", names=True)
    assert len(table) == 17 * (SHAPE[2] if by_slice else 1)
    assert (out / "sub-01/dwi/sub-01_dwi.bval").exists() != by_slice
    if not by_slice:
        exported, played = (np.loadtxt(root / "sub-01/dwi/sub-01_dwi.bvec")[:, 1:] for root in (out, raw))
        assert np.abs((exported * played).sum(axis=0)) == pytest.approx(1, abs=1e-6)
        assert table["bxz"][1:] == pytest.approx(table["b"][1:] * played[0] * played[2], abs=1e-3)


@pytest.mark.parametrize(("shape", "by_slice"), [("planar", False), ("spherical", True)])
def test_qti_finds_the_anisotropy_of_crossing_fibres(small, raw, out, shape, by_slice):
    small.qti(["linear", shape], by_slice=by_slice)
    fit(raw, out)
    truth = small.diffusion_truth()
    assert_tensor_maps(out, truth)
    crossing = region(truth, "two crossing")
    assert load(out, "FA")[crossing].max() < 0.45 < 0.65 < truth["microFA"][crossing].min()
    where = crossing | tracts(truth) | region(truth, "GM")
    assert load(out, "desc-micro_FA")[where] == pytest.approx(truth["microFA"][where], abs=0.02)
    assert sidecar(out, "FA")["EstimationMethod"] == "QTI"
    assert not list(out.rglob("*.bval"))


def test_third_order_finds_it_where_three_tracts_cross(small, raw, out):
    small.qti(shells=(100, 700, 1400, 2000))
    fit(raw, out, option={"QTI": {"order": 3}})
    truth = small.diffusion_truth()
    where = region(truth, "three crossing")
    assert load(out, "FA")[where].max() < 0.02
    assert load(out, "desc-micro_FA")[where] == pytest.approx(truth["microFA"][where], abs=0.02)


def test_qti_agrees_with_dipy():
    from dipy.core.gradients import gradient_table
    from dipy.reconst.qti import QtiModel

    tensors = shaped_tensors((100, 1000, 2000))
    signals = signals_of(REGIONS["two crossing"], tensors)
    axes = np.linalg.eigh(tensors)[1][..., -1]
    table = gradient_table(np.trace(tensors, axis1=1, axis2=2), bvecs=axes, btens=tensors)
    oracle, maps = QtiModel(table, fit_method="WLS").fit(signals[None]), qti(signals, tensors)
    assert maps["microFA"] == pytest.approx(oracle.ufa[0], abs=2e-3)
    assert maps["ADC"] == pytest.approx(oracle.md[0], rel=2e-3)


def test_asking_for_dti_leaves_the_plain_names_to_qti(small, raw):
    small.qti()
    (job,) = qmrifit.plan(raw, method=["DTI"]).jobs
    assert all("desc-DTI" in output.path for output in job.outputs)
    (problem,) = qmrifit.plan(raw, option={"QTI": {"order": 3}}).problems
    assert "QTI.order=2" in problem.message


def test_one_shell_of_several_shapes_gives_dti_and_says_why(small, raw):
    small.qti(shells=[1000])
    (job,) = qmrifit.plan(raw).jobs
    assert job.method == "DTI"
    assert any("do not determine microscopic FA" in text for text in job.notes.warnings)


def test_a_table_of_another_size_is_refused_with_both_numbers(small, raw, out):
    (image,) = small.dwi(directions=12).files
    edit_image(image, lambda data: data[..., :11])
    assert "has 11 volume(s), but sub-01/dwi/sub-01_dwi.bval describes 13" in refusal(raw, out)
    (image,) = small.qti(["linear"], [1000], directions=8, by_slice=True).files
    edit_image(image, lambda data: data[:, :, :10])
    assert "has 10 slice(s), but sub-01/dwi/sub-01_denc.tsv describes 12" in refusal(raw, out)


def test_too_few_directions_are_refused_but_a_reference_scan_is_not(small, raw):
    small.dwi(directions=5)
    small.dwi([], unweighted=2, entities={"dir": "PA"})
    plan = qmrifit.plan(raw)
    (problem,) = plan.problems
    assert "sub-01_dwi.nii.gz: its 6 volume(s)" in problem.message
    assert any("dir-PA_dwi.nii.gz is not fitted" in text for text in plan.as_dict()["warnings"])


@pytest.mark.parametrize(
    ("entities", "runs"), [("desc-preproc", [None]), ("space-ACPC_desc-preproc", [1, 2])]
)
def test_a_preprocessed_series_replaces_the_raw_ones(small, raw, out, tmp_path, entities, runs):
    grid, pipeline = Grid.head(SHAPE, "LPS", 15), tmp_path / "pipeline"
    small.dwi(directions=9, grid=grid)
    preprocess(raw, pipeline, entities)
    originals = [small.dwi(directions=6, entities={"run": run}).files[0] for run in runs]
    fit(raw, out, derivatives=[pipeline])
    assert find(out, "FA").name == f"sub-01_{entities.removesuffix('desc-preproc')}FA.nii.gz"
    assert_tensor_maps(out, small.diffusion_truth(grid))
    fields = sidecar(out, "FA")
    assert fields["BasedOn"] == [f"dwi/{path.name}" for path in originals]
    assert all(uri.startswith("bids:pipeline:") for uri in fields["Sources"])
    assert fields["Warnings"] == []
    next(pipeline.rglob("*.bvec")).unlink()
    assert ".bvec file is missing" in refusal(raw, out, derivatives=[pipeline])


def test_bval_and_bvec_cannot_stand_in_for_shaped_encodings(small, raw, out, tmp_path):
    small.qti()
    shutil.copytree(raw, tmp_path / "copy")
    preprocess(tmp_path / "copy", tmp_path / "pipeline", "desc-preproc")
    assert "cannot describe" in refusal(raw, out, derivatives=[tmp_path / "pipeline"])


def test_standard_errors_match_the_scatter(raw, out):
    scanner = Scanner(raw, shape=(24, 28, 24), snr=40, dtype=np.int16)
    scanner.dwi(directions=20)
    fit(raw, out, uncertainty=True)
    truth = scanner.diffusion_truth()
    for key in ("FA", "ADC"):
        scatter = np.std((load(out, key) - truth[key])[tracts(truth)])
        assert np.median(load(out, f"desc-stderr_{key}")[tracts(truth)]) == pytest.approx(scatter, rel=0.15)
    assert nib.load(find(out, "colFA")).shape == (24, 28, 24, 3)


def test_arrays_give_zero_and_a_reason_for_bad_voxels():
    bvals, bvecs = np.r_[0, [1000] * 12], np.r_[[[np.nan] * 3], spread_directions(12)]
    tensors = np.nan_to_num(np.einsum("n,ni,nj->nij", bvals, bvecs, bvecs))
    good = signals_of(REGIONS["oblique"], tensors)
    rows = [good, good, 0 * good, good * np.nan, 0 * good + 7, 1 / good, np.r_[good[:-1], 0]]
    maps = dti(rows, bvals, bvecs, mask=np.arange(7) != 1)
    assert maps["status"].tolist() == [1, 0, 2, 2, 4, 4, 1]
    assert not any(maps[key][1:6].any() for key in ("FA", "ADC", "S0map", "colFA"))
    assert maps["S0map"][0] == pytest.approx(100)
    assert maps["colFA"][0] / maps["FA"][0] == pytest.approx(np.array([2, 1, 2]) / 3, abs=1e-5)
    assert dti(good, btensors=tensors)["ADC"] == pytest.approx(2.3e-3 / 3, rel=1e-5)
    with pytest.raises(ValueError, match=r"12 volumes.*13 encodings"):
        dti(good[1:], bvals, bvecs)
    with pytest.raises(ValueError, match="do not determine microscopic FA"):
        qti(good, tensors)


def test_a_preprocessed_series_may_join_several_acquisitions(small, raw, tmp_path):
    small.dwi(directions=9)
    preprocess(raw, tmp_path / "pipeline", "desc-preproc")
    for b in (1000, 2000):
        small.dwi([b], directions=6, entities={"acq": f"b{b}"})
    (job,) = qmrifit.plan(raw, derivatives=tmp_path / "pipeline").jobs
    assert job.inputs[0].dataset == "pipeline"
    small.qti(["spherical"], entities={"acq": "ste"})
    (problem,) = qmrifit.plan(raw, derivatives=tmp_path / "pipeline").problems
    assert "cannot describe" in problem.message


@pytest.mark.parametrize(("b", "refused"), [(5, False), (1, True)])
def test_unweighted_volumes_may_have_directions(small, raw, b, refused):
    small.dwi(directions=6)
    small.dwi([b], directions=7, entities={"dir": "PA"})
    assert bool(qmrifit.plan(raw).problems) == refused
