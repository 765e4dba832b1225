"""The group level names what runs left unfinished, and does without logs/."""

import json
import shutil
import subprocess
import sys

import pytest
from helpers import command, edit_sidecar, find, fit

import qmrifit
from qmrifit.simulate import Phantom, Scanner

KILLED_AT_THE_SECOND_JOB = """
import logging, os, sys, qmrifit
class Killer(logging.Handler):
    def emit(self, entry):
        if "MTR: fitting" in entry.getMessage():
            os._exit(9)
logging.getLogger("qmrifit").addHandler(Killer())
logging.getLogger("qmrifit").setLevel(logging.INFO)
qmrifit.run(*sys.argv[1:], participant_label="02", no_report=True, overwrite=True)
"""


@pytest.fixture
def fitted(raw, out):
    for label in ("01", "02"):
        scanner = Scanner(raw, label, shape=(12, 14, 12), phantom=Phantom(b1_spread=0))
        scanner.vfa()
        scanner.mtr()
    fit(raw, out)
    return out / "logs/records/sub-02"


def complaints(raw, out, **options):
    result = qmrifit.run(raw, out, "group", **options)
    assert result.exit_status == bool(result.problems)
    assert ("nothing failed" in (out / "group.html").read_text()) == (not result.problems)
    assert {problem.participant for problem in result.problems} <= {"02"}
    return "\n".join(problem.message for problem in result.problems)


def table(out):
    return sorted((out / "group.tsv").read_text().splitlines())


@pytest.mark.parametrize("first_run", [True, False])
def test_a_killed_run_is_named_until_it_is_finished(raw, out, fitted, first_run):
    if first_run:
        shutil.rmtree(fitted)
        shutil.rmtree(out / "sub-02")
    assert subprocess.run([sys.executable, "-c", KILLED_AT_THE_SECOND_JOB, raw, out]).returncode == 9
    assert "sub-02_MTR" in complaints(raw, out)
    fit(raw, out)
    assert complaints(raw, out) == ""


def interrupt(path):
    path.write_text(json.dumps(json.loads(path.read_text()) | {"fingerprint": None}))


@pytest.mark.parametrize(
    ("name", "damage", "expected"),
    [
        ("sub-02_MTR.json", lambda path: path.write_bytes(path.read_bytes()[:200]), "cut short"),
        ("sub-02_MTR.json", lambda path: path.write_text('{"record_format": 1}'), "damaged"),
        ("sub-02_MTR.json", lambda path: path.unlink(), "no record of this MTR map"),
        ("sub-02_MTR.json", interrupt, "sub-02_MTR was stopped"),
        ("problems.json", lambda path: path.write_text("{"), "problems.json"),
        ("problems.json", lambda path: path.unlink(), "not known to have finished"),
        ("", shutil.rmtree, "no record of this DESPOT1 map"),
    ],
)
def test_a_damaged_record_is_named_and_fitting_again_cures_it(raw, out, fitted, name, damage, expected):
    damage(fitted / name)
    assert expected in complaints(raw, out)
    assert any("sub-02_T1map" in line for line in table(out))
    fit(raw, out)
    assert complaints(raw, out) == ""


def test_the_command_exits_with_1_unless_the_gap_is_outside_the_selection(raw, out, fitted):
    (fitted / "sub-02_MTR.json").unlink()
    done = command(raw, out, "group")
    assert done.returncode == 1 and "sub-02_MTRmap" in done.stderr
    assert complaints(raw, out, method="DESPOT1") == complaints(raw, out, participant_label="01") == ""


def test_maps_without_logs_get_the_same_rows_from_their_sidecars(scanner, raw, out):
    scanner.vfa()
    scanner.tb1afi()
    scanner.mts()
    fit(raw, out, uncertainty=True)
    qmrifit.run(raw, out, "group")
    expected = table(out)
    shutil.rmtree(out / "logs")
    result = qmrifit.run(raw, out, "group")
    assert result.exit_status == 0 and "sidecars" in result.warnings[0]
    assert table(out) == expected
    assert "nothing failed" not in (out / "group.html").read_text()


def test_a_copy_that_lost_a_map_says_which(raw, out, fitted):
    shutil.rmtree(out / "logs")
    (out / "sub-02/anat/sub-02_MTRmap.nii.gz").unlink()
    (out / "sub-02/anat/sub-02_R1map.json").unlink()
    found = complaints(raw, out)
    assert "sub-02_MTRmap.nii.gz" in found and "sub-02_R1map" in found


def test_a_map_of_an_unknown_kind_gets_a_row(small, raw, out):
    small.mtr()
    fit(raw, out)
    edit_sidecar(find(out, "MTRmap"), EstimationMethod="Future", Units="furlongs")
    shutil.rmtree(out / "logs")
    for path in out.rglob("*_MTRmap.*"):
        path.rename(path.with_name(path.name.replace("MTRmap", "Zmap")))
    assert qmrifit.run(raw, out, "group").exit_status == 0
    assert any("\tZmap\tFuture\t" in line and "furlongs" in line for line in table(out))


def test_motion_warnings_that_were_kept_beside_the_records_are_still_read(raw, out, fitted):
    record = json.loads((fitted / "sub-02_MTR.json").read_text())
    record["quality"].pop("motion", None)
    (fitted / "sub-02_MTR.json").write_text(json.dumps(record))
    kept = {"sub-02_MTR": {"fingerprint": record["fingerprint"], "warnings": ["It moved."]}}
    (fitted / "motion.json").write_text(json.dumps(kept))
    assert complaints(raw, out) == ""
    assert "It moved." in (out / "group.html").read_text()
