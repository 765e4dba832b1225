"""--denoise and --unring, through the command and on arrays."""

import shutil
import subprocess

import nibabel as nib
import numpy as np
import pytest
from helpers import DATA, digest, edit_image, edit_sidecar, find, fit, interior, load, needs_data, sidecar

import qmrifit
from qmrifit.simulate import Scanner
from qmrifit.simulate.susceptibility import gradient_echoes, write_echoes, write_image

needs_mrtrix = pytest.mark.skipif(not shutil.which("dwidenoise"), reason="MRtrix is not installed")
TIMES = 0.004 * np.arange(1, 9)


def rms(values):
    return np.sqrt(np.mean(np.abs(values) ** 2))


def mrtrix(program, values, folder):
    nib.save(nib.Nifti1Image(values.astype(np.float32), np.eye(4)), folder / "in.nii")
    subprocess.run([program, "-quiet", "-nthreads", "1", folder / "in.nii", folder / "out.nii"], check=True)
    return nib.load(folder / "out.nii").get_fdata().reshape(values.shape)


def block(snr, seed=0, shape=(20, 20, 14)):
    """Eight complex echoes of tissue with no air around it, and the true R2*."""
    x, y, _ = np.indices(shape)
    rate = np.where(x < shape[0] // 2, 25.0, 50.0)
    return gradient_echoes(np.full(shape, 100.0), rate, 1.5 * y, TIMES, 100 / snr if snr else 0, seed), rate


def ringing_square():
    k, x = np.arange(-31, 32), np.arange(64)[:, None] - 32
    profile = (0.5 * np.sinc(k / 2) * np.cos(2 * np.pi * k * x / 64)).sum(axis=1)
    return np.outer(profile, profile)


def test_one_patch_gives_the_values_of_hmri():
    voxel, echo = np.indices((125, 8))
    values = 100 * np.exp(-0.004 * (echo + 1) * (10 + 0.32 * voxel))
    result = qmrifit.fit.denoise(
        (values + np.random.RandomState(0).standard_normal((125, 8))).reshape(5, 5, 5, 8)
    )
    assert result["signals"][2, 2, 2, 0] == pytest.approx(88.236690, abs=2e-5)
    assert result["noise"] == pytest.approx(1.012192, abs=2e-6)


@pytest.mark.parametrize(("images", "voxels"), [(12, 125), (40, 25)])
def test_one_complex_patch_has_the_phase_of_a_truncated_svd(images, voxels):
    generator = np.random.default_rng(1)

    def normal(*shape):
        return generator.standard_normal((*shape, 2)).view(complex)[..., 0]

    values = 30 * normal(voxels, 3) @ normal(3, images) + normal(voxels, images)
    left, sizes, right = np.linalg.svd(values, full_matrices=False)
    found = qmrifit.fit.denoise(values.reshape(5, 5, -1, images))["signals"].reshape(values.shape)
    assert np.abs(np.sin(np.angle(found / (left[:, :3] * sizes[:3] @ right[:3])))).max() < 1e-3


def test_masked_and_bad_voxels_stay_and_harm_no_others():
    values, truth = np.abs(block(30)[0]), np.abs(block(0)[0])
    values[:, :6], values[10, 10, 7, 2] = 0, np.nan
    result = qmrifit.fit.denoise(values)
    assert not result["signals"][:, :6].any()
    assert np.array_equal(result["signals"][10, 10, 7], values[10, 10, 7], equal_nan=True)
    assert rms((result["signals"] - truth)[:, 6:9]) < 0.65 * rms((values - truth)[:, 6:9])
    assert np.median(result["noise"][:, 6:9]) == pytest.approx(100 / 30, rel=0.05)


@pytest.mark.parametrize("shape", [(30, 30, 1), (30, 1, 30), (12, 12, 61)])
def test_every_voxel_of_any_shape_is_denoised(shape):
    values, truth = np.abs(block(30, shape=shape)[0]), np.abs(block(0, shape=shape)[0])
    result = qmrifit.fit.denoise(values)
    assert result["noise"].all() and rms(result["signals"] - truth) < 0.65 * rms(values - truth)


def test_an_mpm_loses_half_its_error_and_keeps_its_mask(tmp_path):
    scanner = Scanner(tmp_path / "raw", shape=(36, 40, 34), snr=20)
    noise = scanner.mpm().sigma
    plain, out, raw = tmp_path / "plain", tmp_path / "out", tmp_path / "raw"
    fit(raw, plain)
    result = fit(raw, out, denoise=True, uncertainty=True, nprocs=1, no_report=False)
    inside, truth = interior(scanner.tissue), 1 / scanner.tissue.t2star.clip(1e-6)
    inside &= truth > 10
    before, after = (load(folder, "R2starmap")[inside] for folder in (plain, out))
    assert rms(after - truth[inside]) < 0.5 * rms(before - truth[inside])
    assert after.mean() == pytest.approx(truth[inside].mean(), rel=0.02)
    masks = [load(folder, "desc-MPMMEstatus_dseg") > 0 for folder in (plain, out)]
    assert np.mean(masks[0] != masks[1]) < 0.005

    fields = sidecar(out, "R2starmap")
    assert fields["Denoising"]["Images"] == 22 and "MP-PCA" in " ".join(fields["Corrections"])
    assert np.median(load(out, "desc-noise_R1map")[inside]) == pytest.approx(noise, rel=0.05)
    assert not list(out.rglob("*stderr*")) and "no longer measure the noise" in " ".join(result.warnings)

    # The option decides whether maps are up to date, and the number of threads changes no byte.
    assert fit(raw, plain, denoise=True, uncertainty=True, nprocs=3, mem_mb=500).fitted == 1
    assert digest(find(plain, "R2starmap")) == digest(find(out, "R2starmap"))


@pytest.mark.parametrize("parts", [("mag", "phase"), ("real", "imag")])
def test_complex_data_lose_the_rician_floor(tmp_path, parts):
    echoes, rate = block(8)
    write_echoes(tmp_path / "raw", echoes, TIMES.tolist(), np.eye(4), {}, parts=parts)
    # Without a field map, only denoising reads the phase.
    options = {"option": {"MEGRE": {"fieldmap": False}}, "method": ["MEGRE"], "mask": "none"}
    fit(tmp_path / "raw", tmp_path / "plain", **options)
    fit(tmp_path / "raw", tmp_path / "out", denoise=True, **options)
    before, after = (np.median(load(tmp_path / name, "R2starmap")[rate == 50]) for name in ("plain", "out"))
    assert before < 0.93 * 50 and after == pytest.approx(50, rel=0.03)
    fields = sidecar(tmp_path / "out", "R2starmap")
    assert fields["Denoising"]["Data"] == "complex" and len(fields["SourcesSHA256"]) == 16


def test_the_floor_of_denoised_magnitudes_is_removed_with_the_noise_that_they_had(tmp_path):
    echoes, rate = block(10)
    write_echoes(tmp_path / "raw", echoes, TIMES.tolist(), np.eye(4), {}, parts=["mag"])
    fit(tmp_path / "raw", tmp_path / "out", denoise=True, mask="none", option={"MEGRE": {"rician": True}})
    assert sidecar(tmp_path / "out", "R2starmap")["NoiseLevel"] == pytest.approx(10, rel=0.07)
    assert np.median(load(tmp_path / "out", "R2starmap")[rate == 50]) == pytest.approx(50, rel=0.03)


def test_the_field_map_is_from_denoised_phase(tmp_path):
    write_echoes(tmp_path / "raw", block(10)[0], TIMES.tolist(), np.eye(4), {})
    errors = []
    for denoise in (False, True):
        fit(tmp_path / "raw", tmp_path / "out", denoise=denoise, mask="none")
        errors.append(rms(load(tmp_path / "out", "fieldmap") - 1.5 * np.arange(20)[:, None]))
    assert errors[1] < errors[0]


def test_phase_of_no_known_scale_is_left_out(tmp_path):
    write_echoes(tmp_path / "raw", block(20)[0], TIMES.tolist(), np.eye(4), {})
    for path in (tmp_path / "raw").rglob("*phase*.nii.gz"):
        edit_image(path, lambda values: 1e5 * values)
    result = fit(tmp_path / "raw", tmp_path / "out", denoise=True, option={"MEGRE": {"fieldmap": False}})
    assert "without their part-phase" in " ".join(result.warnings)
    assert sidecar(tmp_path / "out", "R2starmap")["Denoising"]["Data"] == "magnitude"


def test_too_few_images_are_left_alone(tmp_path):
    Scanner(tmp_path / "raw", shape=(16, 18, 16), snr=30).vfa()
    (job,) = qmrifit.plan(tmp_path / "raw", denoise=True).as_dict()["jobs"]
    assert not job["denoise"] and "too few" in " ".join(job["warnings"])
    for name in ("plain", "out"):
        fit(tmp_path / "raw", tmp_path / name, denoise=name == "out", uncertainty=True)
    for name in ("T1map", "desc-stderr_T1map"):
        assert digest(find(tmp_path / "plain", name)) == digest(find(tmp_path / "out", name))


def test_diffusion(tmp_path):
    maps = {}
    for name, snr, denoise in (("truth", None, False), ("plain", 20, False), ("out", 20, True)):
        scanner = Scanner(tmp_path / name, shape=(24, 28, 24), snr=snr)
        scanner.dwi()
        fit(tmp_path / name, tmp_path / f"{name}-maps", denoise=denoise)
        maps[name] = load(tmp_path / f"{name}-maps", "FA")[interior(scanner.tissue, 2)]
    assert rms(maps["out"] - maps["truth"]) < 0.7 * rms(maps["plain"] - maps["truth"])


def test_unringing_gives_the_values_of_mrdegibbs():
    found = qmrifit.fit.unring(ringing_square())[32, 45:50]
    assert found == pytest.approx([0.9972, 1.0054, 1.0070, 0.5000, -0.0069], abs=1e-4)


@pytest.mark.parametrize("slice_axis", [0, 2])
def test_unringing_flattens_a_map_within_thick_slices(tmp_path, slice_axis):
    plane = np.moveaxis(np.repeat(ringing_square()[..., None], 3, 2), 2, slice_axis).astype(np.float32)
    affine = np.diag([*np.roll([3, 1, 1], slice_axis), 1])
    for state, values in (("off", 100 + 0 * plane), ("on", 90 - 40 * plane)):
        path = tmp_path / f"raw/sub-01/anat/sub-01_mt-{state}_MTR.nii.gz"
        write_image(path, values, affine, MTState=state == "on")
    ripples = []
    for unring in (False, True):
        fit(tmp_path / "raw", tmp_path / "out", unring=unring, mask="none")
        ripples.append(
            np.abs(np.moveaxis(load(tmp_path / "out", "MTRmap"), slice_axis, 2)[17:48, 17:48] - 50).max()
        )
    assert ripples[0] > 3 and ripples[1] < 1
    assert sidecar(tmp_path / "out", "MTRmap")["Unringing"]["Axes"] == (
        ["i", "j"] if slice_axis else ["j", "k"]
    )


@pytest.mark.parametrize(
    ("fields", "named"),
    [
        ({"PartialFourier": 0.75}, "partial Fourier"),
        ({"AcquisitionMatrixPE": 128, "ReconMatrixPE": 256}, "interpolated"),
        ({"PartialFourier": 1, "AcquisitionMatrixPE": 256, "ReconMatrixPE": 256}, None),
    ],
)
def test_unringing_warns_of_incomplete_sampling(tmp_path, fields, named):
    for path in Scanner(tmp_path, shape=(8, 8, 8)).megre().files:
        edit_sidecar(path, **fields)
    (job,) = qmrifit.plan(tmp_path, unring=True).as_dict()["jobs"]
    assert job["unring"] and [named in text for text in job["warnings"]] == [True] * bool(named)


def test_error_bars_of_unrung_images_cover_the_truth(tmp_path):
    for name, snr in (("truth", None), ("noisy", 40)):
        scanner = Scanner(tmp_path / name, shape=(40, 48, 16), snr=snr)
        scanner.megre()
        fit(tmp_path / name, tmp_path / f"{name}-maps", unring=True, uncertainty=True)
    found, error = (load(tmp_path / "noisy-maps", name) for name in ("R2starmap", "desc-stderr_R2starmap"))
    covered = np.abs(found - load(tmp_path / "truth-maps", "R2starmap")) < 1.96 * error
    assert 0.9 < covered[interior(scanner.tissue) & (found > 0)].mean() < 0.98


def test_cleaning_comes_before_registration(tmp_path):
    scanner = Scanner(tmp_path / "raw", shape=(32, 40, 34), snr=30)
    scanner.mpm(echoes=3)
    fit(tmp_path / "raw", tmp_path / "out", denoise=True, unring=True, register=True)
    corrections = " ".join(sidecar(tmp_path / "out", "R1map")["Corrections"])
    assert 0 < corrections.index("MP-PCA") < corrections.index("Gibbs")


@needs_data
@needs_mrtrix
def test_a_real_image_is_unrung_as_by_mrdegibbs(tmp_path):
    values = nib.load(min((DATA / "scans" / "megre").rglob("*mag*.nii.gz"))).get_fdata()[:, :50, :8]
    assert np.abs(qmrifit.fit.unring(values) - mrtrix("mrdegibbs", values, tmp_path)).max() < 0.005 * np.ptp(
        values
    )


@needs_mrtrix
def test_no_more_error_is_left_than_by_dwidenoise(tmp_path):
    values, truth = np.abs(block(20)[0]), np.abs(block(0)[0])
    assert rms(qmrifit.fit.denoise(values)["signals"] - truth) <= rms(
        mrtrix("dwidenoise", values, tmp_path) - truth
    )


@needs_data
@needs_mrtrix
def test_real_diffusion_loses_what_dwidenoise_removes(tmp_path):
    values = nib.load(next((DATA / "scans" / "dwi").rglob("*_dwi.nii.gz"))).get_fdata()
    ours, peer = (
        values - qmrifit.fit.denoise(values)["signals"],
        values - mrtrix("dwidenoise", values, tmp_path),
    )
    assert rms(ours) == pytest.approx(rms(peer), rel=0.1)
    assert np.corrcoef(ours.ravel(), peer.ravel())[0, 1] > 0.9
