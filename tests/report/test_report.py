"""The participant's page: its pictures, its texts, and when it is drawn."""

import base64
import html
import io
import re
import shlex
import subprocess
import sys
from dataclasses import replace
from datetime import date

import nibabel as nib
import numpy as np
import pytest
from helpers import DATA, command, edit_sidecar, find, fit, load, needs_data
from nibabel.orientations import axcodes2ornt, ornt_transform
from PIL import Image

import qmrifit
from qmrifit.derivatives import records
from qmrifit.engine.threads import Threads
from qmrifit.images.grid import Grid
from qmrifit.images.nifti import read_image
from qmrifit.images.volume import Stored
from qmrifit.options import Options
from qmrifit.report.colours import choose_scale, colour_table
from qmrifit.report.participant import Report
from qmrifit.report.pictures import outline_path
from qmrifit.report.planes import View
from qmrifit.simulate import Phantom, Scanner

ORDERS = ("RAS", "LPI", "ASL", "SPR", "ILA", "PRS")


def report(raw, out, **options):
    result = qmrifit.run(raw, out, **options)
    assert not [text for text in result.warnings if "no report" in text]
    return (out / "sub-01.html").read_text()


def figure(page, ending):
    return re.search(rf'<figure data-path="[^"]*{ending}\.nii\.gz">.*?</figure>', page, re.DOTALL)[0]


def pictures(markup):
    found = re.findall(r'data-plane="(\w+)"[^>]*base64,([^"]+)"', markup)
    return {name: Image.open(io.BytesIO(base64.b64decode(data))) for name, data in found}


def stored_as(image, order):
    return image.as_reoriented(ornt_transform(nib.io_orientation(image.affine), axcodes2ornt(order)))


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize("tilt", [0, 20])
def test_planes_run_the_way_their_labels_say(order, tilt):
    right, front, top = np.indices((5, 7, 9), np.float32)
    turn = nib.eulerangles.euler2mat(*np.radians([tilt, 0, tilt]))
    affine = nib.affines.from_matvec(turn @ np.diag([1, 2, 3]))
    image = stored_as(nib.Nifti1Image(right + 10 * front + 100 * top, affine), order)
    grid = Grid(image.shape, image.affine)
    view = View(grid)
    steps = {"LR": 1, "PA": 10, "IS": 100}
    assert [plane.labels for plane in view.planes] == ["LRPA", "LRIS", "PAIS"]
    assert [size for plane in view.planes for size in (plane.width, plane.height)] == pytest.approx(
        [5, 14, 5, 27, 14, 27]
    )
    for plane, cut in zip(view.planes, view.cut(Stored.of(grid, np.asarray(image.dataobj)))):
        assert (np.diff(cut, axis=1) == steps[plane.labels[:2]]).all()
        assert (np.diff(cut, axis=0) == -steps[plane.labels[2:]]).all()


def write_mtr(raw, ratio, order="RAS"):
    for state, data in (("off", np.full(ratio.shape, 1000.0)), ("on", 1000 * (1 - ratio))):
        path = raw / f"sub-01/anat/sub-01_mt-{state}_MTR.nii.gz"
        path.parent.mkdir(parents=True, exist_ok=True)
        image = nib.Nifti1Image(data.astype(np.float32), np.eye(4))
        nib.save(stored_as(image, order) if ratio.ndim == 3 else image, path)
        edit_sidecar(path, MTState=state == "on")


@pytest.mark.parametrize("order", ORDERS[:4])
def test_the_page_shows_right_anterior_and_superior_where_it_labels_them(raw, out, order):
    right, front, top = np.indices((6, 8, 10))
    write_mtr(raw, 0.1 + 0.2 * (right > 2) + 0.1 * (front > 3) + 0.05 * (top > 4), order)
    panel = figure(report(raw, out, mask="none"), "MTRmap")
    rises = {}
    for name, image in pictures(panel).items():
        levels = np.asarray(image).astype(int)
        rises[name] = (levels[-1, -1] - levels[-1, 0], levels[0, 0] - levels[-1, 0])
    unit = rises["coronal"][1]
    assert unit > 0
    assert {name: tuple(round(rise / unit) for rise in pair) for name, pair in rises.items()} == {
        "axial": (4, 2),
        "coronal": (4, 1),
        "sagittal": (2, 1),
    }
    labels = re.findall(r'<text x="([\d.]+)" y="([\d.]+)">([LRAPSI])</text>', panel)[:4]
    place = {label: (float(x), float(y)) for x, y, label in labels}
    assert place["L"][0] < place["R"][0] and place["A"][1] < place["P"][1]


@pytest.mark.parametrize(
    ("shape", "plane"),
    [((6, 8), "axial"), ((1, 8, 6), "sagittal"), ((6, 1, 8), "coronal"), ((9, 1, 1), "axial")],
)
def test_a_single_slice_is_shown_alone(raw, out, shape, plane):
    write_mtr(raw, np.full(shape, 0.4))
    panel = figure(report(raw, out, mask="none"), "MTRmap")
    assert list(pictures(panel)) == [plane]
    assert "<b>40.0</b>" in panel


def test_an_image_without_an_orientation_gets_no_labels():
    view = View(Grid((4, 4, 4), np.eye(4), nib.Nifti1Header()))
    assert [plane.labels for plane in view.planes] == ["", "", ""]


def test_the_outline_follows_the_edges_of_the_pixels():
    inside = np.zeros((4, 5), bool)
    inside[1:3, 2:5] = True
    assert outline_path(inside) == "M2 1h3M2 3h3M2 1v2M5 1v2"


@pytest.mark.parametrize(
    ("suffix", "name"),
    [("T1map", "lipari"), ("R1map", "lipari_r"), ("T2map", "navia"), ("R2starmap", "navia_r")],
)
def test_relaxation_maps_have_the_consensus_colours(suffix, name):
    from cmap import Colormap

    table = colour_table(choose_scale(suffix, "map", np.ones(3)).colours)
    assert np.abs(table - 255 * Colormap(f"crameri:{name}").lut(256)[:, :3]).max() <= 0.5


def test_the_page_has_the_maps_the_fit_and_the_methods(small, raw, out):
    small.vfa(flips=(3, 10, 20))
    page = report(raw, out, uncertainty=True)
    t1 = load(out, "T1map")
    assert f"<b>{np.median(t1[t1 > 0]):#.3g}</b> s" in figure(page, "01_T1map")
    for ending in ("01_T1map", "01_R1map", "desc-stderr_T1map", "desc-rmse_T1map", "dseg"):
        assert list(pictures(figure(page, ending))) == ["axial", "coronal", "sagittal"]
    assert f"fitted <b>{np.count_nonzero(t1):,}</b>" in figure(page, "dseg")
    assert 'class="outline"' in figure(page, "VFA")
    assert page.count("Measured and fitted signal") == 3
    assert page.index("uncorrected for B1+") < page.index("<figure") < page.index("Deoni et al.")


def test_a_supplied_b1_map_is_shown_in_percent(small, raw, out):
    image = nib.load(small.vfa().files[0])
    path = raw / "sub-01/fmap/sub-01_TB1map.nii.gz"
    path.parent.mkdir()
    nib.save(nib.Nifti1Image(np.full(image.shape, 0.9, np.float32), image.affine), path)
    assert "<b>90.0</b> %" in figure(report(raw, out), "TB1map")


def test_the_page_is_drawn_again_only_when_something_changed(small, raw, out):
    scan = small.vfa()
    report(raw, out)
    first = (out / "sub-01.html").stat().st_ino
    report(raw, out)
    assert (out / "sub-01.html").stat().st_ino == first
    edit_sidecar(scan.files[1], FlipAngle=21)
    assert "3, 21" in report(raw, out)


def test_the_page_covers_earlier_sessions_but_no_interrupted_job(raw, out):
    for session in "abc":
        Scanner(raw, session=session, shape=(12, 14, 12)).mtr()
    fit(raw, out, session_label=["a", "c"])
    path, record = list(records.read_records(out, "01").items())[-1]
    records.write_record(path, record | {"fingerprint": None})
    page = report(raw, out, session_label="b")
    assert re.findall(r'<section class="fit" id="sub-01_ses-(\w)', page) == ["a", "b"]


def test_failures_and_left_over_maps_come_first(small, raw, out):
    scan = small.vfa()
    small.mtr()
    fit(raw, out)
    edit_sidecar(scan.files[0], FlipAngle=None)
    top = report(raw, out).partition('id="overview"')[0]
    assert "Not fitted" in top and "FlipAngle" in top and "left over from an earlier run" in top


def test_a_lost_map_of_another_method_does_not_cost_the_page(small, raw, out):
    small.vfa()
    small.mtr()
    report(raw, out)
    find(out, "MTRmap").unlink()
    page = report(raw, out, method="DESPOT1")
    assert "sub-01_MTRmap.nii.gz" in page.partition('id="overview"')[0]
    assert len(pictures(figure(page, "T1map"))) == 3


def test_a_motion_warning_has_a_picture_and_reaches_the_group_table(raw, out):
    shift = nib.affines.from_matvec(np.eye(3), [6, 0, 0])
    Scanner(raw, shape=(44, 56, 48), snr=60, phantom=Phantom(b1_spread=0)).vfa(motion=[None, shift])
    top = report(raw, out).partition('id="overview"')[0]
    assert "<h3>Motion</h3>" in top and "--register" in top
    # The moved scan is magenta and the other green, and the head went 6 mm to one side.
    moved, still, _ = np.asarray(pictures(figure(top, "VFA"))["axial"], float).sum(axis=0).T
    voxel = nib.load(find(out, "T1map")).header.get_zooms()[0]
    centres = [np.average(np.arange(44), weights=edges) for edges in (moved, still)]
    assert voxel * abs(centres[0] - centres[1]) == pytest.approx(6, abs=2)
    (out / "sub-01.html").unlink()
    assert figure(report(raw, out), "VFA") == figure(top, "VFA")
    qmrifit.run(raw, out, "group")
    assert "--register" in (out / "group.html").read_text()


def test_text_from_sidecars_and_file_names_stays_text(small, raw, out):
    text = '</td><script>alert("x")</script>'
    for path in small.vfa().files:
        edit_sidecar(path, Manufacturer=text)
    fit(raw, out)
    (plan,) = qmrifit.plan(raw).participants
    plan = replace(plan, warnings=("sub-01_acq-<img src=x>_VFA.nii.gz: misnamed.",))
    Report(out, plan, Options(), Threads(1)).write()
    page = (out / "sub-01.html").read_text()
    assert "<script" not in page and "<img" not in page
    assert text in html.unescape(page) and "acq-<img src=x>" in html.unescape(page)


def test_scratch_files_give_the_same_page(small, raw, out, tmp_path):
    small.vfa()
    pages = report(raw, out), report(raw, tmp_path / "tight", mem_mb=100)
    assert len({tuple(re.findall("<figure.*?</figure>", page, re.DOTALL)) for page in pages}) == 1


def test_drawing_imports_no_plotting_or_imaging_library(small, raw, out):
    small.vfa()
    script = "import sys, qmrifit; qmrifit.run(*sys.argv[1:]); print(*sys.modules)"
    done = subprocess.run([sys.executable, "-c", script, raw, out], capture_output=True, text=True)
    assert {"jinja2", "matplotlib", "cmap", "PIL"} & set(done.stdout.split()) == {"jinja2"}


def test_maps_are_read_again_only_if_they_were_up_to_date_and_look_the_same(small, raw, out, monkeypatch):
    small.vfa(flips=(3, 10, 20))
    small.dwi()
    read = []
    for module in ("fits", "sources"):
        monkeypatch.setattr(
            f"qmrifit.report.{module}.read_image", lambda *given: read.append(given[0]) or read_image(*given)
        )
    from_memory = report(raw, out, uncertainty=True)
    assert read == []
    (out / "sub-01.html").unlink()
    from_files = report(raw, out, uncertainty=True)
    assert find(out, "T1map") in read
    assert from_files.partition("<main>")[2] == from_memory.partition("<main>")[2]


@pytest.mark.parametrize("order", ORDERS[:4])
def test_the_mosaic_runs_through_the_whole_volume_from_bottom_to_top(raw, out, order):
    right, _, top = np.indices((20, 24, 32))
    write_mtr(raw, 0.1 + 0.01 * top + 0.003 * (right > 9), order)
    data = re.search(
        r'data-mosaic="axial"[^>]*base64,([^"]+)"', figure(report(raw, out, mask="none"), "MTRmap")
    )
    levels = np.asarray(Image.open(io.BytesIO(base64.b64decode(data[1]))), int).reshape(2, 24, 8, 20)
    left, right = levels[:, 0, :, 0].ravel(), levels[:, 0, :, -1].ravel()
    assert left / left[0] == pytest.approx((0.11 + 0.02 * np.arange(16)) / 0.11, rel=0.02)
    assert (right > left).all()


def test_the_mosaic_of_a_few_slices_shows_those_slices():
    view = View(Grid((3, 40, 50), np.diag([5.0, 1, 1, 1])))
    assert (view.mosaic.name, view.mosaic.voxels.shape) == ("sagittal", (50, 3 * 40))


def test_air_in_the_mask_sets_neither_the_colours_nor_the_fitted_share(raw, out):
    Scanner(raw, shape=(12, 14, 12), snr=200, phantom=Phantom(b1_spread=0)).vfa()
    page = report(raw, out, mask="none")
    assert np.mean(load(out, "dseg") == 1) < 0.97
    assert '<td class="n">100.0 %</td>' in page
    ticks = re.findall('text-anchor="middle">([\\d.]+)<', figure(page, "R1map"))
    assert 1 <= float(ticks[-1]) <= 3


def test_the_overview_says_whether_b1_was_corrected(small, raw, out):
    small.vfa()
    small.mtr()
    rows = re.findall("<tr>.*?</tr>", report(raw, out).partition('id="overview"')[2], re.DOTALL)
    assert "DESPOT1" in rows[1] and ">uncorrected<" in rows[1]
    assert "MTR" in rows[2] and ">not used<" in rows[2]


def test_the_page_has_its_date_and_a_command_that_repeats_the_run(small, raw, out):
    small.vfa()
    days = {date.today().isoformat()}
    page = report(
        raw,
        out,
        b1="none",
        uncertainty=True,
        set={"VFA.RepetitionTimeExcitation": 0.02},
        option="DESPOT1.noise=2",
    )
    assert any(day in page for day in days | {date.today().isoformat()})
    program, *words = shlex.split(html.unescape(re.search('id="command">(.*?)<', page)[1]))
    written = find(out, "T1map").stat().st_ino
    assert program == "qmrifit" and "--uncertainty" in words and command(*words).returncode == 0
    assert find(out, "T1map").stat().st_ino == written


@needs_data
def test_the_colours_reach_the_myelin_of_a_real_cord(out):
    qmrifit.run(DATA / "scans/cord", out)
    (page,) = out.glob("sub-*.html")
    (picture,) = pictures(figure(page.read_text(), "MWFmap")).values()
    levels = np.asarray(picture)
    assert np.mean(levels[levels > 0] == 255) < 0.03


@pytest.mark.parametrize(
    ("quantity", "centre", "spread", "colours"),
    [
        ("MWFmap", 45, 10, "batlow"),
        ("MPFmap", 11, 3, "batlow"),
        ("MTVmap", 0.25, 0.05, "batlow"),
        ("ihMTR", 1, 2, "batlow"),
        ("mk", 0.9, 0.2, "batlow"),
        ("T2map", 1.1e-5, 1e-6, "navia"),
        ("Chimap", 0, 0.04, "grey"),
        ("Unheard", -300, 20, "grey"),
        ("Unheard", 0.1, 1, "grey"),
    ],
)
def test_a_range_fits_its_data(quantity, centre, spread, colours):
    sample = np.random.default_rng(0).normal(centre, spread, 5000).astype(np.float32)
    scale = choose_scale(quantity, "map", sample)
    assert scale.colours == colours
    assert np.mean((sample < scale.low) | (sample > scale.high)) < 0.03
    assert scale.high - scale.low < 20 * spread


def test_colour_fa_is_drawn_in_colour_and_left_out_of_the_group_table(small, raw, out):
    small.dwi()
    page = report(raw, out)
    assert [image.mode for image in pictures(figure(page, "colFA")).values()] == ["RGB"] * 3
    qmrifit.run(raw, out, "group")
    table = (out / "group.tsv").read_text()
    assert "\tFA\t" in table and "colFA" not in table
