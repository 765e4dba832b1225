"""The check for motion without --register, and where doubts about a map are shown."""

import csv
import html
import json
import subprocess
import sys

import numpy as np
import pytest
from helpers import DATA, edit_image, edit_sidecar, fit, needs_data, sidecar
from scipy.ndimage import affine_transform
from test_registration import MEDIUM, noisy, quick_check

import qmrifit
from qmrifit.images import profiles
from qmrifit.simulate import Anatomy, Phantom, Scanner, cli, rigid_motion


def unjudged(out):
    texts = {
        text
        for path in out.glob("sub-*/**/*map.json")
        for text in json.loads(path.read_text())["Assumptions"]
    }
    return [text for text in texts if text.startswith("Motion could not be judged")]


@pytest.mark.parametrize("motion", [rigid_motion(shift=(0, 2.6, 0)), rigid_motion((0, 0, 2.5))])
def test_what_moved_is_named(raw, motion):
    noisy(raw).vfa(flips=(3, 10, 20), motion=[None, None, motion])
    (text,) = quick_check(raw)
    assert "flip-3_VFA" in text and "flip-2" not in text and " mm" in text and "--register" in text


def test_a_quarter_of_a_voxel_passes(raw):
    scan = noisy(raw).vfa()
    edit_image(scan.files[1], lambda data: affine_transform(data, np.eye(3), (0.25, 0, 0), order=1))
    assert quick_check(raw) == []


@pytest.mark.parametrize("shape", [(32, 40, 34), MEDIUM])
def test_still_scans_of_any_contrast_pass(raw, shape):
    scanner = noisy(raw, shape)
    scanner.vfa(), scanner.mts(), scanner.rb1cor(["PDw", "T1w", "MTw"])
    scanner.irt1((0.05, 0.4, 0.6, 0.9, 2.5)), scanner.ssfp((12, 60), (0, 180))
    assert quick_check(raw) == []


def test_a_tiny_example_is_not_judged(raw, out):
    cli.main([str(raw), "--sessions", "irt1", "mts", "--shape", "12", "12", "12"])
    assert not [text for text in fit(raw, out).warnings if "moved" in text]
    assert unjudged(out) and all("too small" in text for text in unjudged(out))


@pytest.mark.parametrize("damage", [lambda data: 0 * data + 500, np.random.default_rng(0).permuted])
def test_an_image_without_anatomy_is_not_judged(raw, out, damage):
    edit_image(noisy(raw, (32, 40, 34)).vfa(flips=(3, 10, 20)).files[1], damage)
    assert not [text for text in fit(raw, out).warnings if "moved" in text]
    (text,) = unjudged(out)
    assert "flip-2" in text and "flip-3" not in text


def test_a_large_image_read_in_parts_gives_the_same_finding(raw, tmp_path, monkeypatch):
    noisy(raw, (32, 40, 34)).mtr(motion=[None, rigid_motion(shift=(0, 8, 0))])
    whole = fit(raw, tmp_path / "whole").warnings
    monkeypatch.setattr(profiles, "_CHUNK", 10_000)
    assert fit(raw, tmp_path / "parts").warnings == whole
    assert "have moved" in whole[0]


@needs_data
def test_real_anatomy_is_judged_through_any_contrast(raw, out):
    anatomy = Anatomy.read(DATA / "heads" / "phantom13_dseg.nii.gz", DATA / "heads" / "phantom_dseg.tsv")
    scanner = Scanner(
        raw, voxel_size=3, snr=30, g_factor=2, phantom=Phantom(anatomy=anatomy, surface_array=1)
    )
    scanner.irt1((0.05, 0.25, 0.6, 0.9, 2.5))
    scanner.mts(motion=[None, rigid_motion((0, 0, 2.5)), rigid_motion(shift=(0, 15, 0))])
    (text,) = quick_check(raw)
    assert "IRT1" not in text and "flip-2_mt-off" in text and "mt-on" in text


@needs_data
@pytest.mark.parametrize(
    "name", ["vfa", "mtr", "mts", "osipi", "fieldmaps", "irt1", "mpm_cube", "bssfp", "dam"]
)
def test_real_scans_raise_no_alarm(out, name):
    result = qmrifit.run(
        DATA / "scans" / name, out, no_report=True, derivatives=list(DATA.glob(f"scans/{name}/derivatives/*"))
    )
    assert result.fitted and not [text for text in result.warnings if "moved" in text]
    if name == "mpm_cube":
        assert "noise hides their edges" in unjudged(out)[0]


@needs_data
@pytest.mark.parametrize("name", ["mts_head", "cord_mtr"])
def test_real_scans_that_moved_draw_a_warning(out, name):
    fit(DATA / "scans" / name, out)
    (text,) = [text for text in sidecar(out, "MTRmap")["Warnings"] if "have moved" in text]
    assert "mt-on" in text


def test_the_check_loads_neither_scipy_nor_simpleitk():
    code = "import sys, qmrifit.running.motion; print({'SimpleITK', 'scipy.ndimage'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def doubt_in_planning(scanner):
    scanner.vfa()
    return "uncorrected for B1+"


def doubt_in_the_fit(scanner):
    scanner.vfa()
    edit_image(
        scanner.tb1map().files[0], lambda data: data * (np.indices(data.shape)[0] < data.shape[0] // 2)
    )
    return "% of the voxels are"


def doubt_of_motion(scanner):
    scanner.vfa(motion=[None, rigid_motion(shift=(0, 11, 0))]), scanner.tb1map()
    return "The scans have moved"


def doubt_about_b1(scanner):
    scanner.vfa()
    for path in scanner.tb1afi().files:
        edit_sidecar(path, FlipAngle=40)
    return "The median B1 is"


def no_doubt(scanner):
    scanner.vfa(), scanner.tb1map()


@pytest.mark.parametrize(
    "scan", [doubt_in_planning, doubt_in_the_fit, doubt_of_motion, doubt_about_b1, no_doubt]
)
def test_every_doubt_reaches_sidecar_log_page_and_table(raw, out, scan):
    phrase = scan(Scanner(raw, shape=(24, 28, 24), snr=100))
    fit(raw, out)  # The page comes from a later run, which fits nothing.
    fit(raw, out, no_report=False)
    qmrifit.run(raw, out, "group")
    warnings = sidecar(out, "T1map")["Warnings"]
    with (out / "group.tsv").open(encoding="utf-8") as table:
        counts = {
            row["n_warnings"] for row in csv.DictReader(table, delimiter="\t") if row["suffix"] == "T1map"
        }
    assert counts == {str(len(warnings))}
    if phrase is None:
        assert not warnings
        return
    assert any(phrase in text for text in warnings)
    assert any(phrase in path.read_text(encoding="utf-8") for path in out.glob("logs/**/*.log"))
    assert phrase in html.unescape((out / "sub-01.html").read_text(encoding="utf-8"))
