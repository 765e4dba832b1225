"""One simulated head, through everything that --brain does."""

import json
import shutil
import subprocess
from types import SimpleNamespace

import nibabel as nib
import numpy as np
import pytest
import SimpleITK
from helpers import digest, fit, sidecar_path
from scipy import ndimage

from qmrifit.bids.validation import find_full_validator
from qmrifit.methods.brain.templates import bundled_file
from qmrifit.simulate import Phantom, Scanner, template_head

SPACE = "MNI152NLin2009aSym"
IN_SPACE = f"space-{SPACE}_res-3"
# The MTR images lie this far forward of the others, as does the other template of the default one.
SHIFT_MM = 9.0
OPTIONS = {
    "output_spaces": [f"{SPACE}:res-3", "Other:res-2"],
    "register": True,
    "uncertainty": True,
    "strict_schema": True,
    "option": ["Template.smoothing=8"],
}


def shifted(image):
    affine = image.affine.copy()
    affine[1, 3] += SHIFT_MM
    return nib.Nifti1Image(np.asarray(image.dataobj), affine)


@pytest.fixture(scope="module")
def head(tmp_path_factory):
    folder = tmp_path_factory.mktemp("brain")
    raw, out, other = folder / "raw", folder / "out", folder / "templateflow" / "tpl-Other"
    scanner = Scanner(
        raw, voxel_size=3, snr=100, phantom=Phantom(anatomy=template_head(1), surface_array=0.5)
    )
    scanner.mpm(echoes=2)
    scanner.mtr()
    for path in raw.glob("sub-01/anat/*_MTR.nii*"):
        nib.save(shifted(nib.load(path, mmap=False)), path)
    other.mkdir(parents=True)
    t1 = shifted(nib.load(bundled_file("t1")).slicer[::3, ::3, ::3])
    nib.save(t1, other / "tpl-Other_res-02_T1w.nii.gz")
    mask = nib.Nifti1Image((t1.get_fdata() > 0).astype(np.uint8), t1.affine)
    nib.save(mask, other / "tpl-Other_res-02_desc-brain_mask.nii.gz")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("TEMPLATEFLOW_HOME", str(other.parent))
        fit(raw, out, nprocs=2, **OPTIONS)

        def path(ending):
            (found,) = out.glob(f"sub-01/*/sub-01_{ending}.nii.gz")
            return found

        yield SimpleNamespace(
            raw=raw,
            out=out,
            truth=scanner.tissue,
            path=path,
            load=lambda ending: nib.load(path(ending)).get_fdata(),
            sidecar=lambda ending: json.loads(sidecar_path(path(ending)).read_text()),
        )


def dice(first, second):
    return 2 * (first & second).sum() / (first.sum() + second.sum())


def template(name):
    values = nib.load(bundled_file(name)).get_fdata()[::3, ::3, ::3]
    return values / values.max()


def test_the_tissues_are_those_that_were_simulated(head):
    labels, mask = head.load("desc-tissue_dseg"), head.load("desc-brain_mask")
    assert dice(labels == 1, head.truth.fraction("GM", "deepGM") > 0.5) > 0.88
    assert dice(labels == 2, head.truth.fraction("WM") > 0.5) > 0.92
    assert np.allclose(
        sum(head.load(f"label-{name}_probseg") for name in ("GM", "WM", "CSF")), mask, atol=1e-5
    )
    table = head.path("desc-tissue_dseg").with_name("sub-01_desc-tissue_dseg.tsv").read_text()
    assert table.split() == ["index", "name", "1", "GM", "2", "WM", "3", "CSF"]


def test_pd_is_even_and_calibrated_and_its_error_follows(head):
    white, density, amplitude = (
        head.truth.fraction("WM") == 1,
        head.load("PDmap"),
        head.load("desc-MPM_M0map"),
    )
    assert amplitude[white].std() / amplitude[white].mean() > 0.07
    assert density[white].std() / 69 < 0.025
    assert np.median(density[white]) == pytest.approx(69, rel=0.01)
    assert np.median(head.load("MTVmap")[white]) == pytest.approx(
        1 - np.median(head.truth.pd[white]) / 100, abs=0.02
    )
    relative = head.load("desc-MPMstderr_M0map")[white] / amplitude[white]
    assert np.allclose(head.load("desc-stderr_PDmap")[white] / density[white], relative, rtol=1e-4)
    fields = head.sidecar("PDmap")
    assert (fields["Units"], fields["EstimationMethod"]) == ("percent", "MPM-ME")
    assert fields["FlipAngle"] == head.sidecar("R1map")["FlipAngle"]
    assert fields["BasedOn"] == head.sidecar("R1map")["BasedOn"]


def test_unicort_evens_r1_and_states_its_assumption(head):
    tissue, b1 = head.truth.fraction("GM", "deepGM", "WM") > 0.9, head.truth.b1
    ratio = head.load("desc-UNICORT_TB1map")[tissue] / (100 * b1[tissue] / b1[tissue].mean())
    assert np.sqrt(np.mean((ratio - 1) ** 2)) < 0.03
    white = head.truth.fraction("WM") == 1
    assert head.load("desc-UNICORT_R1map")[white].std() < 0.5 * head.load("R1map")[white].std()
    assert "average 100 % in the brain" in " ".join(head.sidecar("desc-UNICORT_R1map")["Assumptions"])


@pytest.mark.parametrize("space", [IN_SPACE, "space-Other_res-2"])
def test_the_head_lands_on_the_template(head, space):
    assert dice(head.load(f"{space}_label-WM_probseg") > 0.5, template("wm") > 0.5) > 0.88
    assert nib.load(head.path(f"{space}_R1map")).affine[1, 3] == -134 + SHIFT_MM * ("Other" in space)
    assert head.sidecar(f"{space}_R1map")["EstimationMethod"] == "MPM-ME"


def test_a_scan_that_moved_is_placed_before_it_is_warped(head):
    inside = ndimage.binary_erosion(template("t1") > 0, iterations=2)
    ratio, saturation = (head.load(f"{IN_SPACE}_{name}")[inside] for name in ("MTRmap", "MTsat"))
    assert np.corrcoef(ratio, saturation)[0, 1] > 0.75
    assert len(head.sidecar(f"{IN_SPACE}_MTRmap")["SpatialTransforms"]) == 2


def test_itk_gets_the_same_maps_from_the_transforms_and_finds_the_way_back(head):
    there, back = (
        SimpleITK.ReadTransform(head.out / f"sub-01/anat/sub-01_{ends}_mode-image_xfm.h5")
        for ends in (f"from-anat_to-{SPACE}", f"from-{SPACE}_to-anat")
    )
    native, own = (SimpleITK.ReadImage(head.path(name)) for name in ("MTsat", f"{IN_SPACE}_MTsat"))
    theirs = SimpleITK.GetArrayFromImage(SimpleITK.Resample(native, own, there)).T
    white = template("wm") > 0.5
    assert np.abs(theirs - head.load(f"{IN_SPACE}_MTsat"))[white].max() < 1e-3
    points = [own.TransformIndexToPhysicalPoint(voxel.tolist()) for voxel in np.argwhere(white)[::50]]
    returned = [back.TransformPoint(there.TransformPoint(point)) for point in points]
    assert np.linalg.norm(np.subtract(returned, points), axis=1).max() < 0.5


def test_smoothed_maps_keep_the_tissues_apart_where_they_meet(head):
    grey, white = (head.load(f"{IN_SPACE}_label-{tissue}_probseg") for tissue in ("GM", "WM"))
    border = (grey > 0.4) & (white > 0.4)
    low, mixed, high = (
        head.load(f"{IN_SPACE}_{name}")[border]
        for name in ("desc-GMsmoothed_MTsat", "MTsat", "desc-WMsmoothed_MTsat")
    )
    assert (low < high).all()
    assert np.median(low) < np.median(mixed) < np.median(high)


@pytest.mark.skipif(not find_full_validator(), reason="the validate extra is not installed")
def test_the_validator_finds_no_error(head):
    done = subprocess.run(
        [find_full_validator(), head.out, "--format", "json"], capture_output=True, text=True
    )
    assert [
        issue for issue in json.loads(done.stdout)["issues"]["issues"] if issue["severity"] == "error"
    ] == []


def test_a_second_run_fits_nothing(head):
    assert fit(head.raw, head.out, **OPTIONS).fitted == 0


def test_one_core_writes_the_same_maps(head, out):
    shutil.copytree(head.out, out)
    for record in out.glob("logs/records/*/*_Brain.json"):
        record.unlink()
    (out / head.path("PDmap").relative_to(head.out)).unlink()
    written = fit(head.raw, out, nprocs=1, **OPTIONS).written
    assert {"sub-01_label-GM_probseg.nii.gz", "sub-01_PDmap.nii.gz"} <= {path.name for path in written}
    # HDF5 stamps the transforms with the time; the maps that went through them stand in.
    assert any(SPACE in path.name and path.suffix == ".gz" for path in written)
    for path in (path for path in written if path.suffix != ".h5"):
        assert digest(path) == digest(head.out / path.relative_to(out)), path.name
