"""The names and sidecars of public datasets, filled by the simulator."""

import json
import shutil

import nibabel as nib
import numpy as np
import pytest
from helpers import DATA, error, needs_data, sidecar_path

import qmrifit
from qmrifit.bids.validation import invalid_names
from qmrifit.simulate.layout import fill_layout

pytestmark = needs_data
SHOTS = {"NumberShots": [44, 88]}
# The methods of each layout, and what it needs from --set.
LAYOUTS = {
    "qmri_irt1": ({"IRT1"}, None),
    "qmri_megre": ({"MEGRE"}, None),
    "qmri_mese": ({"MESE", "MWF"}, None),
    "qmri_mp2rage": ({"MP2RAGE"}, None),
    "qmri_mp2rageme": ({"MP2RAGE-ME"}, None),
    "qmri_mpm": ({"B0", "TB1EPI", "RB1COR", "MPM-ME"}, None),
    "qmri_mtsat": ({"TB1DAM", "MTS"}, None),
    "qmri_tb1tfl": ({"TB1TFL"}, None),
    "qmri_vfa": ({"TB1AFI", "DESPOT1"}, None),
    "dandi000026": ({"TB1DAM", "DESPOT1"}, None),
    "ds004146": ({"MP2RAGE"}, SHOTS),
    "ds004187": ({"MP2RAGE"}, None),
    "ds004644": ({"MP2RAGE"}, None),
    "ds005025": ({"TB1TFL", "TB1DREAM", "MP2RAGE"}, SHOTS),
    "ds006131": ({"MEGRE"}, None),
    "spine-generic-philips": ({"MTS"}, None),
    "spine-generic-single": ({"MTS"}, None),
}


def with_empty_images(name, folder):
    shutil.copytree(DATA / "layouts" / name, folder, copy_function=shutil.copyfile)
    for path in [folder, *folder.rglob("*")]:
        path.chmod(0o755)
    for line in (folder / "files.txt").read_text().split():
        (folder / line).parent.mkdir(parents=True, exist_ok=True)
        (folder / line).touch()
    return folder


def store_as_old_philips(raw):
    """Where the sidecars have Philips slopes: stored values, with the display slope in the header."""
    for folder in raw.glob("sub-*/anat"):
        fields = {
            path: json.loads(sidecar_path(path).read_text())
            for path in folder.glob("*_MTS.nii.gz")
            if sidecar_path(path).exists()
        }
        scales = {
            path: own["PhilipsScaleSlope"] for path, own in fields.items() if "PhilipsScaleSlope" in own
        }
        for path, scale in scales.items():
            image = nib.load(path)
            stored = nib.Nifti1Image(
                np.float32(image.get_fdata() * scale / max(scales.values())), image.affine
            )
            stored.header.set_slope_inter(fields[path]["PhilipsRescaleSlope"], 0)
            nib.save(stored, path)


@pytest.mark.parametrize("name", LAYOUTS)
def test_layout_plans_and_fits(name, tmp_path, raw, out):
    methods, needed = LAYOUTS[name]
    options = {"set": {"MP2RAGE": needed}} if needed else {}
    empty = with_empty_images(name, tmp_path / "empty")
    if needed:
        problems = qmrifit.plan(empty).problems
        assert problems
        assert all("--set MP2RAGE.NumberShots=" in problem.message for problem in problems)
    plan = qmrifit.plan(empty, **options)
    assert ({job.method for job in plan.jobs}, plan.exit_status) == (methods, 0)

    tissue = fill_layout(DATA / "layouts" / name, raw, overrides=needed)
    store_as_old_philips(raw)
    result = qmrifit.run(raw, out, no_report=True, **options)
    assert result.exit_status == 0
    brain = np.isin(tissue.label, (3, 4))
    truths = {"T1map": tissue.t1, "R1map": 1 / tissue.t1.clip(1e-3), "T2starmap": tissue.t2star}
    truths |= {"T2map": tissue.t2, "TB1map": 100 * tissue.b1}
    checked = [
        (path, truths[suffix])
        for path in result.written
        if (suffix := path.name.rpartition("_")[2][:-7]) in truths
    ]
    assert checked
    for path, truth in checked:
        assert error(nib.load(path).get_fdata(), truth, brain, 95) < 3, path.name


def test_sa2rage_layout_is_refused_with_its_causes(raw):
    (problem,) = qmrifit.plan(with_empty_images("qmri_sa2rage", raw)).problems
    assert "lose the sign" in problem.message
    assert "NumberShots is 1" in problem.message


def test_the_uniform_image_of_ds000221_is_pointed_to(raw):
    (problem,) = qmrifit.plan(with_empty_images("ds000221", raw)).problems
    assert "acq-mp2rage_T1w.nii.gz may be the uniform image" in problem.message


def test_impossible_readout_time_leaves_b1_warped_with_a_warning(raw):
    (job,) = [job for job in qmrifit.plan(with_empty_images("qmri_mpm", raw)).jobs if job.method == "TB1EPI"]
    assert any("TotalReadoutTime is 6720" in text for text in job.notes.warnings)
    assert not job.needs


def test_the_quick_check_of_names_agrees_with_the_validator():
    from bids_validator import BIDSValidator

    paths = [line for file in DATA.glob("layouts/*/files.txt") for line in file.read_text().split()]
    rejected = [path for path in paths if not BIDSValidator.is_bids("/" + path)]
    assert 0 < len(rejected) < len(paths)
    assert invalid_names(paths) == rejected
