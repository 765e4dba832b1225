"""The command line."""

import json
import os
import pty
import subprocess
import sys
from pathlib import Path

import pytest
from helpers import command, edit_sidecar, sidecar

import qmrifit
from qmrifit.cli.arguments import build_parser, main
from qmrifit.engine import resources
from qmrifit.methods.manual import describe_methods


def run(capsys, *arguments):
    status = main([str(argument) for argument in arguments])
    return status, *capsys.readouterr()


def test_exit_statuses_and_summary(small, raw, out, capsys):
    path = small.vfa().files[0]
    small.mtr()
    status, summary, _ = run(capsys, raw, out, "participant", "--no_report")
    assert (status, "2 job(s) fitted" in summary) == (0, True)
    edit_sidecar(path, FlipAngle=None)
    status, summary, errors = run(capsys, raw, out, "participant", "--no-report")
    assert (status, "1 up to date, 1 failed" in summary) == (1, True)
    assert "sub-01_flip-1_VFA.nii.gz: FlipAngle is missing" in errors
    assert "FlipAngle is missing" in (out / "logs" / "sub-01.log").read_text()
    assert run(capsys, raw, out, "participant", "--dry-run")[0] == 1


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("--participant-label 02", "has no sub-02"),
        ("--session-label a", "has no ses-a"),
        ("--method T3", "no method 'T3'"),
        ("--method MESE", "nothing to fit"),
        ("--set VFA.FlipAngle", "SUFFIX.Key=VALUE"),
        ("--set VFA.FlipAngel=3", "FlipAngel"),
        ("--set VAF.FlipAngle=3", "VAF is not one of"),
        ("--option MESE.modle=epg", "no such setting"),
        ("--option MESE.model=best", "one of auto, epg"),
        ("--option MWF.t2_range=[2,1]", "[low, high]"),
        ("--b1 AFI", "TB1AFI"),
        ("--nprocs 0", "at least 1"),
        ("--derivatives nowhere", "no such folder"),
        ("--config nowhere.toml", "cannot be read"),
    ],
)
@pytest.mark.parametrize("dry", [[], ["--dry-run"]])
def test_wrong_usage(small, raw, out, capsys, words, cause, dry):
    small.vfa()
    status, printed, errors = run(capsys, raw, out, "participant", *words.split(), *dry)
    assert (status, out.exists()) == (2, False)
    assert cause in printed + errors


def test_dry_run_needs_no_image_and_names_what_the_run_writes(small, raw, out, capsys):
    files = small.vfa().files + small.tb1afi().files
    written = [str(path.relative_to(out)) for path in qmrifit.run(raw, out, no_report=True).written]
    for path in files:
        path.write_bytes(b"")
    status, printed, _ = run(capsys, raw, out / "new", "participant", "--dry-run", "--json")
    plan = json.loads(printed)
    assert (status, plan["problems"], (out / "new").exists()) == (0, [], False)
    assert [(job["method"], job["participant"], job["session"]) for job in plan["jobs"]] == [
        ("TB1AFI", "01", None),
        ("DESPOT1", "01", None),
    ]
    assert [path for job in plan["jobs"] for path in job["outputs"]] == written
    assert "VFA, spoiled, at 3, 20 degrees" in run(capsys, raw, out, "participant", "--dry-run")[1]


def test_a_recorded_config_runs_again_and_the_command_line_overrules_it(small, raw, out, tmp_path, capsys):
    small.mese(), small.mtr()
    words = [
        "--method",
        "MESE",
        "--option",
        "MESE.model=exponential",
        "--set",
        "MESE.MagneticFieldStrength=7",
    ]
    assert run(capsys, raw, out, "participant", "--no-report", "--mask", "none", *words)[0] == 0
    (config,) = out.glob("logs/*_config.toml")
    assert run(capsys, raw, tmp_path / "again", "participant", "--config", config)[0] == 0
    assert sidecar(tmp_path / "again", "T2map") == sidecar(out, "T2map")
    run(
        capsys,
        raw,
        out,
        "participant",
        "--config",
        config,
        "--option",
        "MESE.skip_echoes=1",
        "--mask",
        "auto",
    )
    fields = sidecar(out, "T2map")
    assert (fields["Mask"], fields["FittedModel"], fields["EstimationSettings"]["skip_echoes"]) == (
        "auto",
        "exponential",
        1,
    )


def test_every_long_option_has_its_underscore_spelling():
    spellings = {word: action.dest for action in build_parser()._actions for word in action.option_strings}
    assert all(
        spellings["--" + word[2:].replace("-", "_")] == key
        for word, key in spellings.items()
        if len(word) > 2
    )
    assert (spellings["--n_cpus"], spellings["--skip_bids_validator"]) == ("nprocs", "skip_bids_validation")


def test_help_and_dry_run_import_nothing_heavy(small, raw, out):
    small.vfa()
    for words, heavy in (
        (["--help"], "numpy"),
        (["--version"], "numpy"),
        ([raw, out, "participant", "--dry-run"], "scipy"),
    ):
        done = command(*words, env=os.environ | {"PYTHONPROFILEIMPORTTIME": "1"})
        imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
        assert (done.returncode, "qmrifit.cli.arguments" in imported) == (0, True)
        assert not imported & {heavy, "numba", "nibabel", "matplotlib"}


def test_a_terminal_gets_a_progress_bar_and_a_pipe_plain_lines(small, raw, out):
    small.mtr()
    terminal, own = pty.openpty()
    words = [sys.executable, "-m", "qmrifit", raw, out, "participant", "--no-report", "--overwrite"]
    assert subprocess.run(words, stdout=own, stderr=own, env=os.environ | {"TERM": "xterm"}).returncode == 0
    assert "━" in os.read(terminal, 1 << 16).decode(errors="replace")
    assert "\x1b" not in subprocess.run(words, capture_output=True, text=True).stderr


def test_slurm_limits_the_defaults(monkeypatch):
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "1")
    monkeypatch.setenv("SLURM_MEM_PER_CPU", "300")
    assert (resources.allowed_cores(), resources.allowed_memory_mb()) == (1, 300)


def test_the_methods_page_is_current():
    page = Path(__file__).parents[2] / "docs" / "methods.md"
    assert page.read_text().rstrip() == describe_methods(), "run: qmrifit --list-methods > docs/methods.md"
