"""Real heads, what is no head, and tissues from other programs."""

import shutil

import nibabel as nib
import numpy as np
import pytest
from helpers import DATA, edit_image, find, fit, load, needs_data, refusal, sidecar
from scipy.spatial.transform import Rotation

from qmrifit.simulate import Phantom, Scanner

NO_BRAIN = "no whole human brain was found"


def dice(first, second):
    return 2 * (first & second).sum() / (first.sum() + second.sum())


def save(root, name, values, affine):
    (root / "sub-01/anat").mkdir(parents=True, exist_ok=True)
    nib.save(
        nib.Nifti1Image(np.asarray(values, np.float32), affine), root / f"sub-01/anat/sub-01_{name}.nii.gz"
    )


@needs_data
def test_a_tilted_and_moved_t1w_is_segmented(raw, out):
    image, motion = nib.load(DATA / "heads/ixi206_T1w.nii.gz"), np.eye(4)
    motion[:3, :3], motion[:3, 3] = Rotation.from_euler("xyz", [15, -15, 15], degrees=True).as_matrix(), 25
    save(raw, "T1w", image.get_fdata(), motion @ image.affine)
    fit(raw, out, brain=True)
    labels, truth = (
        load(out, "desc-tissue_dseg"),
        nib.load(DATA / "heads/ixi206_desc-tissue_dseg.nii.gz").get_fdata(),
    )
    assert dice(labels > 0, truth > 0) > 0.94
    assert dice(labels == 1, truth == 2) > 0.75
    assert dice(labels == 2, truth == 3) > 0.83


@needs_data
def test_a_real_mts_with_a_slab_profile_gives_the_usual_values(out):
    fit(DATA / "scans/mts_head", out, brain=True)
    labels = load(out, "desc-tissue_dseg")
    grey, white = (np.median(load(out, "PDmap")[labels == code]) for code in (1, 2))
    assert 0.6 < np.count_nonzero(labels == 2) / np.count_nonzero(labels == 1) < 0.9
    assert 1.1 < grey / white < 1.25
    # With no B1 map and one echo, MTV reads high here: only its order can be asked for.
    csf, grey, white = (np.median(load(out, "MTVmap")[labels == code]) for code in (3, 1, 2))
    assert csf < grey < white


@pytest.mark.parametrize(
    ("shape", "size", "why"),
    [
        ((60, 60, 1), 4.0, "only 1 slice"),
        ((40, 40, 40), 0.5, "only 20 × 20 × 20 mm"),
        ((40, 40, 40), 5.0, "not clearly brighter"),
    ],
    ids=["one slice", "mouse", "ball"],
)
def test_what_is_no_head_gets_no_segmentation(raw, out, shape, size, why):
    radius = np.linalg.norm(np.indices(shape).T - (np.array(shape) - 1) / 2, axis=-1).T
    noise = np.random.default_rng(0).normal(0, 2, shape)
    save(raw, "T1w", np.abs(100 * (radius < 15) + noise), np.diag([size, size, size, 1]))
    message = refusal(raw, out, brain=True)
    assert NO_BRAIN in message
    assert why in message
    assert not list(out.glob("sub-01/*/*"))


def test_without_a_brain_the_maps_are_written_all_the_same(small, raw, out, tmp_path):
    small.mpm(echoes=2)
    for path in raw.glob("sub-01/anat/*.nii*"):
        edit_image(path, lambda values: values[:, :, 6:7])
    message = refusal(raw, out, output_spaces=["MNI152NLin2009aSym"], uncertainty=True)
    assert message.count("\n") == 0
    assert NO_BRAIN in message
    for path in fit(raw, tmp_path / "plain", uncertainty=True).written:
        assert np.array_equal(
            nib.load(path).dataobj, nib.load(out / path.relative_to(tmp_path / "plain")).dataobj
        )
    assert sidecar(out, "PDmap")["Units"] == "arbitrary"
    assert not list(out.glob("sub-01/*/*space-*"))


def test_supplied_tissues_take_its_place_even_where_no_template_fits(raw, out, tmp_path):
    scanner = Scanner(raw, shape=(40, 44, 40), phantom=Phantom(receive_spread=0.3))
    scanner.vfa()
    scanner.tb1map()
    # As small as a monkey's head.
    for path in raw.glob("sub-01/*/*.nii*"):
        image = nib.load(path, mmap=False)
        nib.save(nib.Nifti1Image(image.get_fdata(), np.diag([0.3, 0.3, 0.3, 1]) @ image.affine), path)
    affine, tissue, other = (
        nib.load(next(raw.glob("*/anat/*.nii*"))).affine,
        scanner.tissue,
        tmp_path / "other",
    )
    grey, white = tissue.fraction("GM", "deepGM") > 0.5, tissue.fraction("WM") > 0.5
    mask = grey | white | (tissue.fraction("CSF", "ventricle") > 0.5)
    for name, values in (("label-GM_probseg", grey), ("label-WM_probseg", white), ("desc-brain_mask", mask)):
        save(other, name, values, affine)
    result = fit(raw, out, brain=True, derivatives=[other])
    assert "no template can be aligned" in " ".join(result.warnings)
    assert np.array_equal(load(out, "desc-tissue_dseg"), np.select([grey, white, mask], [1, 2, 3]))
    assert np.abs(load(out, "PDmap")[white] / 69 - 1).max() < 0.01
    assert (
        "bids:other:sub-01/anat/sub-01_label-WM_probseg.nii.gz" in sidecar(out, "desc-tissue_dseg")["Sources"]
    )

    shutil.rmtree(out)
    assert "Leave out --output-spaces" in refusal(
        raw, out, derivatives=[other], output_spaces=["MNI152NLin2009aSym"]
    )
    assert find(out, "MTVmap")
