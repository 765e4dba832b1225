"""The participant's page: its pictures, its texts, and when it is drawn."""

import base64
import html
import io
import re
import subprocess
import sys
from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest
from helpers import edit_sidecar, find, fit, load
from nibabel.orientations import axcodes2ornt, ornt_transform
from PIL import Image

import qmrifit
from qmrifit.derivatives import records
from qmrifit.images.grid import Grid
from qmrifit.images.volume import Stored
from qmrifit.options import Options
from qmrifit.report.colours import choose_scale, colour_table
from qmrifit.report.participant import write_report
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
    from cmcrameri import cm

    table = colour_table(choose_scale(suffix, "map", np.ones(3)).colours)
    assert np.abs(table - 255 * cm.cmaps[name](np.arange(256))[:, :3]).max() <= 0.5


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


def test_motion_is_checked_once_and_reported_first_on_every_run(small, raw, out, monkeypatch):
    calls = []
    monkeypatch.setattr(
        "qmrifit.running.motion.motion_warnings", lambda job, _roots: calls.append(job) or ["It moved."]
    )
    small.vfa()
    for _ in range(2):
        assert "It moved." in qmrifit.run(raw, out).warnings
    page = (out / "sub-01.html").read_text()
    assert len(calls) == 1
    assert page.index("It moved.") < page.index("uncorrected for B1+")


def test_scans_that_moved_are_named_with_the_cure(raw, out):
    shift = nib.affines.from_matvec(np.eye(3), [6, 0, 0])
    Scanner(raw, shape=(44, 56, 48), snr=60, phantom=Phantom(b1_spread=0)).vfa(motion=[None, shift])
    top = report(raw, out).partition('id="overview"')[0]
    assert "<h3>Motion</h3>" in top and "--register" in top


def test_text_from_sidecars_and_file_names_stays_text(small, raw, out):
    text = '</td><script>alert("x")</script>'
    for path in small.vfa().files:
        edit_sidecar(path, Manufacturer=text)
    fit(raw, out)
    (plan,) = qmrifit.plan(raw).participants
    write_report(out, replace(plan, warnings=("sub-01_acq-<img src=x>_VFA.nii.gz: misnamed.",)), Options())
    page = (out / "sub-01.html").read_text()
    assert "<script" not in page and "<img" not in page
    assert text in html.unescape(page) and "acq-<img src=x>" in html.unescape(page)


def test_scratch_files_give_the_same_page(small, raw, out, tmp_path):
    small.vfa()
    pages = report(raw, out), report(raw, tmp_path / "tight", mem_mb=100)
    assert len({tuple(re.findall("<figure.*?</figure>", page, re.DOTALL)) for page in pages}) == 1


def test_drawing_does_not_import_matplotlib(small, raw, out):
    small.vfa()
    script = "import sys, qmrifit; qmrifit.run(*sys.argv[1:]); sys.exit('matplotlib' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", script, raw, out]).returncode == 0
    assert (out / "sub-01.html").is_file()


def test_colour_fa_is_drawn_in_colour_and_left_out_of_the_group_table(small, raw, out):
    small.dwi()
    page = report(raw, out)
    assert [image.mode for image in pictures(figure(page, "colFA")).values()] == ["RGB"] * 3
    qmrifit.run(raw, out, "group")
    table = (out / "group.tsv").read_text()
    assert "\tFA\t" in table and "colFA" not in table
