"""The steps of docs/development.md, followed in a copy of the package."""

import json
import os
import re
import shutil
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from helpers import command, load

ROOT = Path(__file__).parents[1]
DELAYS = (0.1, 0.3, 0.6, 1.2, 2.5, 5.0)


def recovered(t1, delay, steps=20000):
    """The Bloch equation in small steps, from saturation."""
    mz = np.zeros_like(t1)
    for _ in range(steps):
        mz += (1 - mz) * delay / steps / t1
    return mz


def test_one_module_and_one_registry_line_make_a_method(raw, out, tmp_path):
    package = shutil.copytree(ROOT / "qmrifit", tmp_path / "copy" / "qmrifit")
    (module,) = re.findall(r"```py\n(.*?)```", (ROOT / "docs" / "development.md").read_text(), re.DOTALL)
    (package / "methods" / "t1" / "saturation.py").write_text(module)
    registry = package / "methods" / "registry.py"
    added = "from qmrifit.methods.t1 import saturation\nSTAGES = (\n    saturation.STAGE,"
    registry.write_text(registry.read_text().replace("STAGES = (", added, 1))

    random, folder = np.random.default_rng(0), raw / "sub-01" / "anat"
    folder.mkdir(parents=True)
    (raw / "dataset_description.json").write_text('{"Name": "Saturation", "BIDSVersion": "1.10.0"}')
    t1 = random.uniform(0.3, 2.5, (10, 10, 10))
    for number, delay in enumerate(DELAYS, 1):
        image = 1000 * recovered(t1, delay) + random.normal(0, 2, t1.shape)
        nib.save(nib.Nifti1Image(image, np.eye(4)), folder / f"sub-01_inv-{number}_SRT1.nii.gz")
        (folder / f"sub-01_inv-{number}_SRT1.json").write_text(json.dumps({"InversionTime": delay}))

    environment = os.environ | {"PYTHONPATH": str(package.parent)}
    done = command(raw, out, "participant", "--uncertainty", env=environment, cwd=package.parent)
    assert (done.returncode, "in every run" in done.stderr) == (0, False), done.stderr
    assert load(out, "T1map") == pytest.approx(t1, rel=0.04)
    assert 0.92 < np.mean(np.abs(load(out, "T1map") - t1) < 1.96 * load(out, "desc-stderr_T1map")) < 0.98
    assert "Saturation-recovery" in (out / "sub-01.html").read_text()
