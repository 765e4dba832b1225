"""Every entity counts in grouping, matching and naming, and a refusal looks for the file that it asks for."""

import json
import shutil

import nibabel as nib
import numpy as np
import pytest
from bids_validator import BIDSValidator
from helpers import edit_image, edit_sidecar, error, find, fit, load, refusal, sidecar, sidecar_path

import qmrifit


def rename(path, old, new):
    for file in (sidecar_path(path), path):
        file.rename(file.with_name(file.name.replace(old, new)))


def needs(raw, method, role, **options):
    jobs = [job for job in qmrifit.plan(raw, **options).jobs if job.method == method]
    return {job.entities.get("ce"): job.needs[role].input.path.rpartition("/")[2] for job in jobs}


def test_maps_before_and_after_contrast_are_kept_apart(small, raw):
    for entities in (None, {"ce": "gad"}):
        small.vfa(entities=entities), small.ssfp(entities=entities), small.tb1afi(entities=entities)
    assert needs(raw, "DESPOT1", "B1") == {None: "sub-01_TB1map.nii.gz", "gad": "sub-01_ce-gad_TB1map.nii.gz"}
    assert needs(raw, "DESPOT2", "T1") == {None: "sub-01_T1map.nii.gz", "gad": "sub-01_ce-gad_T1map.nii.gz"}


def test_a_t1_map_from_before_contrast_is_not_used_after_it(small, raw, out):
    small.vfa(), small.ssfp(entities={"ce": "gad"})
    assert "a contrast agent changes T1" in refusal(raw, out)
    assert needs(raw, "DESPOT2", "T1", option=["DESPOT2.t1_from=DESPOT1"]) == {"gad": "sub-01_T1map.nii.gz"}


def test_afi_with_an_echo_entity_for_each_tr_is_one_pair(small, raw):
    for number, path in enumerate(small.tb1afi().files, 1):
        rename(path, "_TB1AFI", f"_echo-{number}_TB1AFI")
    (job,) = qmrifit.plan(raw).jobs
    assert job.outputs[0].path == "sub-01/fmap/sub-01_TB1map.nii.gz"


def test_entities_that_a_map_may_not_have_move_into_acq(small, raw):
    small.mese(6, entities={"dir": "AP"}), small.mese(6, entities={"dir": "PA"})
    small.megre(phase=True, entities={"rec": "nd", "acq": "fast"})
    paths = [output.path for job in qmrifit.plan(raw).jobs for output in job.outputs]
    assert len(set(paths)) == len(paths)
    names = {path.rpartition("/")[2].removeprefix("sub-01_").removesuffix(".nii.gz") for path in paths}
    assert {
        "acq-dirAP_T2map",
        "acq-dirPA_T2map",
        "acq-fastrecnd_fieldmap",
        "acq-fast_rec-nd_R2starmap",
    } <= names
    standard = [path for path in paths if "desc-" not in path and "RefocusingAngle" not in path]
    assert all(BIDSValidator.is_bids(f"/{path}") for path in standard)


def test_b0_field_source_chooses_the_field_map(small, raw):
    epi = small.tb1epi().files
    for label in ("a", "b"):
        for path in small.phasediff(entities={"acq": label}).files:
            edit_sidecar(path, B0FieldIdentifier=f"field_{label}")

    def plan(source):
        for path in epi:
            edit_sidecar(path, B0FieldSource=source)
        return next(job for job in qmrifit.plan(raw).jobs if job.method == "TB1EPI")

    assert "several B0 maps" in plan(None).notes.warnings[0]
    assert plan("field_b").needs["B0"].input.path.endswith("acq-b_fieldmap.nii.gz")
    assert "B0FieldIdentifier field_c" in plan(["field_c"]).notes.warnings[0]


@pytest.mark.parametrize(("units", "per_hertz"), [("Hz", 1), ("rad/s", 2 * np.pi)])
def test_a_ready_field_map_unwarps(scanner, raw, out, tmp_path, units, per_hertz):
    scanner.tb1epi(distort=True, readout_time=0.03, flips=(70, 85, 100))
    acquired = scanner.phasediff().files
    fit(raw, tmp_path / "fitted")
    for path in acquired:
        path.unlink(), sidecar_path(path).unlink()
    for suffix in ("fieldmap", "magnitude"):
        shutil.copy(find(tmp_path / "fitted", suffix), raw / "sub-01/fmap")
    edit_image(find(raw, "fieldmap"), lambda image: per_hertz * image)
    edit_sidecar(find(raw, "fieldmap"), Units=units)
    fit(raw, out)
    assert "unwarped with the B0" in " ".join(sidecar(out, "TB1map")["Corrections"])
    assert np.allclose(load(out, "TB1map"), load(tmp_path / "fitted", "TB1map"), atol=0.01)


@pytest.mark.parametrize(("other_label", "units"), [(3, "percent"), (41, "arbitrary")])
def test_a_dseg_without_a_table_has_the_standard_labels(small, raw, out, tmp_path, other_label, units):
    from qmrifit.simulate.phantom import LABELS

    scan, folder = small.mpm(), tmp_path / "labels/sub-01/anat"
    white = scan.tissue.label == list(LABELS).index("WM")
    folder.mkdir(parents=True)
    codes = np.where(white, 2, other_label * (scan.tissue.label > 0)).astype("i2")
    nib.save(nib.Nifti1Image(codes, scan.grid.affine), folder / "sub-01_dseg.nii.gz")
    result = fit(raw, out, derivatives=[tmp_path / "labels"])
    assert sidecar(out, "PDmap")["Units"] == units
    if units == "percent":
        assert load(out, "PDmap")[white].mean() == pytest.approx(69, abs=0.01)
        assert any("standard labels" in text for text in result.warnings)


def test_images_that_differ_only_in_run_are_pointed_to(small, raw, out):
    for number, path in enumerate(small.vfa().files, 5):
        rename(path, "sub-01_", f"sub-01_run-{number}_")
    assert "sub-01_run-6_flip-2_VFA.nii.gz: they differ only in run-" in refusal(raw, out)


def test_a_4d_file_is_pointed_to_with_a_cure_that_works(small, raw, out):
    scan = small.tb1afi()
    images = [nib.load(path) for path in scan.files]
    trs = [json.loads(sidecar_path(path).read_text())["RepetitionTimeExcitation"] for path in scan.files]
    stacked = nib.concat_images(images)
    rename(scan.files[0], "acq-tr1_", "")
    scan.files[1].unlink(), sidecar_path(scan.files[1]).unlink()
    nib.save(stacked, find(raw, "TB1AFI"))
    assert "--set TB1AFI.RepetitionTimeExcitation=[VALUE,VALUE]" in refusal(raw, out)
    fit(raw, out, set=[f"TB1AFI.RepetitionTimeExcitation={trs}"])
    assert error(load(out, "TB1map"), 100 * scan.tissue.b1, scan.tissue.label > 0, 50) < 1


def test_a_uniform_image_filed_as_t1w_is_pointed_to(small, raw, out):
    small.mp2rage(parts=("mag",), unit1=True)
    rename(find(raw, "UNIT1"), "UNIT1", "acq-mp2rage_T1w")
    assert "sub-01_acq-mp2rage_T1w.nii.gz may be the uniform image" in refusal(raw, out)


def test_a_filter_that_leaves_out_a_needed_image_is_pointed_to(small, raw, out, tmp_path):
    small.vfa()
    (tmp_path / "filter.json").write_text('{"VFA": {"flip": 1}}')
    assert "leaves out sub-01_flip-2_VFA" in refusal(raw, out, bids_filter_file=tmp_path / "filter.json")


def test_a_series_that_no_method_takes_is_named_beside_one_that_is_fitted(small, raw, out):
    small.vfa()
    files = small.megre().files
    for path in files:
        rename(path, "MEGRE", "T2starw")
    (said,) = [text for text in fit(raw, out).warnings if "T2starw" in text]
    assert "echo-1_MEGRE" in said
    for path in raw.glob("sub-01/anat/*echo-[2-6]_T2starw*"):
        path.unlink()
    assert not any("T2starw" in text for text in fit(raw, out).warnings)
