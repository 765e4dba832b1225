"""With --brain: the outlines on the page, and the table's rows for tissues and atlases."""

import csv
import html
import re
import shutil

import nibabel as nib
import numpy as np
import pytest
from helpers import command, edit_image, find, load

import qmrifit
from qmrifit.errors import UsageError
from qmrifit.report.comparison import distributions, mark_outliers
from qmrifit.report.regions import TISSUES
from qmrifit.simulate import Phantom, Scanner, template_head

SPACE = "MNI152NLin2009aSym"


@pytest.fixture(scope="module")
def head(tmp_path_factory):
    pytest.importorskip("nilearn")
    raw = tmp_path_factory.mktemp("head")
    scanner = Scanner(
        raw, voxel_size=2.5, snr=100, phantom=Phantom(anatomy=template_head(0), surface_array=1)
    )
    scanner.mts()
    scanner.tb1map()
    # The octants of the template, less a gap at the midline.
    x, y, z = np.ogrid[-90:91:3, -120:91:3, -70:101:3]
    labels = np.where(abs(x) < 10, 0, 1 + (x > 0) + 2 * (y > -20) + 4 * (z > 20)).astype(np.uint8)
    atlas = tmp_path_factory.mktemp("atlas") / "octants.nii.gz"
    nib.save(nib.Nifti1Image(labels, nib.affines.from_matvec(3 * np.eye(3), [-90, -120, -70])), atlas)
    atlas.with_name("octants.tsv").write_text("index\tname\n7\tleft front top\n8\tright front top\n")
    out = raw / "derivatives/qmrifit"
    assert qmrifit.run(raw, out, atlas=atlas, output_spaces=f"{SPACE}:res-2").exit_status == 0
    return scanner, raw, out, atlas


def rows_of(out, suffix):
    with (out / "group.tsv").open(newline="", encoding="utf-8") as file:
        return {row["region"]: row for row in csv.DictReader(file, delimiter="\t") if row["suffix"] == suffix}


@pytest.fixture(scope="module")
def grouped(head):
    _, raw, out, _ = head
    assert qmrifit.run(raw, out, "group").exit_status == 0
    return {suffix: rows_of(out, suffix) for suffix in ("R1map", "PDmap", "MTVmap")}


def test_the_tissue_rows_have_the_true_values(head, grouped):
    tissue = head[0].tissue
    for name in ("GM", "WM"):
        truth = 1 / np.median(tissue.t1[tissue.fraction(name) > 0.99])
        assert float(grouped["R1map"][name]["median"]) == pytest.approx(truth, rel=0.02)
    assert float(grouped["R1map"]["CSF"]["median"]) < 0.5
    assert grouped["PDmap"]["WM"]["b1_corrected"] == "true"
    assert float(grouped["MTVmap"]["all"]["median"]) > 0.1


def test_the_participant_levels_atlas_gives_rows_for_the_right_voxels(head, grouped, tmp_path):
    _, raw, out, atlas = head
    assert {"left front top", "right front top", "label-1"} <= grouped["R1map"].keys()
    assert grouped["R1map"]["label-1"]["segmentation"] == "atlas:octants"
    # A map of each voxel's place shows where the regions have landed.
    copy = shutil.copytree(out, tmp_path / "out")
    path = copy / "sub-01/anat/sub-01_R1map.nii.gz"
    image = nib.load(path)
    places = nib.affines.apply_affine(image.affine, np.stack(np.indices(image.shape), axis=-1))
    nib.save(nib.Nifti1Image((1000 + places[..., 0]).astype(np.float32), image.affine), path)
    qmrifit.run(raw, copy, "group", atlas=atlas, method="MTS", no_report=True)
    found = rows_of(copy, "R1map")
    assert float(found["left front top"]["median"]) < 980 and float(found["right front top"]["median"]) > 1020


def test_a_copy_without_logs_has_the_same_rows_and_means(head, grouped, tmp_path):
    _, raw, out, atlas = head
    copy = shutil.copytree(out, tmp_path / "out", ignore=shutil.ignore_patterns("logs", "group*"))
    assert qmrifit.run(raw, copy, "group", atlas=atlas, no_report=True).exit_status == 0
    assert {suffix: rows_of(copy, suffix) for suffix in grouped} == grouped
    assert {path.name for path in copy.glob("group/*")} == {path.name for path in out.glob("group/*")}


def test_the_mean_of_one_participant_is_their_map_and_pybids_still_opens_the_dataset(head, grouped):
    from bids import BIDSLayout

    _, raw, out, _ = head
    mean = nib.load(out / f"group/space-{SPACE}_res-2_stat-mean_R1map.nii.gz")
    assert np.array_equal(mean.get_fdata(), load(out, "res-2_R1map"))
    assert np.array_equal(mean.affine, nib.load(find(out, "res-2_R1map")).affine)
    assert BIDSLayout(raw, derivatives=True).get(subject="01", suffix="R1map", space=SPACE)


def test_the_page_outlines_the_mask_the_tissues_and_the_template(head):
    page = (head[2] / "sub-01.html").read_text()
    figures = re.findall("<figure.*?</figure>", page, re.DOTALL)[:3]
    outlines = [
        dict(re.findall(r'<g class="(\w+)"><path class="outline" d="([^"]*)"', item)[:2]) for item in figures
    ]
    assert [list(item) for item in outlines] == [["mask"], ["gm", "wm"], ["mask", "wm"]]

    def extent(path):
        corners = np.array(re.findall(r"M(\d+) (\d+)", path), int)
        return np.array([corners.min(axis=0), corners.max(axis=0)])

    assert np.abs(extent(outlines[1]["wm"]) - extent(outlines[2]["wm"])).max() <= 3


def test_a_refusal_is_said_plainly_and_leaves_the_maps(small, raw, out, head):
    small.mts()
    (refusal,) = qmrifit.run(raw, out, brain=True).problems
    page = html.unescape((out / "sub-01.html").read_text())
    assert re.search(rf"No brain segmentation</h3>\s*<ul>\s*<li>{re.escape(refusal.message)}", page)
    assert "MTsat.nii.gz" in page and 'class="gm"' not in page
    done = command(raw, out, "group", "--atlas", head[3])
    assert done.returncode == 1 and "no rows for the atlas" in done.stderr
    assert list(rows_of(out, "R1map")) == ["all"]


def test_probabilities_are_no_atlas(head):
    _, raw, out, _ = head
    with pytest.raises(UsageError, match="whole numbers"):
        qmrifit.run(raw, out, "group", atlas=out / "sub-01/anat/sub-01_label-GM_probseg.nii.gz")


def test_outliers_are_judged_on_tissue():
    medians = {
        "neck": {"all": 1.5, "GM": 0.7, "WM": 1.1, "CSF": 0.3},
        "lesion": {"all": 0.8, "GM": 0.7, "WM": 0.8, "CSF": 0.3},
        "fluid": {"all": 0.8, "GM": 0.7, "WM": 1.1, "CSF": 0.5},
        "unsegmented": {"all": 1.5},
        **{f"usual{number}": {"all": 0.8, "GM": 0.7, "WM": 1.1, "CSF": 0.3} for number in range(3)},
    }
    shared = {
        "session_id": None,
        "entities": "",
        "suffix": "R1map",
        "method": "MPM",
        "units": "1/s",
        "iqr": 0.1,
    }
    rows = [
        shared
        | {"participant_id": who, "path": who, "region": region, "median": median}
        | ({} if region == "all" else {"segmentation": TISSUES})
        for who, regions in medians.items()
        for region, median in regions.items()
    ]
    found = mark_outliers(distributions(rows))
    assert {row["path"] for row in rows if row["region"] == "all" and row["outlier"]} == {
        "lesion",
        "unsegmented",
    }
    assert {who: items[0].decisive for who, items in found.items()} == {
        "lesion": True,
        "unsegmented": True,
        "fluid": False,
    }


def test_a_tissue_that_is_mostly_not_fitted_draws_a_warning(head, tmp_path):
    _, raw, out, _ = head
    assert not [text for text in qmrifit.run(raw, out, "group").warnings if "stand for" in text]
    copy = shutil.copytree(out, tmp_path / "copy", ignore=shutil.ignore_patterns("logs", "*space-*"))
    (r1,) = copy.glob("sub-01/anat/sub-01_R1map.nii.gz")
    (csf,) = copy.glob("sub-01/anat/sub-01_label-CSF_probseg.nii.gz")
    lost = (nib.load(csf).get_fdata() > 0.5) & (np.random.default_rng(0).random(nib.load(csf).shape) < 0.8)
    edit_image(r1, lambda values: values * ~lost)
    (warning,) = [text for text in qmrifit.run(raw, copy, "group").warnings if "stand for" in text]
    assert "most of the CSF has no estimate in R1map" in warning
