"""Names and layouts as real datasets have them give the maps of clean data."""

import json
import os
import shutil

import numpy as np
import pytest
from helpers import digest, edit_sidecar, find, fit, load, refusal, sidecar, sidecar_path

import qmrifit
from qmrifit.simulate import Phantom, Scanner


def rename(raw, *pairs):
    for path in list(raw.glob("sub-*/**/*.*")):
        name = path.name
        for old, new in zip(pairs[::2], pairs[1::2]):
            name = name.replace(old, new)
        path.rename(path.with_name(name))


def maps_of(raw, out, **options):
    result = fit(raw, out, **options)
    return {path.name: digest(path) for path in result.written}


@pytest.mark.parametrize(
    ("acquire", "renaming"),
    [
        (lambda s: s.vfa(), ("flip-", "fa-")),
        (lambda s: s.vfa(), ("flip-", "flip-0")),
        (lambda s: s.vfa((3, 10, 20)), ("flip-1", "flip-9", "flip-3", "flip-0")),
        (lambda s: s.irt1(), ("inv-1", "inv-10", "inv-3", "inv-0")),
        (lambda s: s.mese(8), ("MESE", "MESET2", "echo-2", "echo-12")),
        (lambda s: s.tb1dam(), ("TB1DAM", "B1DAM", "flip", "fa")),
        (lambda s: s.tb1rfm(), ("TB1RFM", "TB1RMF")),
        (lambda s: s.mp2rage(), ("MP2RAGE", "mp2rage", "part-phase", "part-pha")),
        (lambda s: s.mp2rage(), ("inv-1_part-mag", "part-mag_inv-1")),
        (lambda s: s.mtr(), ("mt-on", "acq-MTon", "mt-off", "acq-MToff")),
        (
            lambda s: s.mts(),
            ("flip-2_mt-off", "acq-T1w", "flip-1_mt-off", "acq-MToff", "flip-1_mt-on", "acq-MTon"),
        ),
    ],
)
def test_draft_and_shuffled_names(small, raw, out, tmp_path, acquire, renaming):
    acquire(small)
    clean = maps_of(raw, tmp_path / "clean")
    before = sorted(raw.rglob("*"))
    rename(raw, *renaming)
    assert sorted(raw.rglob("*")) != before
    assert maps_of(raw, out) == clean


def test_roles_are_stripped_from_acq_and_the_rest_groups(small, raw):
    for label in ("Test", "Retest"):
        small.tb1afi(entities={"acq": label})
    small.tb1tfl(entities={"acq": "CP"})
    small.rb1cor(("PDw",))
    names = sorted(job.outputs[0].path.rpartition("/")[2] for job in qmrifit.plan(raw).jobs)
    assert names == [
        f"sub-01_acq-{end}.nii.gz" for end in ("CP_TB1map", "PDw_RB1map", "Retest_TB1map", "Test_TB1map")
    ]


@pytest.mark.parametrize("marker", ["acq", "rfphase"])
def test_phase_increments_told_apart_by_name(small, raw, marker):
    small.vfa()
    for label, increment in (("1", 0), ("2", 180)):
        small.ssfp(increments=(increment,), entities={"acq": label})
    if marker == "rfphase":
        rename(raw, "acq-", "rfphase-")
    first, second = qmrifit.plan(raw).jobs
    assert (first.method, second.method, len(second.files)) == ("DESPOT1", "DESPOT2-FM", 6)
    assert second.outputs[0].path == "sub-01/anat/sub-01_T2map.nii.gz"


def test_sidecars_are_inherited_from_every_level(raw, out, tmp_path):
    files = Scanner(raw, session="a", shape=(12, 14, 12)).vfa(entities={"run": "1"}).files
    clean = maps_of(raw, tmp_path / "clean")
    for path in files:
        sidecar_path(path).unlink()
    (raw / "VFA.json").write_text(
        '{"PulseSequenceType": "SPGR", "RepetitionTimeExcitation": 0.5, "FlipAngle": 7}'
    )
    (raw / "flip-1_VFA.json").write_text('{"FlipAngle": 3}')
    (raw / "acq-other_VFA.json").write_text('{"FlipAngle": 50}')
    (raw / "sub-01" / "sub-01_VFA.json").write_text('{"RepetitionTimeExcitation": 0.015}')
    (raw / "sub-01" / "ses-a" / "sub-01_ses-a_flip-2_VFA.json").write_text('{"FlipAngle": 20}')
    assert maps_of(raw, out) == clean


def test_sidecars_of_one_level_that_disagree_are_refused(small, raw, out):
    path = small.vfa(entities={"run": "1"}).files[0]
    edit_sidecar(path, RepetitionTimeExcitation=None)
    (raw / "flip-1_VFA.json").write_text('{"RepetitionTimeExcitation": 0.015}')
    (raw / "run-1_VFA.json").write_text('{"RepetitionTimeExcitation": 0.03}')
    assert "different values of RepetitionTimeExcitation" in refusal(raw, out)


def test_one_sidecar_for_magnitude_and_phase(small, raw, out, tmp_path):
    small.mp2rage()
    clean = maps_of(raw, tmp_path / "clean")
    for path in raw.glob("sub-01/anat/*.json"):
        path.unlink() if "phase" in path.name else path.rename(str(path).replace("_part-mag", ""))
    assert maps_of(raw, out) == clean


def test_each_collection_is_one_job_and_the_rest_is_left_alone(raw):
    for session in "ab":
        scanner = Scanner(raw, session=session, shape=(8, 8, 8))
        for entities in ({"run": "1"}, {"run": "2"}, {"acq": "fast", "run": "1"}):
            image = scanner.vfa(entities=entities).files[0]
        for ending in ("T1map", "T1w", "mod-VFA_defacemask", "flip-1_VFA_defacemask"):
            shutil.copy(image, image.with_name(f"sub-01_ses-{session}_{ending}.nii.gz"))
    plan = qmrifit.plan(raw)
    assert ([len(job.files) for job in plan.jobs], plan.problems) == ([2] * 6, [])


def test_litter_and_awkward_labels_and_paths(tmp_path):
    raw = tmp_path / "données de l'étude"
    image = Scanner(raw, participant="s060", session="ss", shape=(12, 14, 12)).vfa().files[0]
    for litter in (".DS_Store", f"._{image.name}", f"._{sidecar_path(image).name}"):
        (image.parent / litter).write_bytes(b"\0\5")
    shutil.copytree(raw / "sub-s060", raw / "sourcedata" / "sub-s060")
    for label in ("s060", "sub-s060"):
        result = fit(raw, raw / "derivatives" / label, participant_label=label, session_label="ses-ss")
        assert result.written[0].name == "sub-s060_ses-ss_T1map.nii.gz"
        assert not any("validator" in text for text in result.warnings)


def test_datalad_links(small, raw, out):
    files = small.vfa().files + Scanner(raw, participant="02", shape=(8, 8, 8)).vfa().files
    store = raw / ".git" / "annex"
    store.mkdir(parents=True)
    for number, path in enumerate(files):
        path.rename(store / f"MD5E-{number}.nii.gz")
        path.symlink_to(f"../../.git/annex/MD5E-{number}.nii.gz")
    (store / "MD5E-3.nii.gz").unlink()
    fit(raw, out, participant_label="01")
    assert sidecar(out, "T1map")["BasedOn"][0] == "anat/sub-01_flip-1_VFA.nii.gz"
    assert "datalad get sub-02/anat/sub-02_flip-2_VFA.nii.gz" in refusal(raw, out)


def test_near_misses_are_listed_when_nothing_is_recognised(small, raw, out):
    small.vfa()
    rename(raw, "flip-1_VFA", "acq-inv1_T1map", "flip-2_VFA", "echo-1_T2star")
    with pytest.raises(qmrifit.UsageError, match=r"acq-inv1_T1map.*echo-1_T2star.*echo-1_MEGRE"):
        qmrifit.run(raw, out)
    assert not out.exists()


def test_planning_one_participant_reads_no_other(raw, monkeypatch):
    for label in ("01", "02"):
        Scanner(raw, participant=label, shape=(8, 8, 8)).vfa()
    seen = []
    for real in (os.listdir, os.scandir):
        monkeypatch.setattr(os, real.__name__, lambda path, real=real: seen.append(str(path)) or real(path))
    assert len(qmrifit.plan(raw, participant_label="01").jobs) == 1
    assert any("sub-01" in path for path in seen)
    assert not any("sub-02" in path for path in seen)


def test_filter_file_selects_without_changing_names(small, raw, out, tmp_path):
    for run in "12":
        small.vfa(entities={"run": run})
    small.irt1(entities={"run": "2"})
    filters = tmp_path / "filter.json"
    filters.write_text(json.dumps({"vfa": {"suffix": "VFA", "run": 2}, "irt1": {"acquisition": "absent"}}))
    (job,) = qmrifit.plan(raw, bids_filter_file=filters).jobs
    assert job.outputs[0].path.endswith("sub-01_run-2_desc-DESPOT1_T1map.nii.gz")
    filters.write_text('{"vfa": {"colour": 1}}')
    with pytest.raises(qmrifit.UsageError, match="colour"):
        qmrifit.plan(raw, bids_filter_file=filters)


def test_method_selects_with_dependencies_and_keeps_names(raw, out):
    scanner = Scanner(raw, shape=(12, 14, 12), phantom=Phantom(b1_spread=0))
    scanner.vfa(), scanner.tb1afi(), scanner.irt1(), scanner.mtr()
    assert fit(raw, out, method=["despot1"]).fitted == 2
    assert find(out, "T1map").name == "sub-01_desc-DESPOT1_T1map.nii.gz"
    assert find(out, "M0map").name == "sub-01_M0map.nii.gz"
    assert np.any(load(out, "TB1map"))


@pytest.mark.parametrize("label", ["dense", "Dresden"])
def test_a_label_that_only_looks_denoised_keeps_unit1_with_its_inversions(small, raw, label):
    small.mp2rage(("mag",), unit1=True, entities={"acq": label})
    plan = qmrifit.plan(raw, participant_label=np.array(["01"]), nprocs=np.int64(1))
    assert (len(plan.jobs), plan.problems) == (1, [])
