"""Data that are left out, and maps that have gone stale, are always mentioned."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from helpers import edit_image, edit_sidecar, find, fit

import qmrifit
from qmrifit.simulate import Scanner


def said(raw, **options):
    return " ".join(qmrifit.plan(raw, **options).as_dict()["warnings"])


def tabled(raw, out):
    qmrifit.run(raw, out, "group", no_report=True)
    table = np.genfromtxt(out / "group.tsv", names=True, dtype=None, delimiter="\t", encoding="utf-8")
    return set(zip(table["participant_id"], table["method"]))


def test_folders_with_impossible_labels_are_named(small, raw):
    small.vfa()
    (raw / "sub-P_03").mkdir(), (raw / "sub-01/ses-post-op").mkdir()
    assert "Ignored sub-P_03:" in said(raw) and "Ignored sub-01/ses-post-op:" in said(raw)
    (raw / "sub-01").rename(raw / "sub-P-01")
    with pytest.raises(qmrifit.UsageError, match="sub-P-01, sub-P_03"):
        qmrifit.plan(raw)


def test_a_sidecar_whose_image_is_gone_is_named(small, raw):
    files = small.vfa((3, 10, 20)).files
    assert not said(raw)
    files[2].unlink()
    assert "flip-3_VFA.json: the image is missing" in said(raw)


def test_a_filter_that_admits_nothing_is_named(small, raw, tmp_path):
    small.vfa(), small.mtr()
    for label, warned in (("typo", True), ("Query.NONE", False)):
        (tmp_path / "filter.json").write_text(json.dumps({"VFA": {"acquisition": label}}))
        assert ("leaves out every file" in said(raw, bids_filter_file=tmp_path / "filter.json")) == warned


def test_an_array_of_values_outlives_a_filter(small, raw, tmp_path):
    small.vfa((3, 10, 20))
    (tmp_path / "filter.json").write_text('{"VFA": {"flip": [1, 3]}}')
    (job,) = qmrifit.plan(
        raw, bids_filter_file=tmp_path / "filter.json", set=["VFA.FlipAngle=[4,11,21]"]
    ).jobs
    assert [item.metadata["FlipAngle"] for item in job.inputs] == [4, 21]


def test_maps_that_rest_on_a_refitted_one_are_left_over(small, raw, out):
    small.vfa(), small.ssfp(), small.tb1afi(), small.mtr()
    fit(raw, out)
    assert not any("left over" in text for text in fit(raw, out, method="TB1AFI", overwrite=True).warnings)
    edit_image(find(raw, "acq-tr1_TB1AFI"), lambda image: 1.05 * image)
    assert sum("rest on an earlier" in text for text in fit(raw, out, method="TB1AFI").warnings) == 2
    assert {method for _, method in tabled(raw, out)} == {"TB1AFI", "MTR"}
    assert fit(raw, out).fitted == 2


def test_a_narrowed_run_does_not_judge_other_methods(small, raw, out):
    small.mtr()
    for path in small.vfa().files:
        edit_sidecar(path, FlipAngle=None)
    fit(raw, out, set=["VFA.FlipAngle=[3,20]"])
    assert not any("left over" in text for text in fit(raw, out, method="MTR").warnings)
    assert ("sub-01", "DESPOT1") in tabled(raw, out)


def test_a_participant_who_left_the_dataset_leaves_the_table(raw, out):
    for label in ("01", "02"):
        Scanner(raw, label, shape=(8, 8, 8)).vfa()
    fit(raw, out)
    shutil.rmtree(raw / "sub-02")
    assert tabled(raw, out) == {("sub-01", "DESPOT1")}
    shutil.rmtree(raw / "sub-01")
    assert len(tabled(raw, out)) == 2


def test_a_link_that_changes_its_meaning_is_named(small, raw, out, tmp_path):
    small.vfa()
    for site in "ab":
        Scanner(tmp_path / site / "b1", shape=(8, 8, 8)).tb1map()
        result = fit(raw, out, derivatives=tmp_path / site / "b1")
        assert any("bids:b1: meant" in text for text in result.warnings) == (site == "b")


@pytest.mark.parametrize("place", ["out", "derivatives", "config"])
def test_a_path_below_a_closed_folder_is_a_usage_error(small, raw, tmp_path, monkeypatch, place):
    small.vfa()
    closed, stat = tmp_path / "closed" / "x", Path.stat

    def guarded(path, **keywords):
        if closed.parent in path.parents:
            raise PermissionError(13, "Permission denied", str(path))
        return stat(path, **keywords)

    monkeypatch.setattr(Path, "stat", guarded)
    with pytest.raises(qmrifit.UsageError, match=r"closed/x.*Permission denied"):
        qmrifit.run(raw, closed) if place == "out" else qmrifit.run(raw, tmp_path / "out", **{place: closed})


def test_a_participants_folder_of_another_dataset_is_no_output_folder(small, raw, tmp_path):
    small.vfa()
    shutil.copytree(raw, tmp_path / "other")
    with pytest.raises(qmrifit.UsageError, match="participant's folder"):
        qmrifit.run(raw, tmp_path / "other" / "sub-01")
