"""Which B1 map corrects a fit, and how it is read."""

import nibabel as nib
import numpy as np
import pytest
from helpers import edit_image, edit_sidecar, error, find, fit, interior, load, refusal, sidecar, sidecar_path

import qmrifit
from qmrifit.engine import status
from qmrifit.simulate import Scanner


def chosen(raw, **options):
    plan = qmrifit.plan(raw, **options)
    assert plan.problems == []
    return [
        job.needs["B1"].input.path.rpartition("/")[2] if job.needs else None
        for job in plan.jobs
        if job.method == "DESPOT1"
    ]


def test_another_scale_is_refused_until_it_is_stated(scanner, raw, out):
    scan = scanner.vfa()
    edit_image(scanner.tb1map().files[0], lambda percent: 9 * percent)
    assert "--option TB1map.nominal=" in refusal(raw, out)
    fit(raw, out, option=["TB1map.nominal=900"])
    assert error(load(out, "T1map"), scan.tissue.t1, scan.tissue.label > 0) < 0.01


@pytest.mark.parametrize("angle", [8, 30])
def test_tb1tfl_with_the_readout_angle_is_refused(small, raw, out, angle):
    for path in small.tb1tfl().files:
        edit_sidecar(path, FlipAngle=angle)
    assert "--set TB1TFL.FlipAngle=" in refusal(raw, out)
    fit(raw, out, set=["TB1TFL.FlipAngle=80"])
    assert load(out, "TB1map").max() == pytest.approx(100, abs=0.1)


@pytest.mark.parametrize("form", [str, lambda path: [path], lambda path: [f"bids::sub-01/{path}"]])
def test_intended_for_overrules_labels(small, raw, form):
    for run, other in ("12", "21"):
        small.vfa(entities={"run": run})
        edit_sidecar(
            small.tb1map(entities={"run": run}).files[0],
            IntendedFor=form(f"anat/sub-01_run-{other}_flip-1_VFA.nii.gz"),
        )
    assert chosen(raw) == ["sub-01_run-2_TB1map.nii.gz", "sub-01_run-1_TB1map.nii.gz"]


@pytest.mark.parametrize("key", ["run", "acq"])
def test_labels_match_without_intended_for(small, raw, key):
    for label in "12":
        small.vfa(entities={key: label})
        small.tb1afi(entities={key: label})
    assert chosen(raw) == [f"sub-01_{key}-{label}_TB1map.nii.gz" for label in "12"]


def test_a_map_intended_for_other_files_is_not_used(small, raw):
    small.vfa(), small.mts()
    edit_sidecar(small.tb1map().files[0], IntendedFor="anat/sub-01_flip-1_mt-on_MTS.nii.gz")
    assert chosen(raw) == [None]


def test_several_sources_need_a_choice(small, raw, out):
    small.vfa(), small.tb1afi(), small.tb1dam()
    assert "--b1 SUFFIX" in refusal(raw, out)
    assert chosen(raw, b1="TB1DAM") == ["sub-01_desc-TB1DAM_TB1map.nii.gz"]
    assert chosen(raw, b1="none") == [None]
    assert "the session has none" in refusal(raw, out, b1="TB1EPI")


def test_zeros_round_a_coarse_map_do_not_bleed_in(small, raw, out):
    scan = small.vfa()
    small.tb1map(coarse=True)
    fit(raw, out)
    assert error(load(out, "T1map"), scan.tissue.t1, scan.tissue.label > 0, 100) < 0.01


def test_what_a_map_does_not_cover_is_flagged(scanner, raw, out):
    scan, path = scanner.vfa(), scanner.tb1map(coarse=True).files[0]
    fit(raw, out)
    assert error(load(out, "T1map"), scan.tissue.t1, interior(scan.tissue), 100) < 0.5
    nib.save(nib.load(path).slicer[:, :, :10], path)
    assert any("outside the B1 map" in text for text in fit(raw, out).warnings)
    lost = (scan.tissue.label > 0) & (load(out, "T1map") == 0)
    assert (load(out, "dseg")[lost] == status.OUTSIDE_B1).all()
    assert lost.sum() > 1000


def test_no_b1_map_is_said_plainly(small, raw, out):
    small.vfa()
    assert any("uncorrected for B1+" in text for text in fit(raw, out).warnings)
    assert sidecar(out, "T1map")["Corrections"] == []
    assert "uncorrected for B1+" in (out / "logs" / "sub-01.log").read_text()


@pytest.mark.parametrize("fault", ["field", "sidecar", "image"])
def test_a_failed_b1_collection_fails_what_needs_it(small, raw, out, fault):
    small.vfa()
    path = small.tb1afi().files[0]
    if fault == "field":
        edit_sidecar(path, FlipAngle=None)
    else:
        (path if fault == "image" else sidecar_path(path)).write_text("{")
    assert "--b1 none" in refusal(raw, out)
    assert not any(out.rglob("*T1map*"))
    fit(raw, out, b1="none", method=["DESPOT1"])
    assert load(out, "T1map").any()


def test_smoothing_scales_with_the_field_of_view(scanner, raw, out):
    for path in scanner.tb1afi().files:
        image = nib.load(path)
        nib.save(
            nib.Nifti1Image(np.asarray(image.dataobj).copy(), np.diag([0.1, 0.1, 0.1, 1]) @ image.affine),
            path,
        )
    fit(raw, out)
    assert sidecar(out, "TB1map")["SmoothingFWHM"] == pytest.approx(0.75, abs=0.06)


def test_a_map_from_derivatives_comes_first(scanner, raw, out, tmp_path):
    scan = scanner.vfa()
    scanner.tb1afi()
    fit(raw, tmp_path / "earlier", method=["TB1AFI"])
    edit_image(find(raw, "acq-tr1_TB1AFI"), lambda image: 1.2 * image)
    fit(raw, out, derivatives=[tmp_path / "earlier"], method=["DESPOT1"])
    assert error(load(out, "T1map"), scan.tissue.t1, interior(scan.tissue)) < 3
    assert "bids:earlier:sub-01/fmap/sub-01_TB1map.nii.gz" in sidecar(out, "T1map")["Sources"]


def test_a_derived_map_of_another_run_does_not_hide_the_own(small, raw, tmp_path):
    for run in "12":
        small.vfa(entities={"run": run})
    small.tb1afi(entities={"run": "2"})
    Scanner(tmp_path / "other", shape=(8, 8, 8)).tb1map(entities={"run": "1"})
    assert chosen(raw, derivatives=tmp_path / "other") == [f"sub-01_run-{run}_TB1map.nii.gz" for run in "12"]


def test_a_filter_on_runs_keeps_a_shared_map(small, raw, tmp_path):
    small.vfa(entities={"run": "1"}), small.vfa(entities={"run": "2"}), small.tb1afi()
    (tmp_path / "filter.json").write_text('{"run": 1}')
    assert chosen(raw, bids_filter_file=tmp_path / "filter.json") == ["sub-01_TB1map.nii.gz"]


def test_the_cause_of_a_failed_map_is_told_under_method(small, raw, out):
    small.vfa()
    edit_sidecar(small.tb1afi().files[0], FlipAngle=None)
    assert "FlipAngle is missing" in refusal(raw, out, method="DESPOT1")


def crossed(small):
    """Two runs, each with the AFI that bears the other's label."""
    for run, other in ("12", "21"):
        small.vfa(entities={"run": run})
        for path in small.tb1afi(entities={"run": run}).files:
            edit_sidecar(path, IntendedFor=f"anat/sub-01_run-{other}_flip-1_VFA.nii.gz")


def test_a_fitted_map_keeps_its_intended_for_when_it_is_passed_on(small, raw, out):
    crossed(small)
    fit(raw, out, method="TB1AFI")
    assert sidecar(out, "run-1_TB1map")["IntendedFor"] == [
        "bids:raw:sub-01/anat/sub-01_run-2_flip-1_VFA.nii.gz"
    ]
    assert chosen(raw, derivatives=out) == [f"sub-01_run-{run}_TB1map.nii.gz" for run in "21"]


def test_intended_for_is_followed_into_another_session(raw, out):
    first, second = (Scanner(raw, session=label, shape=(12, 14, 12)) for label in "ab")
    first.vfa()
    for path in second.tb1afi().files:
        edit_sidecar(path, IntendedFor="bids::sub-01/ses-a/anat/sub-01_ses-a_flip-1_VFA.nii.gz")
    assert any("from another session" in text for text in fit(raw, out).warnings)
    assert sidecar(out, "T1map")["BasedOn"][-1].startswith("ses-b/fmap/")
    first.tb1map()
    assert chosen(raw) == ["sub-01_ses-a_TB1map.nii.gz"]


def test_a_supplied_map_keeps_to_the_session_in_its_name(raw, tmp_path):
    for label in "ab":
        Scanner(raw, session=label, shape=(8, 8, 8)).vfa()
    (path,) = Scanner(tmp_path / "other", shape=(8, 8, 8)).tb1map().files
    path.rename(path.with_name("sub-01_ses-a_TB1map.nii.gz"))
    assert chosen(raw, derivatives=tmp_path / "other") == ["sub-01_ses-a_TB1map.nii.gz", None]


def test_a_supplied_map_in_another_space_is_named(small, raw, tmp_path):
    small.vfa()
    (path,) = Scanner(tmp_path / "other", shape=(8, 8, 8)).tb1map().files
    path.rename(path.with_name("sub-01_space-T1w_TB1map.nii.gz"))
    (job,) = qmrifit.plan(raw, derivatives=tmp_path / "other").jobs
    assert not job.needs
    assert any("space-T1w_TB1map.nii.gz is not used" in text for text in job.notes.warnings)


def test_a_map_of_another_run_is_never_used_unsaid(small, raw, tmp_path):
    for run in "12":
        small.vfa(entities={"run": run}), small.tb1afi(entities={"run": run})
    (tmp_path / "filter.json").write_text('{"fmap": {"run": 1}}')
    jobs = qmrifit.plan(raw, bids_filter_file=tmp_path / "filter.json").jobs
    assert [any("run-1, not run-2" in text for text in job.notes.warnings) for job in jobs] == [0, 0, 1]


def test_a_filter_on_acq_keeps_a_map_whose_acq_is_a_role(small, raw, tmp_path):
    small.vfa(entities={"acq": "fast"}), small.vfa(entities={"acq": "slow"}), small.tb1afi()
    (tmp_path / "filter.json").write_text('{"acquisition": "fast"}')
    assert chosen(raw, bids_filter_file=tmp_path / "filter.json") == ["sub-01_TB1map.nii.gz"]


def test_a_supplied_map_replaces_only_the_one_of_its_name(small, raw, tmp_path):
    crossed(small)
    Scanner(tmp_path / "other", shape=(8, 8, 8)).tb1map(entities={"run": "1"})
    jobs = qmrifit.plan(raw, derivatives=tmp_path / "other").jobs
    assert [job.needs["B1"].input.dataset for job in jobs if job.needs] == ["", "other"]


def test_names_without_a_session_are_told_apart_by_their_folders(raw):
    for label in "ab":
        Scanner(raw, session=label, shape=(8, 8, 8)).vfa()
    (path,) = Scanner(raw, session="a", shape=(8, 8, 8)).tb1map().files
    edit_sidecar(path, IntendedFor="ses-a/anat/sub-01_flip-1_VFA.nii.gz")
    for path in list(raw.glob("sub-01/*/*/*")):
        path.rename(path.with_name(path.name.replace("_ses-a", "").replace("_ses-b", "")))
    assert chosen(raw) == ["sub-01_TB1map.nii.gz", None]
