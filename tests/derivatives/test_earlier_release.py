"""What release 0.1.0 (commit dbef951) wrote still opens.

The archive holds two simulated participants of 8 × 8 × 8 voxels, with VFA and TB1AFI and for one MESE, and
that release's derivative of both levels. Its settings were given as -1 and 0, which then meant `auto`.
The only edit is the config's `bids_dir`.
"""

import csv
import json
import tarfile
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from helpers import digest, fit

import qmrifit
from qmrifit.cli import main


@pytest.fixture
def study(tmp_path):
    with tarfile.open(Path(__file__).with_name("written_by_0.1.0.tar.xz")) as archive:
        for member in (member for member in archive if member.isfile()):
            (tmp_path / member.name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / member.name).write_bytes(archive.extractfile(member).read())
    return tmp_path / "study"


@pytest.fixture
def old(study):
    return study / "derivatives" / "qmrifit"


def table(folder):
    with (folder / "group.tsv").open(encoding="utf-8") as file:
        return {row["path"]: row for row in csv.DictReader(file, delimiter="\t")}


def images(folder):
    return {path.relative_to(folder): digest(path) for path in folder.glob("sub-*/*/*.nii.gz")}


def test_the_group_level_gives_its_table_again(study, old):
    before = table(old)
    (old / "group.tsv").unlink()
    result = qmrifit.run(study, old, "group")
    assert (result.problems, result.warnings) == ([], [])
    after = table(old)
    assert after.keys() == before.keys() and len(before) == 12
    assert all(row.items() <= after[path].items() for path, row in before.items())


def test_a_rerun_keeps_every_name_and_leaves_nothing_over(study, old):
    names = {path.relative_to(old) for path in old.glob("sub-*/*/*")}
    t1_map = old / "sub-01/anat/sub-01_T1map.nii.gz"
    before = nib.load(t1_map).get_fdata()
    result = fit(study, old, no_report=False)
    assert not any(
        "left over" in text or "Removed" in text or "no report" in text for text in result.warnings
    )
    assert {path.relative_to(old) for path in old.glob("sub-*/*/*")} == names
    assert np.median(nib.load(t1_map).get_fdata()[before > 0] / before[before > 0]) == pytest.approx(
        1, abs=0.01
    )
    assert (
        json.loads(t1_map.with_name("sub-01_T1map.json").read_text())["EstimationSoftwareVer"]
        == qmrifit.__version__
    )
    assert fit(study, old).skipped == 5
    assert qmrifit.run(study, old, "group").exit_status == 0


def test_its_config_runs_and_its_settings_mean_auto(study, old, tmp_path):
    (config,) = old.glob("logs/*_config.toml")
    assert "smoothing = -1" in config.read_text() and "t1 = 0" in config.read_text()
    assert main([str(study), str(tmp_path / "config"), "participant", "--config", str(config)]) == 0
    fit(study, tmp_path / "auto")
    assert images(tmp_path / "config") == images(tmp_path / "auto")
    assert images(tmp_path / "config").keys() == images(old).keys()
