"""What an image is, and how it was timed, is read from whichever field says so."""

import shutil

import pytest
from helpers import edit_image, edit_sidecar, error, find, fit, load, refusal, sidecar, sidecar_path

import qmrifit
from qmrifit.bids import clues


@pytest.mark.parametrize(
    ("seek", "fields", "found"),
    [
        (clues.normalised, {"ImageType": ["M", "NONE"], "ImageTypeText": ["M", "NORM", "DIS2D"]}, True),
        (clues.normalised, {"ImageType": "ORIGINAL\\PRIMARY\\M\\NORM"}, True),
        (clues.normalised, {"SeriesDescription": "t1_no_norm", "ProtocolName": "normal controls"}, False),
        (clues.denoised, {"SeriesDescription": "mp2rage_UNI-DEN"}, True),
        (clues.denoised, {"ImageComments": "DENOISED_IMAGE_(lambda_=_1)"}, True),
        (
            clues.denoised,
            {"SeriesDescription": "mp2rage_den_UNI_Images", "ProtocolName": "mp2rage_den"},
            False,
        ),
        (clues.denoised, {"ImageComments": "Denoising_strength:_100", "ProtocolName": "Dresden"}, False),
        (clues.phase, {"ImageType": ["ORIGINAL", "PRIMARY", "P", "ND"]}, True),
        (clues.phase, {"SeriesDescription": "gre_Pha"}, True),
        (clues.phase, {"SeriesDescription": "gre_Pha", "ImageType": ["M"]}, False),
        (clues.phase, {"ImageType": ["DERIVED", "DIXON", "IN_PHASE"], "ProtocolName": "field_magph"}, False),
        (clues.derived, {"ImageType": ["ORIGINAL", "PRIMARY", "T2 MAP", "T2", "UNSPECIFIED"]}, True),
        (clues.derived, {"ImageType": ["DERIVED", "PRIMARY", "M", "UNI"], "ProtocolName": "T1 map"}, False),
        (clues.derived, {"SeriesDescription": "spgr_low_fa"}, False),
        (clues.angle_map, {"ImageComments": "flip angle map, TraRefAmpl: 387.0 V"}, True),
        (clues.angle_map, {"ImageComments": "anatomical image", "ProtocolName": "FA map"}, False),
        (clues.look_locker, {"ProtocolName": "T1_ShMOLLI_192i"}, True),
        (clues.look_locker, {"PulseSequenceDetails": "Look-Locker"}, True),
        (clues.look_locker, {"ProtocolName": "MOLLI reference", "LookLocker": False}, False),
    ],
)
def test_clues(seek, fields, found):
    assert (seek(fields) is not None) == found


def said(raw, **options):
    plan = qmrifit.plan(raw, **options)
    notes = (text for job in plan.jobs for text in (*job.notes.warnings, *job.notes.assumptions))
    return " ".join([*notes, *(problem.message for problem in plan.problems)])


def rename(path, old, new):
    for file in (sidecar_path(path), path):
        renamed = file.rename(file.with_name(file.name.replace(old, new)))
    return renamed


def t1_error(out, scan):
    return error(load(out, "T1map"), scan.tissue.t1, (scan.tissue.label == 3) | (scan.tissue.label == 4))


def test_normalisation_in_image_type_text(small, raw):
    for path, text in zip(small.vfa().files, (["M", "ND"], ["M", "NORM"])):
        edit_sidecar(path, ImageType=["M", "NONE"], ImageTypeText=text)
    assert "ImageTypeText shows intensity normalisation" in said(raw)


def test_a_denoised_uniform_image_is_known_by_its_sidecar(small, raw):
    small.mp2rage(parts=("mag",), unit1=True)
    assert "denoised" not in said(raw)
    edit_sidecar(find(raw, "UNIT1"), SeriesDescription="mp2rage_sag_UNI-DEN")
    assert "The only UNIT1 is a denoised one" in said(raw)


def test_a_phase_image_is_not_fitted_as_a_magnitude(small, raw, out):
    edit_sidecar(small.megre().files[2], ImageType=["ORIGINAL", "PRIMARY", "P", "ND"])
    assert "phase image, by its ImageType" in refusal(raw, out)


def test_a_map_that_the_scanner_appended_is_left_out(small, raw):
    last = small.mese(7).files[-1]
    edit_sidecar(last, ImageType=["ORIGINAL", "PRIMARY", "T2 MAP"])
    assert len(qmrifit.plan(raw).jobs[0].inputs) == 6
    assert f"{last.name} is an image that the scanner derived" in said(raw)


def test_a_look_locker_train_is_known_by_its_protocols_name(small, raw):
    for path in small.irt1().files:
        edit_sidecar(path, ProtocolName="T1_MOLLI_5s3s")
    assert "--set IRT1.LookLocker=true" in said(raw)


def test_the_angle_map_is_known_by_its_image_type(scanner, raw, out, tmp_path):
    scanner.tb1tfl()
    fit(raw, tmp_path / "clean")
    edit_sidecar(rename(find(raw, "acq-famp_TB1TFL"), "famp", "sfam"), ImageType=["FLIP ANGLE MAP", "ND"])
    assert fit(raw, out).fitted == 1
    assert (load(out, "TB1map") == load(tmp_path / "clean", "TB1map")).all()
    assert find(out, "TB1map").name == "sub-01_TB1map.nii.gz"


@pytest.mark.parametrize("stated", [0.0078, 7.8])
def test_mp2rage_readout_tr_in_repetition_time(small, raw, out, stated):
    scan = small.mp2rage(trs=0.0078)
    for path in scan.files:
        edit_sidecar(path, RepetitionTimeExcitation=None, RepetitionTime=stated, EchoTime=0.0023)
    fit(raw, out)
    assert t1_error(out, scan) < 0.2


@pytest.mark.parametrize(
    ("fields", "before"),
    [
        ({"PartialFourierPE": 0.75}, 36),
        ({"PartialFourier": 0.75, "PartialFourierDirection": "SLICE_SELECT"}, 36),
        ({"PartialFourier": 0.75, "PartialFourierDirection": "PHASE"}, 72),
        ({"PartialFourier": 0.75}, 72),
    ],
)
def test_mp2rage_partial_fourier(small, raw, fields, before):
    for path in small.mp2rage().files:
        edit_sidecar(path, NumberShots=144, **fields)
    (job,) = qmrifit.plan(raw).jobs
    assert (job.protocol.timing.before, job.protocol.timing.after) == (before, 72)
    assert any("are a guess" in text for text in job.notes.warnings) == (before == 72)


@pytest.mark.parametrize("lost", ["inv-1", "inv-2"])
def test_unit1_with_one_inversion(small, raw, out, lost):
    scan = small.mp2rage(parts=("mag",), unit1=True)
    for path in raw.glob(f"sub-01/anat/*{lost}*"):
        path.unlink()
    assert "--set MP2RAGE.InversionTime=" in refusal(raw, out)
    fit(raw, out, set=["MP2RAGE.InversionTime=[0.8,2.7]", "MP2RAGE.FlipAngle=[4,5]"])
    assert t1_error(out, scan) < 0.3
    assert bool(list(out.glob("sub-01/anat/*M0map.nii.gz"))) == (lost == "inv-1")


@pytest.mark.parametrize("unit", [1, 1000])
def test_a_series_that_varies_tr(small, raw, out, unit):
    trs = (0.2, 0.8, 3.0, 12.0)
    scan = small.vfa([90] * 4, trs)
    for path, tr in zip(scan.files, trs):
        edit_sidecar(path, RepetitionTimeExcitation=tr * unit)
    fit(raw, out)
    assert t1_error(out, scan) < 0.1


def test_an_assumption_that_assumes_nothing_is_not_shown(small, raw, out):
    small.mp2rage(parts=("mag",), unit1=True)
    edit_image(find(raw, "UNIT1"), lambda image: image.clip(500, 3500))
    fit(raw, out)
    assert "runs from" in " ".join(sidecar(out, "T1map")["Assumptions"])

    def fill_the_range(image):
        image[0, 0, :2] = 0, 4095
        return image

    edit_image(find(raw, "UNIT1"), fill_the_range)
    shutil.rmtree(out)
    fit(raw, out)
    assert sidecar(out, "T1map")["Assumptions"] == []
