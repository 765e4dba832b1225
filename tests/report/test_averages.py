"""Mean and SD maps in a template's space, from maps whose values the test chooses."""

import json

import nibabel as nib
import numpy as np
import pytest
from helpers import edit_sidecar, fit

import qmrifit

SHAPE = (5, 6, 7)


@pytest.fixture
def fitted(small, raw, out):
    small.mtr()
    fit(raw, out)


def add_map(out, scan, values, suffix="R1map", units="1/s"):
    path = out / scan.replace("_", "/") / f"anat/{scan}_space-Any_{suffix}.nii.gz"
    path.parent.mkdir(parents=True, exist_ok=True)
    nib.save(nib.Nifti1Image(values.astype(np.float32), np.diag([2, 2, 2, 1])), path)
    edit_sidecar(
        path, EstimationSoftwareName="qmrifit", EstimationMethod="Template", Units=units, Sources=[path.name]
    )
    return path


def statistic(out, name):
    return nib.load(out / f"group/space-Any_stat-{name}_R1map.nii.gz").get_fdata()


@pytest.mark.parametrize("mem_mb", [None, 100])
def test_each_participant_counts_once_and_voxels_without_an_estimate_not_at_all(raw, out, fitted, mem_mb):
    maps = np.random.default_rng(0).uniform(0.5, 1.5, (4, *SHAPE))
    maps[0, 0], maps[2, :2] = np.nan, np.nan
    for scan, values in zip(("sub-a_ses-1", "sub-a_ses-2", "sub-b_ses-1", "sub-c_ses-1"), maps):
        add_map(out, scan, np.nan_to_num(values))
    add_map(out, "sub-a_ses-1", maps[1], "M0map", "arbitrary")
    assert qmrifit.run(raw, out, "group", mem_mb=mem_mb).exit_status == 0
    people = np.array([np.nanmean(maps[:2], axis=0), *maps[2:]])
    assert statistic(out, "mean") == pytest.approx(np.nanmean(people, axis=0), abs=1e-6)
    assert statistic(out, "sd") == pytest.approx(np.nanstd(people, axis=0, ddof=1), abs=1e-6)
    assert (statistic(out, "count") == np.isfinite(people).sum(axis=0)).all()
    assert len(json.loads((out / "group/space-Any_stat-sd_R1map.json").read_text())["Sources"]) == 4
    assert not list(out.glob("group/*M0map*")) and "space-" not in (out / "group.tsv").read_text()
    assert (
        "/group" in (out / ".bidsignore").read_text().split()
        and "SD of R1map" in (out / "group.html").read_text()
    )


def test_a_map_on_another_grid_is_named_and_left_out(raw, out, fitted):
    add_map(out, "sub-a", np.ones(SHAPE))
    odd = add_map(out, "sub-b", np.full((5, 6, 8), 3))
    (problem,) = qmrifit.run(raw, out, "group").problems
    assert odd.name in problem.message and (statistic(out, "mean") == 1).all()


def test_a_later_run_leaves_no_map_of_an_earlier_one(raw, out, fitted):
    add_map(out, "sub-a", np.ones(SHAPE))
    add_map(out, "sub-b", np.full(SHAPE, 3))
    qmrifit.run(raw, out, "group")
    (out / "group/notes.json").write_text("{}")
    qmrifit.run(raw, out, "group", participant_label="b")
    assert (statistic(out, "mean") == 3).all()
    assert not list(out.glob("group/*stat-sd*")) and (out / "group/notes.json").exists()
