"""--link-raw, and systems that have no symbolic links or other separators."""

import json
import ntpath
import os
import subprocess
from pathlib import Path

import pytest
from helpers import fit, sidecar

import qmrifit
from qmrifit.bids.validation import find_full_validator

needs_validator = pytest.mark.skipif(not find_full_validator(), reason="needs the [validate] extra")


def linked(raw):
    return {path.name for path in raw.glob("sub-01/*/*.nii.gz") if path.is_symlink()}


@needs_validator
def test_the_raw_dataset_stays_valid(small, raw):
    small.vfa(), small.ssfp(increments=(0, 180)), small.tb1afi(), small.mp2rage(entities={"acq": "x"})
    small.phasediff(), small.dwi()
    out = raw / "derivatives" / "qmrifit"
    warnings = " ".join(fit(raw, out, link_raw=True).warnings)
    done = subprocess.run([find_full_validator(), raw, "--format", "json"], capture_output=True)
    issues = json.loads(done.stdout)["issues"]["issues"]
    assert [issue for issue in issues if issue["severity"] == "error"] == []
    assert {"sub-01_T1map.nii.gz", "sub-01_acq-x_T1map.nii.gz", "sub-01_TB1map.nii.gz"} <= linked(raw)
    assert "sub-01_B0map.nii.gz" in warnings and "desc-denoised_UNIT1.nii.gz" in warnings
    times = sidecar(out, "acq-x_T1map")["InversionTime"]
    assert sidecar(raw, "acq-x_T1map")["VaryingParameters"]["InversionTime"] == times
    assert fit(raw, out, link_raw=True).fitted == 0


def test_a_linked_sidecar_follows_its_map(small, raw, out):
    small.irt1()
    fit(raw, out, link_raw=True)
    for options in ({"mask": "none"}, {"mask": "auto", "strict_schema": True}):
        fit(raw, out, **options)
        assert sidecar(raw, "T1map")["Mask"] == options["mask"]


def test_invalid_links_of_an_earlier_version_are_reported_or_removed(small, raw, out):
    small.mp2rage()
    fit(raw, out, link_raw=True)
    valid = linked(raw)
    for path in out.glob("sub-01/anat/*desc-denoised_UNIT1.*"):
        link = raw / path.relative_to(out)
        link.symlink_to(os.path.relpath(path, link.parent))
    assert any("a name that raw data may not have" in text for text in fit(raw, out).warnings)
    fit(raw, out, link_raw=True)
    assert linked(raw) == valid and not any(raw.rglob("*desc-*"))


@needs_validator
def test_full_validation_needs_no_links(small, raw, monkeypatch):
    def forbidden(*_arguments, **_keywords):
        raise OSError(22, "A required privilege is not held by the client")

    small.mtr()
    (raw / "sub-01" / "anat" / "scan.nii").write_text("no image")
    for name in ("symlink_to", "hardlink_to"):
        monkeypatch.setattr(Path, name, forbidden)
    findings = qmrifit.plan(raw, full_validation=True).warnings
    assert findings and all("sub-01/anat/scan.nii" in finding for finding in findings)


def test_dataset_links_have_forward_slashes(small, raw, monkeypatch):
    class WindowsPaths:
        relpath = staticmethod(ntpath.relpath)

    class Windows:
        path = WindowsPaths

        def __getattr__(self, name):
            return getattr(os, name)

    small.mtr()
    monkeypatch.setattr("qmrifit.derivatives.layout.os", Windows())
    fit(raw, raw / "derivatives" / "qmrifit")
    description = json.loads((raw / "derivatives/qmrifit/dataset_description.json").read_text())
    assert description["DatasetLinks"] == {"raw": "../.."}
