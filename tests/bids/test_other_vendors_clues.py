"""What changes an image is noticed under the other spellings and codes that scanners give it."""

import pytest
from helpers import edit_sidecar, find, sidecar_path

import qmrifit


def said(raw):
    plan = qmrifit.plan(raw)
    notes = (text for job in plan.jobs for text in job.notes.warnings if "uncorrected" not in text)
    return " ".join([*notes, *(problem.message for problem in plan.problems)])


@pytest.mark.parametrize(
    ("key", "usual", "odd", "words"),
    [
        ("SequenceVariant", "SP", "SP\\MTC", "an MT pulse"),
        ("ScanOptions", "PFP", ["PFP", "MT"], "an MT pulse"),
        ("ScanOptions", "PFP", "PFP_FS", "fat suppression"),
        ("ScanningSequence", "GR", "SE", "a spin echo"),
        ("NonlinearGradientCorrection", False, True, "NonlinearGradientCorrection differs"),
        ("ImageType", ["M"], ["OTHER", "IMAGINARY"], "part-imag"),
        ("ComplexImageComponent", "MAGNITUDE", "PHASE", "phase image"),
    ],
)
def test_one_image_unlike_the_other(small, raw, key, usual, odd, words):
    files = small.vfa().files
    for path in files:
        edit_sidecar(path, **{key: usual})
    assert said(raw) == ""
    edit_sidecar(files[1], **{key: odd})
    assert words in said(raw)


def test_the_pulse_of_an_mt_method_is_no_alarm(small, raw):
    for path in small.mts().files:
        edit_sidecar(path, SequenceVariant="SP_MTC" if "mt-on" in path.name else "SP")
    assert said(raw) == ""


@pytest.mark.parametrize(("sequence", "matters"), [("vfa", True), ("mts", True), ("megre", False)])
def test_an_inversion_before_every_image(small, raw, sequence, matters):
    for path in getattr(small, sequence)().files:
        edit_sidecar(path, ScanningSequence="GR\\IR")
    assert ("as in MPRAGE" in said(raw)) == matters


def test_images_that_are_all_marked_as_maps_are_not_said_to_be_left_out(small, raw):
    for path in small.megre().files:
        edit_sidecar(path, ImageType=["DERIVED", "T2_STAR MAP"])
    assert "fitted all the same" in said(raw)
    assert "left out" not in said(raw)


@pytest.mark.parametrize(
    ("ending", "fields", "words"),
    [
        ("UNIT1", {"ImageType": ["T1 MAP"]}, "But sub-01_UNIT1.nii.gz is an image that the scanner derived"),
        ("UNIT1", {"SeriesDescription": "mp2rage_T1_Images"}, "may be a map that the scanner derived"),
        ("inv-2_MP2RAGE", {"ImageType": ["M", "UNI"]}, "not an inversion"),
    ],
)
def test_the_wrong_series_of_an_mp2rage(small, raw, ending, fields, words):
    for path in small.mp2rage(parts=("mag",), unit1=True).files:
        edit_sidecar(path, ImageType=["M"])
    assert said(raw) == ""
    edit_sidecar(find(raw, ending), **fields)
    assert words in said(raw)


@pytest.mark.parametrize(
    "fields", [{"NumberShots": "[36, 72]"}, {"NumberShots": 144, "SlicePartialFourier": "6/8"}]
)
def test_shots_as_people_type_them(small, raw, fields):
    for path in small.mp2rage().files:
        edit_sidecar(path, **fields)
    (job,) = qmrifit.plan(raw).jobs
    assert (job.protocol.timing.before, job.protocol.timing.after) == (36, 72)


@pytest.mark.parametrize(
    ("units", "refused"), [("pct", False), ("unknown", False), ("µT, normalised to 1 kW", True)]
)
def test_units_of_a_b1_map(small, raw, units, refused):
    small.vfa()
    edit_sidecar(small.tb1map().files[0], Units=units)
    assert ("TB1map.nominal" in said(raw)) == refused


@pytest.mark.parametrize(("sequence", "suffix"), [("vfa", "VFA"), ("mts", "MTS")])
def test_the_missing_image_has_another_suffix(small, raw, sequence, suffix):
    (path,) = (path for path in getattr(small, sequence)().files if "flip-2" in path.name)
    for file in (sidecar_path(path), path):
        renamed = file.rename(file.with_name(file.name.replace(suffix, "T1w")))
    assert f"{renamed.name}: to join the collection, a file needs the suffix {suffix}" in said(raw)


def test_a_ready_b1_map_that_may_be_in_degrees(small, raw):
    small.vfa()
    (path,) = small.tb1map().files
    edit_sidecar(path, ImageType=["FLIP ANGLE MAP"], Units="percent")
    assert said(raw) == ""
    edit_sidecar(path, Units=None)
    assert "may hold angles" in said(raw)
