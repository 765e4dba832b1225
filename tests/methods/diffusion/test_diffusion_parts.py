"""Series in several files, and volumes or series that the scanner derived."""

import nibabel as nib
import numpy as np
import pytest
from helpers import DATA, edit_sidecar, fit, load, needs_data, refusal, sidecar

import qmrifit


def tables(image):
    return [image.with_name(image.name.replace(".nii.gz", extension)) for extension in (".bval", ".bvec")]


def rewrite(source, target, change):
    """A series with `change` applied to the last axis of its image and of both tables."""
    image = nib.load(source)
    data, rows = image.get_fdata(), [np.loadtxt(path, ndmin=2) for path in tables(source)]
    nib.save(nib.Nifti1Image(change(data).astype(np.float32), image.affine), target)
    for path, values in zip(tables(target), rows):
        np.savetxt(path, change(values))


def split(image, names, **fields):
    parts = [image.with_name(f"sub-01_{name}_dwi.nii.gz") for name in names]
    for part, volumes in zip(parts, (slice(0, 9), slice(9, None))):
        rewrite(image, part, lambda values, volumes=volumes: values[..., volumes])
        edit_sidecar(part, **fields)
    for path in image.parent.glob("sub-01_dwi.*"):
        path.unlink()
    return parts


def fa_maps(raw):
    return sorted(job.output("FA").path.rpartition("/")[2] for job in qmrifit.plan(raw).jobs)


def assert_true_fa(out, scanner):
    truth = scanner.diffusion_truth()["FA"]
    assert load(out, "FA")[truth > 0.6] == pytest.approx(truth[truth > 0.6], abs=1e-3)


@pytest.mark.parametrize("names", [("run-1", "run-2"), ("acq-a_run-1", "acq-b_run-2")])
def test_parts_with_one_multipart_id_are_fitted_as_one(names, small, raw, out):
    image = small.dwi().files[0]
    vectors = np.loadtxt(tables(image)[1])
    split(image, names, MultipartID="scheme")
    fit(raw, out)
    assert_true_fa(out, small)
    assert fa_maps(raw) == ["sub-01_FA.nii.gz"]
    assert np.loadtxt(out / "sub-01/dwi/sub-01_dwi.bvec") == pytest.approx(vectors, abs=1e-6)


def test_parts_that_each_suffice_keep_their_maps_and_schemes_stay_apart(small, raw):
    for run, scheme in enumerate("AABB", 1):
        edit_sidecar(small.dwi(directions=8, entities={"run": run}).files[0], MultipartID=scheme)
    labels = ["acq-A", "acq-B", "run-1", "run-2", "run-3", "run-4"]
    assert fa_maps(raw) == [f"sub-01_{label}_FA.nii.gz" for label in labels]


def test_parts_with_opposite_distortions_are_not_joined(small, raw):
    for label, direction in (("AP", "j-"), ("PA", "j")):
        image = small.dwi(directions=8, entities={"dir": label}).files[0]
        edit_sidecar(image, MultipartID="scheme", PhaseEncodingDirection=direction)
    assert fa_maps(raw) == ["sub-01_dir-AP_FA.nii.gz", "sub-01_dir-PA_FA.nii.gz"]
    assert any("is not joined" in text for text in qmrifit.plan(raw).jobs[0].notes.warnings)


@pytest.mark.parametrize("place", [31, 4])
def test_a_trace_volume_is_left_out_with_a_note(place, small, raw, out):
    image = small.dwi().files[0]
    rewrite(image, image, lambda values: np.insert(values, place, values[..., 1:].mean(axis=-1), axis=-1))
    vectors = np.loadtxt(tables(image)[1])
    vectors[:, place] = 0
    np.savetxt(tables(image)[1], vectors)
    fit(raw, out)
    assert_true_fa(out, small)
    assert any(f"Left out volume {place}" in text for text in sidecar(out, "FA")["Assumptions"])
    listed = np.genfromtxt(out / "sub-01/dwi/sub-01_btensor.tsv", names=True)["v"]
    assert listed.tolist() == [volume for volume in range(32) if volume != place]
    with pytest.warns(UserWarning, match="trace image"):
        maps = qmrifit.fit.dti(nib.load(image).get_fdata(), *map(np.loadtxt, tables(image)))
    assert maps["FA"] == pytest.approx(load(out, "FA"), abs=1e-5)


def test_a_series_that_the_scanner_derived_is_passed_over(small, raw, out):
    image = small.dwi().files[0]
    trace = image.with_name("sub-01_acq-trace_dwi.nii.gz")
    rewrite(image, trace, lambda values: values[..., :2])
    np.savetxt(tables(trace)[1], np.zeros((3, 2)))
    assert "no direction" in refusal(raw, out)
    edit_sidecar(trace, ImageType=["DERIVED", "PRIMARY", "DIFFUSION", "TRACEW"])
    assert any("the scanner derived it" in text for text in fit(raw, out).warnings)


@needs_data
@pytest.mark.parametrize("case", ["diffusion_in_two_parts", "philips_trace_volume_at_the_end"])
def test_reported_cases(case, out):
    fit(DATA / "cases" / case, out)
    core = nib.load(DATA / "cases" / "truth_core.nii.gz").get_fdata() > 0
    assert np.median(load(out, "FA")[core]) == pytest.approx(0.686, abs=0.005)
