"""Reruns, interruptions and concurrency."""

import errno
import gzip
import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from helpers import digest, edit_image, edit_sidecar, find, fit, refusal, sidecar_path

import qmrifit
from qmrifit.derivatives import outputs, records
from qmrifit.engine.cache import cache_folder
from qmrifit.simulate import Scanner


def contents(folder, pattern="sub-*/**/*.*"):
    return {str(path.relative_to(folder)): digest(path) for path in folder.glob(pattern)}


def methods(result):
    return {json.loads(sidecar_path(path).read_text())["EstimationMethod"] for path in result.written}


@pytest.fixture
def fitted(small, raw, out):
    small.vfa(), small.tb1afi(), small.mtr()
    assert methods(fit(raw, out)) == {"TB1AFI", "DESPOT1", "MTR"}


def test_a_second_run_fits_nothing(fitted, raw, out):
    stamps = {path: path.stat().st_mtime_ns for path in out.glob("sub-01/*/*")}
    find(raw, "flip-1_VFA").touch()
    edit_sidecar(find(raw, "flip-1_VFA"), PatientName="unused")
    result = fit(raw, out, nprocs=1, mem_mb=999)
    assert (result.fitted, result.skipped) == (0, 3)
    assert stamps == {path: path.stat().st_mtime_ns for path in out.glob("sub-01/*/*")}
    assert fit(raw, out, overwrite=True).fitted == 3


def test_exactly_what_a_change_affects_is_fitted_again(fitted, raw, out, monkeypatch):
    edit_image(find(raw, "flip-1_VFA"), lambda image: 1.01 * image)
    assert methods(fit(raw, out)) == {"DESPOT1"}
    edit_image(find(raw, "acq-tr1_TB1AFI"), lambda image: 1.01 * image)
    assert methods(fit(raw, out)) == {"TB1AFI", "DESPOT1"}
    edit_sidecar(find(raw, "flip-2_VFA"), FlipAngle=21)
    assert methods(fit(raw, out)) == {"DESPOT1"}
    find(out, "MTRmap").write_bytes(b"damaged")
    assert methods(fit(raw, out)) == {"MTR"}
    sidecar_path(find(out, "R1map")).unlink()
    assert methods(fit(raw, out)) == {"DESPOT1"}
    assert methods(fit(raw, out, option=["TB1AFI.smoothing=30"])) == {"TB1AFI", "DESPOT1"}
    monkeypatch.setattr(records, "__version__", "99")
    assert fit(raw, out, option=["TB1AFI.smoothing=30"]).fitted == 3


def test_maps_of_an_earlier_plan_are_removed_or_reported(fitted, small, raw, out):
    fit(raw, out, uncertainty=True, option=["DESPOT1.noise=1"])
    assert any(out.rglob("*stderr*"))
    small.irt1()
    fit(raw, out)
    assert sorted(path.name for path in out.rglob("*T1map.nii.gz")) == [
        f"sub-01_desc-{method}_T1map.nii.gz" for method in ("DESPOT1", "IRT1")
    ]
    assert not any("left over" in text for text in fit(raw, out, method=["MTR"]).warnings)
    for path in raw.glob("sub-01/anat/*MTR*"):
        path.unlink()
    assert any("MTRmap" in text and "left over" in text for text in fit(raw, out).warnings)
    assert find(out, "MTRmap").exists()
    small.mtr()
    assert not any("left over" in text for text in fit(raw, out).warnings)


def test_maps_of_a_collection_that_now_fails_are_reported(fitted, raw, out):
    find(raw, "mt-on_MTR").write_bytes(b"")
    result = qmrifit.run(raw, out, no_report=True)
    assert result.exit_status == 1
    assert any("MTRmap" in text and "left over" in text for text in result.warnings)


KILLED_AT = """
import os, pathlib, sys, qmrifit
replace, left = pathlib.Path.replace, int(sys.argv[3])
def replace_or_die(*arguments):
    global left
    left -= 1
    if left < 0:
        os.kill(os.getpid(), 9)
    return replace(*arguments)
pathlib.Path.replace = replace_or_die
qmrifit.run(sys.argv[1], sys.argv[2], no_report=True, skip_bids_validation=True)
"""


@pytest.mark.parametrize("renames", [0, 4, 6, 9, 13, 14])
def test_the_same_command_finishes_after_a_kill(small, raw, out, tmp_path, renames):
    small.vfa(), small.mtr()
    fit(raw, tmp_path / "whole")
    expected = contents(tmp_path / "whole")
    killed = subprocess.run([sys.executable, "-c", KILLED_AT, raw, out, str(renames)])
    assert killed.returncode == -signal.SIGKILL
    for name, content in contents(out, "sub-*/*/sub-*").items():
        assert content == expected[name]
        assert sidecar_path(out / name).exists()
    fit(raw, out)
    assert contents(out) == expected
    assert not any(out.rglob("*.part"))


def test_a_full_disk_leaves_no_partial_map(small, raw, out, monkeypatch):
    small.vfa(), small.mtr()
    write = outputs.write_image

    def write_until_full(path, *arguments):
        write(path, *arguments)
        if "MTRmap" in path.name:
            path.write_bytes(path.read_bytes()[:50])
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        return records.checksum(path)

    with monkeypatch.context() as patch:
        patch.setattr(outputs, "write_image", write_until_full)
        assert "Free some space" in refusal(raw, out)
    assert not any(out.rglob("*MTRmap*")) and not any(out.rglob("*.part"))
    assert methods(fit(raw, out)) == {"MTR"}


def test_eight_processes_share_one_output_folder(raw, out, tmp_path):
    labels = [f"{number:02}" for number in range(8)]
    for seed, label in enumerate(labels):
        Scanner(raw, participant=label, shape=(12, 14, 12), snr=50, seed=seed).vfa()
    fit(raw, tmp_path / "pool", nprocs=2)
    words = [
        sys.executable,
        "-m",
        "qmrifit",
        raw,
        out,
        "participant",
        "-q",
        "--no-report",
        "--participant-label",
    ]
    assert [process.wait() for process in [subprocess.Popen([*words, label]) for label in labels]] == [0] * 8
    assert len(contents(out)) == 8 * 9
    assert contents(out) == contents(tmp_path / "pool")
    assert json.loads((out / "dataset_description.json").read_text())["DatasetType"] == "derivative"


def test_maps_are_identical_for_any_cores_and_memory(raw, tmp_path):
    scanner = Scanner(raw, shape=(40, 48, 40), snr=60)
    scanner.vfa((3, 10, 20)), scanner.tb1afi(), scanner.megre(phase=True), scanner.mp2rage()
    results = []
    for number, resources in enumerate([{"nprocs": 1}, {"nprocs": 5}, {"nprocs": 2, "mem_mb": 200}]):
        fit(raw, tmp_path / str(number), uncertainty=True, **resources)
        results.append(contents(tmp_path / str(number)))
    assert results[0] == results[1] == results[2]
    assert all(gzip.decompress(path.read_bytes()) for path in (tmp_path / "0").rglob("*.gz"))


GUARDED = """
import sys
from qmrifit.cli.arguments import main
def refuse_network(event, arguments):
    if event in ("socket.connect", "socket.getaddrinfo"):
        raise SystemExit(f"network use: {arguments}")
sys.addaudithook(refuse_network)
sys.exit(main(sys.argv[1:]))
"""


def test_no_home_and_no_network(small, raw, out, tmp_path):
    small.mtr()
    (tmp_path / "tmp").mkdir()
    words = [sys.executable, "-c", GUARDED, raw, out, "participant", "--mask", "none"]
    done = subprocess.run(words, env={"TMPDIR": str(tmp_path / "tmp")}, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert done.stderr.count("Compiling") == 1
    cache = tmp_path / "tmp" / f"qmrifit-{os.getuid()}"
    assert cache.stat().st_mode & 0o077 == 0
    assert {path.name.partition("-")[0] for path in cache.glob("*.o")} == {"ratio"}


def test_a_cache_that_others_can_write_is_not_used(tmp_path, monkeypatch):
    (tmp_path / "open").mkdir()
    (tmp_path / "open").chmod(0o777)
    monkeypatch.setenv("QMRIFIT_CACHE_DIR", str(tmp_path / "open"))
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "own"))
    assert cache_folder.__wrapped__() == Path(tmp_path / "own" / "qmrifit")


def test_a_collection_that_fails_renames_no_other(small, raw, out):
    small.vfa()
    path = small.irt1().files[0]
    fit(raw, out)
    edit_sidecar(path, InversionTime=None)
    result = qmrifit.run(raw, out, no_report=True)
    assert (result.exit_status, result.fitted, result.skipped) == (1, 0, 1)


def test_links_to_superseded_maps_are_reported_or_renewed(small, raw, out):
    small.vfa()
    fit(raw, out, link_raw=True)
    small.irt1()
    assert any("links to a map that is gone" in text for text in fit(raw, out).warnings)
    fit(raw, out, link_raw=True)
    assert all(path.exists() for path in raw.rglob("*"))
    assert {path.name for path in raw.rglob("*.nii.gz") if path.is_symlink()} == {"sub-01_M0map.nii.gz"}
