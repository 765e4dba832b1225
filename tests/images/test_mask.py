"""The automatic mask drops air, and nothing else."""

from functools import cache

import nibabel as nib
import numpy as np
import pytest
from helpers import DATA, edit_image, error, fit, load, needs_data, sidecar
from scipy import ndimage

import qmrifit
from qmrifit.engine import status
from qmrifit.images.grid import Grid
from qmrifit.images.mask import find_air, mask_slab
from qmrifit.images.volume import Stored
from qmrifit.simulate import Anatomy, Phantom, Scanner, sequences

SHAPE = (48, 56, 40)


def acquire(raw, profile=1.0, snr=40, coils=1, cut=np.s_[:], masked=False):
    scan = Scanner(raw, shape=SHAPE, phantom=Phantom(b1_spread=0)).vfa()
    random, head = np.random.default_rng(0), scan.tissue.label > 0

    def noisy(image):
        noise = random.normal(0, 1500 / snr, (2 * coils, *SHAPE))
        noise[0] += image * profile
        return (np.linalg.norm(noise, axis=0) * (head if masked else 1))[cut].astype("f4")

    for path in scan.files:
        edit_image(path, noisy)
    return head[cut]


RADIUS = np.linalg.norm(np.indices(SHAPE) / np.reshape(SHAPE, (3, 1, 1, 1)) - 0.5, axis=0)
FROM_ONE_SIDE = np.exp(-3 * np.indices(SHAPE)[0] / SHAPE[0])
CASES = {
    "plain": {},
    "low SNR": {"snr": 7},
    "32 coils": {"coils": 32},
    "dark centre": {"profile": 0.02 + (RADIUS / 0.4) ** 4},
    "surface coil": {"profile": FROM_ONE_SIDE, "snr": 100},
    "already masked": {"masked": True, "profile": FROM_ONE_SIDE, "snr": 100},
    "cropped to tissue": {"cut": np.s_[14:34, 16:40, 13:27], "profile": FROM_ONE_SIDE**2, "snr": 1000},
    "one slice": {"cut": np.s_[:, :, 20:21]},
}


@pytest.mark.parametrize("case", CASES)
def test_no_tissue_is_lost_and_air_is_dropped(raw, out, case):
    head = acquire(raw, **CASES[case])
    fit(raw, out)
    kept = load(out, "dseg") != status.OUTSIDE_MASK
    assert kept[head].mean() > 0.999
    assert np.count_nonzero(kept & ~head) <= 0.02 * np.count_nonzero(~head)


def test_mask_none_fits_every_voxel_alike(raw, out, tmp_path):
    head = acquire(raw)
    fit(raw, out, mask="none")
    fit(raw, tmp_path / "auto")
    assert (load(out, "dseg") != status.OUTSIDE_MASK).all()
    assert np.array_equal(load(out, "T1map")[head], load(tmp_path / "auto", "T1map")[head])


def test_a_mask_from_derivatives(small, raw, out, tmp_path):
    scan = small.vfa()
    folder = tmp_path / "masks" / "sub-01" / "anat"
    folder.mkdir(parents=True)
    white = scan.tissue.label == 4
    nib.save(nib.Nifti1Image(white.astype("u1"), scan.grid.affine), folder / "sub-01_desc-brain_mask.nii.gz")
    nib.save(
        nib.Nifti1Image((~white).astype("u1"), scan.grid.affine),
        folder / "sub-01_space-MNI_desc-brain_mask.nii.gz",
    )
    nib.save(
        nib.Nifti1Image((~white).astype("u1"), scan.grid.affine), folder / "sub-01_desc-lesion_mask.nii.gz"
    )
    fit(raw, out, derivatives=[tmp_path / "masks"])
    assert np.array_equal(load(out, "T1map") > 0, white)
    assert sidecar(out, "T1map")["SkullStripped"] is True
    assert "bids:masks:sub-01/anat/sub-01_desc-brain_mask.nii.gz" in sidecar(out, "T1map")["Sources"]


def test_bounds_admit_t1_from_10_ms_to_10_s():
    t1, flips, times = np.array([0.01, 0.1, 1, 10]), np.array([2, 10, 50]), np.geomspace(0.005, 12, 9)
    spoiled = sequences.spoiled_gre(t1[:, None], np.radians(flips), 0.01)
    assert qmrifit.fit.despot1(spoiled, flips, 0.01)["T1map"] == pytest.approx(t1, rel=1e-3)
    recovery = np.abs(np.stack([sequences.inversion_recovery(t1, time, 30.0) for time in times], -1))
    assert qmrifit.fit.irt1(recovery, times)["T1map"] == pytest.approx(t1, rel=1e-3)


def rim_and_core(rim, outside):
    return np.select([RADIUS < 0.25, RADIUS < 0.4], [300, rim], outside)


TEXTURE = np.exp(np.random.default_rng(1).normal(0, 0.6, SHAPE)) * (1 + 3 * np.indices(SHAPE)[0] / SHAPE[0])


@pytest.mark.parametrize(
    ("density", "noise"),
    [(rim_and_core(8, 0), 1), (rim_and_core(12, 12), 1), (TEXTURE, 0)],
    ids=["dim rim in air", "dim tissue and no air", "texture and no air"],
)
def test_tissue_that_resembles_air(small, raw, out, density, noise):
    random = np.random.default_rng(2)
    for path, decay in zip(small.megre((0.002, 0.003, 0.004)).files, (1, 0.97, 0.94)):
        image = np.hypot(decay * density + random.normal(0, noise, SHAPE), random.normal(0, noise, SHAPE))
        edit_image(path, lambda _, image=image: image.astype("f4"))
    fit(raw, out)
    assert (load(out, "dseg") != status.OUTSIDE_MASK)[density > 0].mean() > 0.999


HEADS = ["forrest", "ixi162", "ixi206", "ixi257", "philips", "uih"]


@cache
def real_head(name):
    (reference,) = [*DATA.glob(f"heads/{name}_mask.nii.gz"), *DATA.glob(f"heads/{name}_*dseg.nii.gz")]
    image = np.asarray(nib.load(DATA / "heads" / f"{name}_T1w.nii.gz").dataobj, np.float32)
    return image, (np.asarray(nib.load(reference).dataobj) > 0) & (image > 0)


def mask_of(image):
    volumes = [Stored.of(Grid(image.shape, np.eye(4)), image)]
    return mask_slab(volumes, find_air(volumes), 0, image.size).reshape(image.shape, order="F") > 0


@needs_data
@pytest.mark.parametrize("name", HEADS)
def test_a_real_brain_is_kept_however_it_is_cut(name):
    image, brain = real_head(name)
    (box,) = ndimage.find_objects(brain.astype("u1"))
    slabs = [
        (*[slice(None)] * axis, slice(start, start + 10))
        for axis, span in enumerate(box)
        for start in (span.start, (span.start + span.stop) // 2, span.stop - 10)
    ]
    for cut in (np.s_[:], np.s_[::2, ::2, ::2], box, *slabs):
        assert mask_of(image[cut])[brain[cut]].mean() >= 0.999, cut
    assert mask_of(image * brain)[brain].mean() >= 0.999
    air = ndimage.maximum_filter(image, 7) < 0.15 * np.quantile(image, 0.98)
    assert mask_of(image)[air].mean() < 0.4


@needs_data
@pytest.mark.parametrize("name", HEADS)
@pytest.mark.parametrize(("fall", "snr"), [(20, 100), (150, 300), (3000, 10_000)])
def test_a_real_brain_that_fades_under_a_surface_coil_is_kept_where_it_has_signal(name, fall, snr):
    image, brain = (array[::2, ::2, ::2] for array in real_head(name))
    signal = image * np.geomspace(1, 1 / fall, image.shape[1])[:, None]
    noise, random = np.quantile(signal, 0.98) / snr, np.random.default_rng(0)
    image = np.hypot(random.normal(signal, noise), random.normal(0, noise, signal.shape))
    assert mask_of(image)[brain & (signal > 4 * noise)].mean() > 0.995


@needs_data
def test_a_body_with_almost_no_air_is_kept(out):
    raw = DATA / "scans" / "b0_body"
    fit(raw, out)
    assert (load(out, "dseg") != status.OUTSIDE_MASK)[load(raw, "magnitude1") > 0].all()


@needs_data
@pytest.mark.parametrize("name", ["phantom01", "phantom08", "phantom13"])
def test_b1_is_masked_and_smoothed_without_harm_to_real_anatomy(raw, out, name):
    anatomy = Anatomy.read(DATA / "heads" / f"{name}_dseg.nii.gz", DATA / "heads" / "phantom_dseg.tsv")
    scanner = Scanner(
        raw, voxel_size=4, snr=50, g_factor=2, phantom=Phantom(anatomy=anatomy, surface_array=1)
    )
    tissue = scanner.tb1tfl(coarse=False).tissue
    fit(raw, out)
    kept, brain = load(out, "dseg") != status.OUTSIDE_MASK, tissue.fraction("GM", "WM", "deepGM") > 0.5
    assert kept[tissue.fraction("GM", "WM", "deepGM", "CSF") > 0.5].all()
    assert kept[tissue.pd == 0].mean() < 0.15
    assert error(load(out, "TB1map"), 100 * tissue.b1, brain) < 2


@needs_data
@pytest.mark.parametrize("name", HEADS)
def test_b1_is_smoothed_without_bias_to_the_rim_of_a_real_brain(small, raw, out, name):
    image, brain = (array[::2, ::2, ::2] for array in real_head(name))
    affine = nib.load(DATA / "heads" / f"{name}_T1w.nii.gz").slicer[::2, ::2, ::2].affine
    offsets = nib.affines.apply_affine(affine, np.moveaxis(np.indices(image.shape), 0, -1))
    offsets -= offsets[brain].mean(axis=0)
    b1, random = Phantom().b1(np.moveaxis(offsets, -1, 0)), np.random.default_rng(0)
    noise = np.median(image[brain]) / 100
    for path, flip in zip(small.tb1dam().files, (60, 120)):
        signal = random.normal(image * np.sin(np.radians(flip) * b1), noise)
        nib.save(
            nib.Nifti1Image(np.hypot(signal, random.normal(0, noise, b1.shape)).astype("f4"), affine), path
        )
    fit(raw, out)
    assert error(load(out, "TB1map"), 100 * b1, brain) < 2
