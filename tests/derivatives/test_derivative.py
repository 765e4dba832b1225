"""The derivative dataset: its sidecars, its validity, and the guards round the raw dataset."""

import hashlib
import json
import os
import subprocess

import pytest
from helpers import command, edit_sidecar, find, fit, load, refusal, sidecar

import qmrifit
from qmrifit.bids.validation import find_full_validator
from qmrifit.simulate import cli as example

needs_validator = pytest.mark.skipif(
    not find_full_validator(), reason="the [validate] extra is not installed"
)


def snapshot(folder):
    return {
        path: os.readlink(path) if path.is_symlink() else path.read_bytes()
        for path in folder.rglob("*")
        if not path.is_dir()
    }


def test_sidecar_holds_the_provenance(small, raw, out):
    files = small.vfa((20, 3), trs=(0.02, 0.015)).files
    for number, path in enumerate(files):
        edit_sidecar(
            path, Manufacturer="Siemens", MagneticFieldStrength="3", PatientName="X", SeriesNumber=number
        )
        edit_sidecar(path, TxRefAmp=200 + number)
    small.tb1afi()
    fit(raw, out)
    fields = sidecar(out, "T1map")
    own = ["anat/sub-01_flip-2_VFA.nii.gz", "anat/sub-01_flip-1_VFA.nii.gz"]
    assert fields["BasedOn"] == [
        *own,
        "fmap/sub-01_acq-tr1_TB1AFI.nii.gz",
        "fmap/sub-01_acq-tr2_TB1AFI.nii.gz",
    ]
    assert fields["Sources"] == [
        *(f"bids:raw:sub-01/{path}" for path in own),
        "bids::sub-01/fmap/sub-01_TB1map.nii.gz",
    ]
    assert (fields["FlipAngle"], fields["RepetitionTimeExcitation"]) == ([3, 20], [0.015, 0.02])
    assert (fields["Manufacturer"], fields["MagneticFieldStrength"]) == ("Siemens", 3)
    assert fields["VaryingParameters"] == {"TxRefAmp": [201, 200]}
    assert not {"PatientName", "SeriesNumber"} & fields.keys()
    assert (fields["Units"], fields["SkullStripped"], fields["EstimationMethod"]) == ("s", False, "DESPOT1")
    for key in (
        "Algorithm",
        "Reference",
        "SoftwareName",
        "SoftwareVer",
        "SoftwareLang",
        "SoftwareEnv",
        "Settings",
    ):
        assert fields[f"Estimation{key}"]
    links = json.loads((out / "dataset_description.json").read_text())["DatasetLinks"] | {"": out.as_uri()}
    for uri, digest in fields["SourcesSHA256"].items():
        _, dataset, path = uri.split(":")
        with open(f"{links[dataset].removeprefix('file://')}/{path}", "rb") as file:
            assert hashlib.sha256(file.read()).hexdigest() == digest
    assert "doi:10.1002/mrm.10407" in (out / "logs" / "sub-01_methods.md").read_text()
    assert (
        "outside the B1 map" in (out / "sub-01" / "anat" / "sub-01_desc-DESPOT1status_dseg.tsv").read_text()
    )


def validator_errors(folder):
    done = subprocess.run([find_full_validator(), folder, "--format", "json"], capture_output=True, text=True)
    issues = json.loads(done.stdout)["issues"]["issues"]
    return {issue.get("subCode") or issue["code"] for issue in issues if issue["severity"] == "error"}


@needs_validator
def test_the_example_fits_and_the_official_validator_accepts_its_maps(raw):
    example.main([str(raw), "--shape", "16", "20", "16"])
    out = raw / "derivatives" / "qmrifit"
    result = fit(
        raw, out, strict_schema=True, uncertainty=True, option=["MWF.spectrum=true"], no_report=False
    )
    assert not any("no report" in text for text in result.warnings)
    qmrifit.run(raw, out, "group")
    assert validator_errors(out) == set()
    fit(raw, out)
    assert validator_errors(out) == {
        "InversionTime",
        "RepetitionTimeExcitation",
        "MTState",
        "SpoilingRFPhaseIncrement",
    }


@needs_validator
def test_the_validator_passes_over_the_folder_of_the_groups_maps(small, raw, out):
    small.mtr()
    fit(raw, out, strict_schema=True)
    (out / "group").mkdir()
    (out / "group" / "stat-mean_MTRmap.nii.gz").write_bytes(find(out, "MTRmap").read_bytes())
    assert validator_errors(out) == set()


def test_names_are_validated_for_the_chosen_participants_only(small, raw, out):
    small.vfa()
    (raw / "sub-02" / "anat").mkdir(parents=True)
    (raw / "sub-02" / "anat" / "scan.nii").touch()
    assert qmrifit.plan(raw, participant_label="01").warnings == ()
    assert "sub-02/anat/scan.nii" in qmrifit.plan(raw).warnings[0]
    assert qmrifit.plan(raw, skip_bids_validation=True).warnings == ()
    (raw / ".bidsignore").write_text("scan.*\n")
    assert qmrifit.plan(raw).warnings == ()


@needs_validator
def test_strict_validation_stops_at_an_error(small, raw, out):
    small.vfa()
    (raw / "sub-02" / "anat").mkdir(parents=True)
    (raw / "sub-02" / "anat" / "scan.nii").touch()
    assert len(qmrifit.plan(raw, participant_label="01", strict_validation=True).jobs) == 1
    with pytest.raises(qmrifit.UsageError, match="not valid BIDS"):
        qmrifit.run(raw, out, strict_validation=True)


def test_the_raw_dataset_is_never_changed(small, raw, out):
    small.vfa(), small.tb1afi()
    before = snapshot(raw)
    fit(raw, out, uncertainty=True, no_report=False)
    assert snapshot(raw) == before


def test_link_raw_adds_relative_links_and_replaces_nothing(small, raw):
    small.vfa(), small.tb1afi(), small.mp2rage(entities={"acq": "x"})
    (raw / "sub-01" / "anat" / "sub-01_R1map.nii.gz").write_bytes(b"the scanner's")
    before, out = snapshot(raw / "sub-01"), raw / "derivatives" / "qmrifit"
    result = fit(raw, out, link_raw=True)
    after = snapshot(raw / "sub-01")
    assert before.items() <= after.items()
    assert (
        after[raw / "sub-01/anat/sub-01_T1map.nii.gz"]
        == "../../derivatives/qmrifit/sub-01/anat/sub-01_T1map.nii.gz"
    )
    assert any("R1map.nii.gz is not linked" in text for text in result.warnings)
    # The linked TB1map and UNIT1 are no inputs of the next run, even when their targets are gone.
    assert fit(raw, out, link_raw=True).fitted == 0
    for path in list(out.glob("sub-01/*/*")):
        path.unlink()
    assert fit(raw, out, link_raw=True).fitted == 3
    assert snapshot(raw / "sub-01") == after


@pytest.mark.parametrize(
    "place", ["raw", "raw/sub-01", "raw/derivatives", ".", "link", "other", "unnamed", "file"]
)
def test_output_folders_that_are_refused(small, raw, tmp_path, place):
    small.mtr()
    (tmp_path / "link").symlink_to(raw)
    (tmp_path / "other").mkdir()
    (tmp_path / "other" / "dataset_description.json").write_text('{"GeneratedBy": [{"Name": "fMRIPrep"}]}')
    (tmp_path / "unnamed" / "sub-01").mkdir(parents=True)
    (tmp_path / "file").touch()
    before = snapshot(tmp_path)
    with pytest.raises(qmrifit.UsageError, match="Choose a folder of its own"):
        qmrifit.run(raw, tmp_path / place)
    assert snapshot(tmp_path) == before


def test_nothing_steers_a_write_outside_the_output_folder(small, raw, out, tmp_path):
    small.mtr()
    assert command(raw, out, "participant", "--participant-label", "../raw/sub-01").returncode == 2
    fit(raw, out)
    (record,) = out.glob("logs/records/sub-01/*MTR.json")
    doctored = json.loads(record.read_text())
    doctored["files"]["../raw/dataset_description.json"] = ""
    record.write_text(json.dumps(doctored))
    before = snapshot(raw)
    fit(raw, out)
    assert load(out, "MTRmap").any()
    find(out, "MTRmap").parent.rename(tmp_path / "moved")
    (out / "sub-01" / "anat").symlink_to(raw / "sub-01" / "anat")
    assert "leads out of the output folder" in refusal(raw, out)
    assert snapshot(raw) == before


def test_a_folder_of_a_newer_format_is_refused(small, raw, out):
    small.mtr()
    fit(raw, out)
    path = out / "dataset_description.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | {"DerivativeFormat": 2}))
    with pytest.raises(qmrifit.UsageError, match="newer qmrifit"):
        qmrifit.run(raw, out)
