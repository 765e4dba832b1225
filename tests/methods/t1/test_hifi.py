"""DESPOT1-HIFI: T1 and B1 from spoiled gradient echoes with an inversion-prepared image."""

import csv

import nibabel as nib
import numpy as np
import pytest
from helpers import (
    DATA,
    command,
    edit_sidecar,
    error,
    find,
    fit,
    interior,
    load,
    needs_data,
    refusal,
    sidecar,
)

import qmrifit


def methods(raw, **options):
    return [job.method for job in qmrifit.plan(raw, **options).jobs]


@pytest.mark.parametrize(
    "protocol",
    [
        {},
        {"shots": (48, 48), "flips": (3, 9, 18)},
        {"inversion_times": (0.35, 0.7), "pause": 0.2},
        # The prepared signal is negative here, and up to three values of B1 fit each voxel.
        {"pause": 1.1},
    ],
)
def test_t1_and_b1_are_recovered(protocol, scanner, raw, out):
    truth = scanner.hifi(**protocol).tissue
    fit(raw, out)
    inner = interior(truth)
    assert error(load(out, "T1map"), truth.t1, inner) < 3
    assert error(load(out, "TB1map"), 100 * truth.b1, inner) < 1.5
    assert find(out, "TB1map").parent.name == "fmap"


def test_arrays_give_the_published_vector():
    arguments = ([3, 18, 5], 0.005, [0, 0, 0.45], 0.93, (0, 96))
    maps = qmrifit.fit.despot1_hifi([38.565364, 31.272030, 9.050686], *arguments)
    assert [maps[key] for key in ("T1map", "M0map", "TB1map")] == pytest.approx([1, 1000, 90], rel=1e-4)
    brighter = qmrifit.fit.despot1_hifi([38.565364, 31.272030, 1.05 * 9.050686], *arguments)
    assert brighter["T1map"] == pytest.approx(0.974, abs=1e-3)
    with pytest.raises(ValueError, match="do not fit"):
        qmrifit.fit.despot1_hifi([1, 1, 1], [3, 18, 5], 0.005, [0, 0, 0.45], 0.6, (0, 96))


def test_efficiency_undoes_an_imperfect_inversion(small, raw, out):
    truth = small.hifi(efficiency=0.9).tissue
    fit(raw, out, option={"DESPOT1-HIFI": {"efficiency": 0.9}})
    assert error(load(out, "T1map"), truth.t1, truth.label > 0) < 0.1


def test_its_b1_serves_later_fits_only_where_there_is_no_other(small, raw):
    small.hifi()
    small.mts()

    def b1_of_mts(**options):
        (job,) = (job for job in qmrifit.plan(raw, **options).jobs if job.method == "MTS")
        return job.needs["B1"].job.method, job.needs["B1"].input.path

    assert b1_of_mts() == ("DESPOT1-HIFI", "sub-01/fmap/sub-01_TB1map.nii.gz")
    small.tb1afi()
    assert b1_of_mts() == ("TB1AFI", "sub-01/fmap/sub-01_TB1map.nii.gz")
    assert b1_of_mts(b1="DESPOT1-HIFI")[1] == "sub-01/fmap/sub-01_desc-DESPOT1HIFI_TB1map.nii.gz"


def test_in_a_clash_the_maps_keep_the_names_that_despot1_and_irt1_gave_them(small, raw):
    small.hifi()
    small.look_locker()
    assert {job.method: job.output("T1map").path for job in qmrifit.plan(raw).jobs} == {
        "DESPOT1-HIFI": "sub-01/anat/sub-01_desc-DESPOT1_T1map.nii.gz",
        "LookLocker": "sub-01/anat/sub-01_desc-IRT1_T1map.nii.gz",
    }


def test_it_stands_for_despot1(small, raw):
    small.hifi()
    small.irt1()
    small.ssfp(entities={"acq": "ssfp"})
    assert methods(raw, method=["DESPOT1"]) == ["DESPOT1-HIFI"]
    assert methods(raw, method=["DESPOT2"]) == ["DESPOT1-HIFI", "DESPOT2"]


@pytest.mark.parametrize("key", ["NumberShots", "RepetitionTimePreparation"])
def test_without_its_timing_the_prepared_image_is_left_out(key, small, raw, out):
    scan = small.hifi()
    edit_sidecar(scan.files[-1], **{key: None})
    fit(raw, out)
    assert error(load(out, "T1map"), scan.tissue.t1, scan.tissue.label > 0) < 0.1
    assert any("flip-3" in text and f"--set VFA.{key}=" in text for text in sidecar(out, "T1map")["Warnings"])
    assert f"flip-3_VFA.nii.gz: {key} is missing" in refusal(raw, out, method=["DESPOT1-HIFI"])


@pytest.mark.parametrize("shots", [(0, 96), (48, 48)])
def test_one_number_of_shots_is_a_guess_with_a_warning(shots, small, raw):
    edit_sidecar(small.hifi(shots=shots).files[-1], NumberShots=96)
    (job,) = qmrifit.plan(raw).jobs
    (prepared,) = job.protocol.prepared
    assert (prepared.before, prepared.after) == shots
    assert any("is a guess" in text for text in job.notes.warnings)


def test_an_inversion_time_in_every_sidecar_is_no_preparation(small, raw):
    small.vfa()
    assert methods(raw, set={"VFA": {"InversionTime": 0.45}}) == ["DESPOT1"]


def test_several_echoes_keep_their_decay_maps(small, raw, out):
    truth = small.hifi(
        tr=0.02, shots=(0, 24), inversion_times=(0.6,), echo_times=(0.002, 0.008, 0.014)
    ).tissue
    fit(raw, out)
    assert sidecar(out, "T1map")["EstimationMethod"] == "DESPOT1-HIFI"
    assert error(load(out, "T2starmap"), truth.t2star, truth.label > 0) < 0.1
    assert error(load(out, "T1map"), truth.t1, truth.label > 0) < 0.1


@needs_data
def test_a_prepared_image_no_longer_spoils_despot1(out):
    fit(DATA / "cases" / "inversion_prepared_image_among_vfa", out)
    t1, core = (nib.load(DATA / "cases" / f"truth_{name}.nii.gz").get_fdata() for name in ("T1map", "core"))
    assert np.median(load(out, "T1map")[core > 0] / t1[core > 0]) == pytest.approx(1, abs=0.02)


def test_every_file_that_despot1_would_write_keeps_its_name(small, raw, out):
    small.hifi()
    fit(raw, out, uncertainty=True)
    for ending in ("desc-DESPOT1status_dseg", "desc-rmse_T1map"):
        assert find(out, ending).parent.name == "anat"


def test_the_group_table_calls_its_maps_corrected_for_b1(small, raw, out):
    small.hifi()
    fit(raw, out)
    command(raw, out, "group")
    with open(out / "group.tsv") as table:
        rows = [row for row in csv.DictReader(table, delimiter="\t") if row["suffix"] == "T1map"]
    assert {row["b1_corrected"] for row in rows} == {"true"}


def test_another_choice_of_b1_is_not_passed_over_in_silence(small, raw, out, tmp_path):
    small.hifi()
    assert any("--b1 none is not applied" in text for text in fit(raw, out, b1="none").warnings)
    (only_plain := tmp_path / "filter.json").write_text('{"VFA": {"flip": ["1", "2"]}}')
    assert methods(raw, bids_filter_file=only_plain) == ["DESPOT1"]
