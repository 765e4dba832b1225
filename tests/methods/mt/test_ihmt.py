"""The inhomogeneous MT ratio."""

import nibabel as nib
import pytest
from helpers import edit_sidecar, fit, load, refusal, sidecar

import qmrifit


def rename(image, old, new):
    for path in image.parent.glob(image.name.replace(".nii.gz", ".*")):
        path.rename(path.with_name(path.name.replace(old, new)))


@pytest.mark.parametrize(("suffix", "label"), [("ihMT", "dual2"), ("ihMTRAGE", "dualAlt")])
def test_ratios_are_those_of_the_images(suffix, label, small, raw, out):
    scan = small.ihmt(suffix=suffix)
    head = scan.tissue.label > 0
    nosat, positive, negative, *duals = (nib.load(path).get_fdata()[head] for path in scan.files)
    rename(scan.files[-1], "dual2", label)
    fit(raw, out)
    assert load(out, "ihMTR")[head] == pytest.approx(
        100 * (positive + negative - sum(duals)) / nosat, abs=1e-4
    )
    assert load(out, "MTRmap")[head] == pytest.approx(100 - 50 * (positive + negative) / nosat, abs=1e-4)
    assert load(out, "ihMTR")[head].min() > 0
    assert len(sidecar(out, "ihMTR")["BasedOn"]) == 5


def test_arrays_give_the_published_vector():
    maps = qmrifit.fit.ihmt(1000, 690, 710, 640)
    assert (maps["ihMTR"], maps["MTRmap"]) == pytest.approx((12, 30))


def test_mtr_keeps_its_name(small, raw):
    small.mtr()
    small.ihmt()
    assert {job.method: job.output("MTRmap").path for job in qmrifit.plan(raw).jobs} == {
        "MTR": "sub-01/anat/sub-01_MTRmap.nii.gz",
        "ihMT": "sub-01/anat/sub-01_desc-ihMT_MTRmap.nii.gz",
    }


def test_two_acquisitions_keep_their_own_duals(small, raw):
    for label in ("Low", "High"):
        rename(small.ihmt(entities={"acq": label}).files[-1], "dual2", "dualAlt")
    assert {job.entities["acq"]: len(job.files) for job in qmrifit.plan(raw).jobs} == {"Low": 5, "High": 5}


def test_a_missing_or_unlike_image_is_named(small, raw, out):
    files = small.ihmt().files
    edit_sidecar(files[1], FlipAngle=12)
    assert "singlepos_mt-on_ihMT.nii.gz: it and acq-nosat differ" in refusal(raw, out, method=["ihMT"])
    files[2].unlink()
    assert "has no acq-singleneg. Add it." in refusal(raw, out, method=["ihMT"])


def test_swapped_labels_draw_a_warning(small, raw, out):
    files = small.ihmt(amplitude=5).files
    single, dual = files[1].read_bytes(), files[3].read_bytes()
    for path, content in zip(files[1:], (dual, dual, single, single)):
        path.write_bytes(content)
    fit(raw, out)
    assert any("ihMTR is negative" in text for text in sidecar(out, "ihMTR")["Warnings"])
