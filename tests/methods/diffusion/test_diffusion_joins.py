"""QTI from a series for each shape of b-tensor."""

import numpy as np
import pytest
from helpers import edit_image, edit_sidecar, fit, load, refusal, sidecar

import qmrifit
from qmrifit.simulate import Grid, Scanner


def acquire(scanner, linear="LTE", **keywords):
    return [
        scanner.qti([shape], entities={"acq": label}, **own).files[0]
        for shape, label, own in (("linear", linear, {}), ("spherical", "STE", keywords))
    ]


def methods(raw, **options):
    return [job.method for job in qmrifit.plan(raw, **options).jobs]


def test_joined_series_give_the_maps_of_one_whatever_their_scales(small, raw, out, tmp_path):
    _, spherical = acquire(small)
    edit_image(spherical, lambda data: 1.3 * data)
    fit(raw, out)
    Scanner(tmp_path / "one", shape=small.grid.shape, phantom=small.phantom).qti(["linear", "spherical"])
    fit(tmp_path / "one", tmp_path / "whole")
    tissue = small.diffusion_truth()["microFA"] > 0.1
    joined, whole = (load(folder, "desc-micro_FA")[tissue] for folder in (out, tmp_path / "whole"))
    assert joined == pytest.approx(whole, abs=1e-3)
    fields = sidecar(out, "desc-micro_FA")
    assert fields["BasedOn"][:2] == ["dwi/sub-01_acq-LTE_dwi.nii.gz", "dwi/sub-01_acq-STE_dwi.nii.gz"]
    assert any(f"multiplied by {1 / 1.3:.4f}" in text for text in fields["Corrections"])
    names = {path.name for path in out.rglob("*_FA.nii.gz")}
    assert names == {f"sub-01{label}_FA.nii.gz" for label in ("", "_desc-micro", "_acq-LTE")}
    assert len(np.genfromtxt(out / "sub-01/dwi/sub-01_btensor.tsv", names=True)) == 2 * 49


def test_a_series_without_acq_shares_no_name_with_the_joined_one(small, raw):
    acquire(small, linear=None)
    plan = qmrifit.plan(raw)
    paths = [path for job in plan.jobs for path in job.as_dict()["outputs"]]
    assert not plan.problems
    assert {f"sub-01/dwi/sub-01_desc-{desc}_FA.nii.gz" for desc in ("DTI", "QTI", "micro")} <= set(paths)


def test_series_with_other_echo_times_are_not_joined(small, raw):
    _, spherical = acquire(small)
    assert methods(raw) == ["DTI", "QTI", "DKI"]
    edit_sidecar(spherical, EchoTime=0.2)
    assert methods(raw) == ["DTI", "DKI"]
    (problem,) = qmrifit.plan(raw).problems
    assert "acq-STE" in problem.message and "share EchoTime" in problem.message


def test_each_series_must_match_its_table_and_the_grid(small, raw, out):
    _, spherical = acquire(small)
    edit_image(spherical, lambda data: data[..., :40])
    assert "acq-STE_dwi.nii.gz: has 40 volume(s), but" in refusal(raw, out)
    acquire(small, grid=Grid.head(small.grid.shape, "LAS"))
    assert "different grids" in refusal(raw, out)


def test_series_without_a_common_low_shell_draw_a_warning(small, raw, out):
    _, spherical = acquire(small, shells=(700, 1400))
    table = spherical.with_name("sub-01_acq-STE_denc.tsv")
    table.write_text(table.read_text().replace("\t0.0\n", "\t0.5\n"))
    fit(raw, out)
    assert any("one intensity scale" in text for text in sidecar(out, "desc-micro_FA")["Warnings"])
