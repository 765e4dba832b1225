"""Images that are not on one scale are brought to one, or the user is told."""

import nibabel as nib
import numpy as np
import pytest
from helpers import edit_image, edit_sidecar, error, find, fit, load, refusal, sidecar

import qmrifit
from qmrifit.engine import status
from qmrifit.simulate import Scanner

OLD, NEW = "v1.0.20190902", "v1.0.20240202"
# How a converter, or a program after it, left Philips' stored values: the array, and its NIfTI slope.
FORMS = {
    "display slope": lambda stored, display, scale: (stored, display),
    "floating-point slope": lambda stored, display, scale: (stored, 1 / scale),
    "display values": lambda stored, display, scale: (np.float32(stored * display), 1),
    "rounded display values": lambda stored, display, scale: (np.rint(stored * display).astype("i2"), 1),
    "floating-point values": lambda stored, display, scale: (np.float32(stored / scale), 1),
    "slope dropped": lambda stored, display, scale: (stored, 1),
    "resampled display values": lambda stored, display, scale: (jitter(stored) * display, 1),
    "resampled floating-point values": lambda stored, display, scale: (jitter(stored) / scale, 1),
}


def jitter(stored):
    return np.float32(stored + (stored != 0) * np.random.default_rng(0).uniform(-0.5, 0.5, stored.shape))


def as_philips(paths, form, version, flag=1):
    for number, path in enumerate(paths):
        image = nib.load(path)
        signal, display = image.get_fdata() * 3000, 1.7 + 0.13 * number
        scale = (1600 + 400 * (number % 3)) / np.abs(signal).max()
        values, slope = FORMS[form](np.rint(signal * scale).astype("i2"), display, scale)
        saved = nib.Nifti1Image(values, image.affine)
        saved.header.set_slope_inter(slope, 0)
        nib.save(saved, path)
        edit_sidecar(
            path,
            PhilipsScaleSlope=float(f"{scale:.6g}"),
            PhilipsRescaleSlope=display,
            PhilipsRWVSlope=display,
            UsePhilipsFloatNotDisplayScaling=flag,
            ConversionSoftwareVersion=version,
        )


def warnings(result):
    return " ".join(text for text in result.warnings if "uncorrected" not in text)


@pytest.mark.parametrize(
    ("form", "version", "flag", "doubted"),
    [
        ("display slope", OLD, 1, False),
        ("display slope", NEW, 0, False),
        ("floating-point slope", NEW, 1, False),
        ("floating-point slope", OLD, 1, False),
        ("display values", None, 1, False),
        ("rounded display values", OLD, 1, False),
        ("floating-point values", OLD, 1, False),
        ("slope dropped", NEW, 1, True),
        ("resampled display values", OLD, 1, True),
        ("resampled floating-point values", NEW, 1, True),
    ],
)
def test_philips_series_are_brought_to_one_scale(raw, out, form, version, flag, doubted):
    scanner = Scanner(raw, shape=(16, 18, 16))
    scan, _ = scanner.vfa((3, 10, 20)), scanner.tb1map()
    as_philips(scan.files, form, version, flag)
    said = warnings(fit(raw, out))
    assert error(load(out, "T1map"), scan.tissue.t1, scan.tissue.label > 0, 90) < 1
    assert ("without its NIfTI slope" in said, bool(said)) == (doubted, doubted)
    fields = sidecar(out, "T1map")
    assert ("PhilipsScaleSlope" in " ".join(fields["Corrections"])) == ("floating" not in form)
    assert not any("Philips" in key for key in fields)


def test_real_and_imaginary_parts_have_their_own_philips_scales(small, raw, out):
    scan = small.irt1(parts=("real", "imag"))
    as_philips(scan.files, "display slope", OLD)
    fit(raw, out)
    assert error(load(out, "T1map"), scan.tissue.t1, scan.tissue.label > 0, 90) < 1


def test_a_philips_slope_that_one_image_lacks_is_named(small, raw):
    files = small.vfa().files
    as_philips(files, "display slope", OLD)
    edit_sidecar(files[1], PhilipsScaleSlope=None)
    assert "flip-2_VFA.nii.gz has no PhilipsScaleSlope" in qmrifit.plan(raw).jobs[0].notes.warnings[0]


@pytest.mark.parametrize("ready", [False, True])
def test_b1_follows_the_transmitters_voltage(scanner, raw, out, ready):
    scan = scanner.vfa((3 * 1.18, 20 * 1.18))
    for path, nominal in zip(scan.files, (3, 20)):
        edit_sidecar(path, FlipAngle=nominal, TxRefAmp=295)
    for path in (scanner.tb1map() if ready else scanner.tb1tfl(coarse=False)).files:
        edit_sidecar(path, TxRefAmp=250)
    result = fit(raw, out, option=["TB1map.nominal=100", "TB1TFL.smoothing=0"])
    assert error(load(out, "T1map"), scan.tissue.t1, scan.tissue.label > 0) < 0.5
    assert "TxRefAmp is 295 V, but was 250 V" in warnings(result)


@pytest.mark.parametrize("units", ["nT/V", "uT", "Hz", "degrees"])
def test_a_b1_map_in_absolute_units_needs_its_nominal_value(small, raw, out, units):
    scan, (path,) = small.vfa(), small.tb1map().files
    edit_image(path, lambda image: 0.47 * image)
    edit_sidecar(path, Units=units)
    assert "TB1map.nominal" in refusal(raw, out)
    fit(raw, out, option=["TB1map.nominal=47"])
    assert error(load(out, "T1map"), scan.tissue.t1, scan.tissue.label > 0) < 0.1


def test_an_inversion_with_another_echo_time_is_left_out_if_the_rest_suffice(small, raw, out):
    scan = small.irt1((0.05, 0.3, 0.7, 1.4, 2.5))
    for path in scan.files:
        edit_sidecar(path, EchoTime=0.043)
    edit_sidecar(scan.files[-1], EchoTime=0.026)
    edit_image(scan.files[-1], lambda image: 1.2 * image)
    assert "0.026 in sub-01_inv-5_IRT1.nii.gz" in warnings(fit(raw, out))
    assert error(load(out, "T1map"), scan.tissue.t1, np.isin(scan.tissue.label, (3, 4))) < 0.1
    scan.files[0].unlink()
    assert "the maps are biased" in warnings(fit(raw, out))


@pytest.mark.parametrize(
    ("source", "key", "usual", "odd"),
    [
        ("megre", "FlipAngle", 15, 20),
        ("mese", "RepetitionTime", 3, 2),
        ("t1rho", "EchoTime", 0.01, 0.02),
        ("mts", "EchoTime", 0.002, 0.004),
        ("tb1dam", "RepetitionTimeExcitation", 10, 5),
        ("vfa", "MTState", None, True),
        ("vfa", "ContrastBolusIngredient", None, "GADOLINIUM"),
        ("vfa", "ReceiveGain", 11, 13),
    ],
)
def test_what_the_model_does_not_know_of_is_named(small, raw, source, key, usual, odd):
    files = getattr(small, source)().files
    for path in files:
        edit_sidecar(path, **{key: usual} | ({"RepetitionTimeExcitation": None} if source == "mese" else {}))
    assert not any("differs" in text for text in qmrifit.plan(raw).jobs[0].notes.warnings)
    edit_sidecar(files[-1], **{key: odd})
    (said,) = [text for text in qmrifit.plan(raw).jobs[0].notes.warnings if "differs" in text]
    assert said.startswith(key.removesuffix("Excitation"))
    assert files[-1].name in said


@pytest.mark.parametrize(("ceiling", "dtype"), [(4095, "i2"), (4095, "f4"), (32767, "i2")])
def test_clipped_voxels_get_a_status(scanner, raw, out, ceiling, dtype):
    scan = scanner.megre()
    first = nib.load(scan.files[0]).get_fdata()
    gain = ceiling / np.percentile(first[first > 0], 85)
    for path in scan.files:
        edit_image(path, lambda image: np.minimum(np.rint(gain * image), ceiling).astype(dtype))
    assert f"clipped at {ceiling} in sub-01_echo-1_MEGRE" in warnings(fit(raw, out))
    codes, t2star = load(out, "desc-MEGREstatus_dseg"), load(out, "T2starmap")
    assert np.array_equal(codes == status.CLIPPED, np.rint(gain * first) >= ceiling)
    assert not t2star[codes == status.CLIPPED].any()
    assert (
        error(t2star, scan.tissue.t2star, (codes == status.FITTED) & np.isin(scan.tissue.label, (3, 4))) < 1
    )
    assert "8\tclipped" in find(out, "desc-MEGREstatus_dseg").with_suffix("").with_suffix(".tsv").read_text()


def test_an_image_that_only_reaches_the_ceiling_is_not_clipped(small, raw, out):
    def peak_at_the_ceiling(image):
        image[6, 7, 6] = 4095
        return image

    edit_image(small.mtr().files[0], peak_at_the_ceiling)
    fit(raw, out)
    assert status.CLIPPED not in load(out, "desc-MTRstatus_dseg")
