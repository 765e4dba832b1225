"""What users of other BIDS Apps type, and what the command tells them."""

import json
import os
import tempfile
import tomllib

import pytest
from helpers import command, edit_image, find

from qmrifit.cli import main
from qmrifit.options import make_options
from qmrifit.running import participant


@pytest.fixture
def run(raw, out, capsys):
    def run(*words):
        status = main([str(word) for word in (raw, out, "participant", *words)])
        return status, "".join(capsys.readouterr())

    return run


def test_the_flags_of_fmriprep(small, out, tmp_path, run, monkeypatch):
    small.mtr()
    pools, threads = [], participant.Threads
    monkeypatch.setattr(participant, "Threads", lambda count: pools.append(count) or threads(count))
    words = ["--nthreads", 4, "--omp-nthreads", 3, "--mem", "8G", "-w", tmp_path / "work", "--notrack"]
    assert run(*words, "--no-report")[0] == 0
    (config,) = out.glob("logs/*_config.toml")
    recorded = tomllib.loads(config.read_text())
    assert (recorded["nprocs"], recorded["mem_mb"], max(pools)) == (4, 8000, 3)
    assert run("--config", config)[0] == 0


@pytest.mark.parametrize(("size", "mb"), [("8000", 8000), ("8GB", 8000), ("1.5g", 1500), ("500M", 500)])
def test_sizes_of_memory(size, mb):
    assert make_options(mem=size).mem_mb == mb


def test_the_work_folder_takes_the_scratch_files(small, tmp_path, run, monkeypatch):
    small.mtr()
    folders, opened = [], tempfile.TemporaryFile
    monkeypatch.setattr(tempfile, "TemporaryFile", lambda dir: folders.append(dir) or opened(dir=dir))
    assert run("--mem", "100M", "--work-dir", tmp_path / "new" / "work")[0] == 0
    assert set(folders) == {tmp_path / "new" / "work"}


@pytest.mark.parametrize(
    ("words", "cure"),
    [
        ("--method VFA", "use DESPOT1"),
        ("--method T2map", "T2map is a map; for that, use DESPOT2"),
        ("--method MP2RGAE", "Did you mean MP2RAGE?"),
        ("--mask brain.nii.gz", "_desc-brain_mask.nii.gz and pass --derivatives DIR"),
        ("--mem lots", "such as 8G"),
        ("-w raw/work", "lies in the raw dataset"),
        ("-w raw/derivatives/file/work", "no folder that you can write"),
    ],
)
def test_a_mistake_points_to_what_was_meant(small, raw, out, run, monkeypatch, words, cure):
    small.vfa()
    (raw / "derivatives").mkdir(exist_ok=True)
    (raw / "derivatives" / "file").touch()
    monkeypatch.chdir(raw.parent)
    status, text = run(*words.split())
    assert (status, out.exists()) == (2, False)
    assert cure in text


def test_a_dry_run_says_what_is_up_to_date(small, raw, out, run):
    def current(*words):
        jobs = json.loads(run("--dry-run", "--json", *words)[1])["jobs"]
        return {job["method"] for job in jobs if job["up_to_date"]}

    small.vfa(), small.tb1afi(), small.mtr()
    assert current() == set()
    run("--no-report")
    before = {path: path.stat().st_mtime_ns for path in out.rglob("*")}
    assert current() == {"TB1AFI", "DESPOT1", "MTR"}
    assert current("--overwrite") == set()
    assert current("--option", "DESPOT1.noise=2") == {"TB1AFI", "MTR"}
    edit_image(find(raw, "acq-tr1_TB1AFI"), lambda image: 1.01 * image)
    text = run("--dry-run")[1]
    assert "sub-01 MTR: up to date" in text and "2 job(s) to run, 1 up to date" in text
    assert before == {path: path.stat().st_mtime_ns for path in out.rglob("*")}
    assert "2 job(s) fitted" in run("--no-report")[1]


def test_a_run_counts_its_maps_and_ends_by_naming_its_page(small, raw, out, capsys):
    small.mtr()
    main([str(raw), str(out), "participant", "--register"])
    *_, summary, last = capsys.readouterr().out.splitlines()
    assert any(out.rglob("*_xfm.*"))
    assert f" {len(list(out.rglob('*.nii.gz')))} maps written" in summary
    assert last.endswith(str(out / "sub-01.html"))


@pytest.mark.parametrize("encoding", ["ascii", "cp1252"])
def test_a_console_without_unicode(small, raw, tmp_path, encoding):
    small.mese(echoes=8)
    folder = raw.rename(tmp_path / "данные")
    for words in (["--list-methods"], [folder, folder / "derivatives" / "maps", "participant", "--dry-run"]):
        done = command(*words, env=os.environ | {"PYTHONIOENCODING": encoding}, encoding=encoding)
        assert (done.returncode, done.stderr) == (0, "")
        assert "MESE" in done.stdout
