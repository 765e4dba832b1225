"""Sidecars as people save them give the maps of clean ones, or a message that names the cause."""

import json

import pytest
from helpers import edit_image, edit_sidecar, find, fit, load, refusal, sidecar, sidecar_path

import qmrifit
from qmrifit.bids.text import MAX_TEXT_BYTES


def strings(fields):
    return {key: str(value) for key, value in fields.items()}


SPELLINGS = {
    "bom": lambda fields: json.dumps(fields).encode("utf-8-sig"),
    "utf-16": lambda fields: json.dumps(fields).encode("utf-16"),
    "utf-16 without a mark": lambda fields: json.dumps(fields).encode("utf-16-be"),
    "cp1252": lambda fields: json.dumps(fields | {"InstitutionName": "Hôpital"}, ensure_ascii=False).encode(
        "cp1252"
    ),
    "crlf": lambda fields: json.dumps(fields, indent=1).replace("\n", "\r\n").encode(),
    "case": lambda fields: json.dumps({key.lower(): value for key, value in fields.items()}).encode(),
    "strings": lambda fields: json.dumps(strings(fields)).encode(),
    "lists": lambda fields: json.dumps({key: [value] for key, value in fields.items()}).encode(),
    "only RepetitionTime": lambda fields: json.dumps(fields).replace("TimeExcitation", "Time").encode(),
    "milliseconds": lambda fields: json.dumps(fields | {"RepetitionTimeExcitation": 28}).encode(),
    "no MTState": lambda fields: json.dumps({k: v for k, v in fields.items() if k != "MTState"}).encode(),
    "Philips slopes": lambda fields: json.dumps(
        fields | {"PhilipsRescaleSlope": fields["FlipAngle"]}
    ).encode(),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_spellings_give_the_same_maps(small, raw, out, tmp_path, spelling):
    files = small.mts().files
    fit(raw, tmp_path / "clean")
    for path in map(sidecar_path, files):
        path.write_bytes(SPELLINGS[spelling](json.loads(path.read_text())))
    fit(raw, out)
    assert find(out, "MTsat").read_bytes() == find(tmp_path / "clean", "MTsat").read_bytes()
    fields = sidecar(out, "MTsat")
    assert (fields["RepetitionTimeExcitation"], fields["MTState"]) == (0.028, [False, False, True])
    noted = {
        "only RepetitionTime": "RepetitionTime is taken",
        "milliseconds": "milliseconds",
        "no MTState": "names",
    }
    assert noted.get(spelling, "uncorrected") in " ".join(fields["Assumptions"] + fields["Warnings"])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('{\n "FlipAngle": 3,\n}', "line 3, column 1"),
        ("{\n “FlipAngle”: 3}", "curly quotes"),
        ("", "line 1, column 1"),
        ("[3]", "no JSON object"),
        ('{"FlipAngle": 3, "FlipAngle": 4}', "FlipAngle is given twice"),
        ('{"FlipAngle": "3,5"}', 'FlipAngle is "3,5"'),
        ('{"FlipAngle": NaN}', "FlipAngle is NaN"),
        ('{"FlipAngle": 0}', "FlipAngle is 0"),
        ('{"FlipAngle": 3}', "--set VFA.RepetitionTimeExcitation="),
        ('{"a":' + "[" * 100 + "]" * 100 + "}", "nested deeper"),
        ('{"a":' + "[" * 100_000, "nested deeper"),
        ('{"a":[' + "1," * 500_000 + "1]}", "more than 500,000 values"),
        (" " * (MAX_TEXT_BYTES + 1), "larger than the limit"),
    ],
    ids=lambda value: value[:20],
)
def test_a_bad_sidecar_fails_its_collection_alone(small, raw, out, text, cause):
    sidecar_path(small.vfa().files[0]).write_text(text)
    small.mtr()
    message = refusal(raw, out)
    assert cause in message
    assert "sub-01_flip-1_VFA" in message
    assert load(out, "MTRmap").any()


def test_milliseconds_in_a_series(small, raw, out):
    for path, time in zip(small.megre((0.00286, 0.006, 0.012)).files, (2.86, 6, 12)):
        edit_sidecar(path, EchoTime=time)
    for path, time in zip(small.irt1((0.02, 0.4, 1.1, 2.5)).files, (20, 400, 1100, 2500)):
        edit_sidecar(path, InversionTime=time)
    for path in small.tb1srge().files:
        if "inv-1" in path.name:
            edit_sidecar(path, InversionTime=45)
    jobs = {job.method: job for job in qmrifit.plan(raw).jobs}
    assert jobs["MEGRE"].protocol.echo_times == [0.00286, 0.006, 0.012]
    assert jobs["IRT1"].protocol.inversion_times == [0.02, 0.4, 1.1, 2.5]
    assert jobs["TB1SRGE"].protocol.timing.first.inversion_time == 0.045
    assert all("milliseconds" in job.notes.warnings[0] for job in jobs.values())


def test_what_is_possible_in_seconds_stays(small, raw):
    small.irt1((0.5, 3, 8, 20))
    (job,) = qmrifit.plan(raw).jobs
    assert (job.protocol.inversion_times, job.notes.warnings) == ([0.5, 3, 8, 20], [])


@pytest.mark.parametrize(
    ("fields", "method", "warned"),
    [
        *(
            ({"PulseSequenceType": name}, "DESPOT1", False)
            for name in ("FLASH", "T1-FFE", "3D spoiled gradient echo")
        ),
        *(
            ({"PulseSequenceType": name}, "DESPOT2", False)
            for name in ("TrueFISP", "FIESTA", "bFFE", "bSSFP")
        ),
        ({"PulseSequenceType": None, "SequenceVariant": "SK\\SP"}, "DESPOT1", False),
        ({"PulseSequenceType": "GRE", "SequenceName": "*tfi3d1"}, "DESPOT2", False),
        ({"PulseSequenceType": None}, "DESPOT1", True),
        ({"PulseSequenceType": "GRE"}, "DESPOT1", True),
        ({"PulseSequenceType": None, "SequenceVariant": "SP", "ProtocolName": "for SSFP"}, "DESPOT1", False),
    ],
)
def test_sequence_type(small, raw, fields, method, warned):
    small.irt1()
    for path in small.vfa().files:
        edit_sidecar(path, SpoilingRFPhaseIncrement=180, **fields)
    (job,) = [job for job in qmrifit.plan(raw).jobs if job.method != "IRT1"]
    assert job.method == method
    assert any("taken as SPGR" in text for text in job.notes.warnings) == warned


def test_mt_state_against_the_name_is_refused(small, raw, out):
    small.mtr()
    edit_sidecar(find(raw, "mt-on_MTR"), MTState=False)
    assert "name says the opposite" in refusal(raw, out)


@pytest.mark.parametrize("source", ["mtr", "mts"])
def test_a_brighter_mt_on_image_is_warned_of(small, raw, out, source):
    on = next(path for path in getattr(small, source)().files if "mt-on" in path.name)
    edit_image(on, lambda image: 2.2 * image)
    assert any("probably swapped" in text for text in fit(raw, out).warnings)


@pytest.mark.parametrize(
    ("source", "key", "value", "cause"),
    [
        ("megre", "EchoTime", 0.004, "0.004, 0.004"),
        ("tb1afi", "RepetitionTimeExcitation", 0.02, "0.02, 0.02"),
        ("vfa", "FlipAngle", 5, "5, 5"),
        ("mts", "FlipAngle", 5, "FlipAngle"),
        ("mpm", "EchoTime", 0.004, "0.004, 0.004"),
        ("irt1", "InversionTime", 0, "InversionTime is 0, 0"),
        ("mp2rage", "InversionTime", 0.8, "0.8, 0.8"),
    ],
)
def test_a_parameter_that_must_vary(small, raw, out, source, key, value, cause):
    for path in getattr(small, source)().files:
        edit_sidecar(path, **{key: value})
    assert cause in refusal(raw, out)


@pytest.mark.parametrize(
    "source", ["vfa", "mtr", "mts", "tb1afi", "tb1dam", "mp2rage", "irt1", "tb1epi", "phase12"]
)
def test_a_missing_member(small, raw, out, source):
    getattr(small, source)().files[0].unlink()
    message = refusal(raw, out)
    assert message.startswith("sub-01/")
    assert "Add" in message


def shots(timing):
    return [timing.before, timing.after]


def timing(raw, **fields):
    for path in raw.glob("sub-01/anat/*.nii.gz"):
        edit_sidecar(path, **fields)
    plan = qmrifit.plan(raw)
    return plan.problems[0].message if plan.problems else plan.jobs[0].protocol.timing


def test_mp2rage_timing_as_converters_leave_it(small, raw):
    small.mp2rage()
    assert timing(raw, RepetitionTimePreparation=None, RepetitionTimePreperation=5.5).cycle == 5.5
    assert timing(raw, RepetitionTimePreperation=None, RepetitionTime=5).cycle == 5
    assert shots(timing(raw, NumberShots=208, SlicePartialFourier=0.75)) == [52, 104]
    assert shots(timing(raw, NumberShots=[0, 108])) == [0, 108]
    assert timing(raw, RepetitionTimeExcitation=None, EchoSpacing=0.007, EchoTime=0.003).second.tr == 0.007
    assert timing(raw, EchoSpacing=None).first.tr == 0.006
    assert "twice the EchoTime" in qmrifit.plan(raw).jobs[0].notes.warnings[0]
    assert "0.8 - 3520 x 0.006" in timing(raw, NumberShots=14080)
    assert "--set MP2RAGE.NumberShots=" in timing(raw, NumberShots=None)
    assert shots(qmrifit.plan(raw, set=["MP2RAGE.NumberShots=[44,88]"]).jobs[0].protocol.timing) == [44, 88]


@pytest.mark.parametrize(
    "fields",
    [
        {"TxRefAmp": 300},
        {"ReceiveCoilName": "Body"},
        {"ImageType": ["M", "NORM"]},
        {"UsePhilipsFloatNotDisplayScaling": 0},
    ],
)
def test_unequal_scaling_is_warned_of(small, raw, fields):
    files = small.vfa().files
    for path in files:
        edit_sidecar(path, TxRefAmp=250, ReceiveCoilName="Head", ImageType=["M"])
    assert len(qmrifit.plan(raw).jobs[0].notes.warnings) == 1
    edit_sidecar(files[0], **fields)
    assert next(iter(fields)) in qmrifit.plan(raw).jobs[0].notes.warnings[0]


def test_fields_that_a_method_does_not_use_are_not_checked(small, raw, out):
    for path in small.vfa().files:
        edit_sidecar(path, EchoTime="soon", InversionTime=-1, MTState="perhaps", NumberShots={})
    assert fit(raw, out).fitted == 1


def test_set_gives_each_index_its_value_and_is_recorded(small, raw, out, tmp_path):
    files = small.vfa().files
    fit(raw, tmp_path / "clean")
    for path in files:
        edit_sidecar(path, FlipAngle=None)
    fit(raw, out, set=["VFA.FlipAngle=[3,20]"])
    assert find(out, "T1map").read_bytes() == find(tmp_path / "clean", "T1map").read_bytes()
    assert sidecar(out, "T1map")["Overrides"] == {"FlipAngle": [3, 20]}


def test_results_that_betray_their_metadata(small, raw, out):
    first, second = small.tb1afi().files
    content = first.read_bytes()
    first.write_bytes(second.read_bytes())
    second.write_bytes(content)
    assert "swapped" in refusal(raw, out)
    for path in small.tb1afi().files:
        edit_sidecar(path, FlipAngle=30)
    assert any("far from 100" in text for text in fit(raw, out).warnings)
    for path in small.vfa().files:
        edit_sidecar(path, RepetitionTimeExcitation=0.3)
    assert any("at a bound" in text for text in fit(raw, out, b1="none").warnings)


def test_arrays_follow_the_indices_by_number_or_are_refused(small, raw, out):
    for path, label in zip(small.vfa(trs=(0.015, 0.03)).files, ("3", "20")):
        sidecar_path(path).unlink()
        path.rename(path.with_name(f"sub-01_flip-{label}_VFA.nii.gz"))
    small.mts(), small.mp2rage()
    arrays = ["VFA.FlipAngle=[3,20]", "VFA.RepetitionTimeExcitation=[0.015,0.03]", "MP2RAGE.FlipAngle=[7,6]"]
    plan = qmrifit.plan(raw, set=[*arrays, "MTS.RepetitionTimeExcitation=[0.028,0.015,0.028]"])
    assert plan.jobs[0].protocol.trs == [0.015, 0.03]
    blocks = plan.jobs[1].protocol.timing
    assert [blocks.first.flip, blocks.second.flip] == pytest.approx([0.1222, 0.1047], abs=1e-4)
    assert "has 3 values, but the collection has 2 flip indices" in plan.problems[0].message


def test_a_gradient_echo_that_is_not_spoiled_is_no_despot1(small, raw, out):
    for path in small.ssfp().files:
        edit_sidecar(path, PulseSequenceType="GRE", SpoilingState=False)
    assert "--set VFA.PulseSequenceType=SSFP" in refusal(raw, out)


def test_times_that_are_only_inherited_are_in_seconds_too(small, raw, out):
    for path in small.mtr().files:
        edit_sidecar(path, RepetitionTimeExcitation=28)
    for path in small.tb1dam().files:
        edit_sidecar(path, RepetitionTimeExcitation=1000)
    assert any("TR is 1 s" in text for text in fit(raw, out).warnings)
    assert sidecar(out, "MTRmap")["RepetitionTimeExcitation"] == 0.028


def test_an_override_without_effect_is_warned_of(small, raw, out):
    small.mp2rage()
    warnings = fit(raw, out, set=["MP2RAGE.RepetitionTime=5", "VFA.FlipAngle=3"]).warnings
    assert sum("no effect" in text for text in warnings) == 2
