"""What --brain plans. No brain is segmented here."""

import subprocess
import sys

import nibabel as nib
import numpy as np
import pytest
from helpers import command

import qmrifit

SPACE = "MNI152NLin2009aSym"


def planned(raw, **options):
    plan = qmrifit.plan(raw, skip_bids_validation=True, **options)
    return [job.as_dict() for job in plan.jobs]


def names(jobs):
    return {path.rpartition("/")[2].removeprefix("sub-01_") for job in jobs for path in job["outputs"]}


def reason(raw, **options):
    return next(job["reason"] for job in planned(raw, brain=True, **options) if job["method"] == "Brain")


def add_t1w(raw):
    (raw / "sub-01/anat").mkdir(parents=True, exist_ok=True)
    image = nib.Nifti1Image(np.ones((20, 20, 20), np.uint8), np.diag([10, 10, 10, 1]))
    nib.save(image, raw / "sub-01/anat/sub-01_T1w.nii.gz")


def test_the_best_anatomy_is_chosen_unless_a_setting_names_another(small, raw):
    add_t1w(raw)
    assert "the T1w of" in reason(raw)
    for add, kind in ((small.vfa, "VFA"), (small.mp2rage, "MP2RAGE"), (small.mts, "MTsat")):
        add()
        assert f"the {kind} of" in reason(raw)
    assert "the T1w of" in reason(raw, option=["Brain.anatomy=T1w"])


def test_a_whole_head_comes_before_a_better_slab(small, raw):
    small.mts()
    add_t1w(raw)
    for path in raw.glob("sub-01/anat/*MTS.nii*"):
        nib.save(nib.Nifti1Image(nib.load(path).get_fdata()[:, :, 4:7], nib.load(path).affine), path)
    assert "the T1w of" in reason(raw)


def test_an_anatomy_that_is_asked_for_and_absent_is_a_problem(small, raw):
    small.mpm(echoes=2)
    plan = qmrifit.plan(raw, brain=True, option=["Brain.anatomy=MP2RAGE"])
    assert "has no MP2RAGE" in plan.problems[0].message
    assert "PDmap.nii.gz" in names(job.as_dict() for job in plan.jobs)


def test_a_session_without_anatomy_gets_a_warning_and_its_maps(small, raw):
    small.mtr()
    plan = qmrifit.plan(raw, brain=True)
    assert [job.method for job in plan.jobs] == ["MTR"]
    assert plan.exit_status == 0
    assert "no brain is looked for" in " ".join(plan.as_dict()["warnings"])


def test_every_map_keeps_its_name_and_each_amplitude_gets_a_pd(small, raw):
    for add in (small.mpm, small.mts, small.vfa, small.mp2rage):
        add()
    before, after = (names(planned(raw, uncertainty=True, brain=flag)) for flag in (False, True))
    assert before <= after
    assert {"PDmap.nii.gz", "desc-MTS_PDmap.nii.gz", "desc-DESPOT1_MTVmap.nii.gz"} <= after
    assert {"desc-UNICORT_R1map.nii.gz", "desc-DESPOT1UNICORT_TB1map.nii.gz"} <= after


def test_unicort_is_only_for_want_of_a_b1_map(small, raw):
    small.vfa()
    small.tb1map()
    assert [job["method"] for job in planned(raw, brain=True)] == ["DESPOT1", "Brain", "PD"]
    assert planned(raw, brain=True, b1="none")[-1]["method"] == "UNICORT"


def test_a_selection_keeps_what_the_brain_adds_to_it(small, raw):
    small.vfa()
    small.mtr()
    small.mese()
    chosen = planned(raw, method=["MTR"], output_spaces=[SPACE])
    assert {job["method"] for job in chosen} == {"MTR", "DESPOT1", "Brain", "PD", "UNICORT", "Template"}
    assert f"space-{SPACE}_MTRmap.nii.gz" in names(chosen)
    assert "desc-UNICORT_R1map.nii.gz" in names(planned(raw, method=["UNICORT"]))


@pytest.mark.parametrize(
    ("space", "text"),
    [
        (f"{SPACE}:res-40", "from 1 to 8"),
        (f"{SPACE}:cohort-1", "SPACE:res-N"),
        ("MNI305", "downloads nothing"),
        ("T1w", "is no template"),
    ],
)
def test_a_space_that_cannot_be_had_stops_the_run(small, raw, out, monkeypatch, space, text):
    monkeypatch.setenv("TEMPLATEFLOW_HOME", str(out))
    small.vfa()
    with pytest.raises(qmrifit.UsageError, match=text):
        qmrifit.run(raw, out, output_spaces=[space])
    assert not out.exists()


def test_a_missing_extra_is_named(small, raw, monkeypatch):
    small.vfa()
    monkeypatch.setitem(sys.modules, "nilearn", None)
    with pytest.raises(qmrifit.UsageError, match=r"pip install '\.\[brain\]'"):
        qmrifit.plan(raw, brain=True)


def test_a_dry_run_shows_the_brain_job(small, raw, out):
    small.vfa()
    assert "desc-tissue_dseg" in command(raw, out, "participant", "--brain", "--dry-run").stdout


def test_without_the_flag_none_of_its_modules_is_imported(small, raw, out):
    small.mpm(echoes=2)
    script = (
        f"import qmrifit, sys; qmrifit.run({str(raw)!r}, {str(out)!r}, no_report=True); print(*sys.modules)"
    )
    modules = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout.split()
    assert "qmrifit.methods.mt.mpm" in modules
    assert not {"SimpleITK", "nilearn"} & set(modules)
    # QSM plans with `needs`.
    assert {name for name in modules if ".brain." in name} <= {"qmrifit.methods.brain.needs"}


def test_hifi_gives_an_anatomy_and_pd_but_needs_no_unicort(small, raw):
    small.hifi()
    assert "the VFA of" in reason(raw)
    assert [job["method"] for job in planned(raw, brain=True)] == ["DESPOT1-HIFI", "Brain", "PD"]
    small.mpm(echoes=2)
    assert "desc-DESPOT1_PDmap.nii.gz" in names(planned(raw, brain=True))
