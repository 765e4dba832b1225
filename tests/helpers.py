"""Steps that many tests share."""

import hashlib
import json
import subprocess
import sys
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from scipy.ndimage import binary_erosion

import qmrifit

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"
needs_data = pytest.mark.skipif(not DATA.is_dir(), reason=f"the public test data are not in {DATA}")


def fit(raw, out, **options):
    """Run the participant level, without the report unless asked, and require success."""
    result = qmrifit.run(raw, out, **{"no_report": True} | options)
    assert [problem.message for problem in result.problems] == []
    return result


def refusal(raw, out, **options):
    """The messages of a run in which a collection must fail."""
    result = qmrifit.run(raw, out, **{"no_report": True} | options)
    assert result.exit_status == 1
    messages = "\n".join(problem.message for problem in result.problems)
    assert "internal error" not in messages
    return messages


def command(*arguments, **keywords):
    words = [sys.executable, "-m", "qmrifit", *map(str, arguments)]
    return subprocess.run(words, capture_output=True, text=True, **keywords)


def find(folder, ending):
    """The one image whose name ends so; `T1map` does not match `desc-stderr_T1map`."""
    paths = sorted(Path(folder).glob(f"sub-*/**/*_{ending}.nii*"))
    plain = [path for path in paths if "desc-" not in path.name]
    (path,) = plain or paths
    return path


def load(folder, ending):
    return np.asarray(nib.load(find(folder, ending)).dataobj)


def digest(path):
    """Stands for a file's bytes, so that a failed comparison can be read."""
    return hashlib.sha256(path.read_bytes()).hexdigest()[:16]


def sidecar_path(image):
    return image.with_name(image.name.partition(".")[0] + ".json")


def sidecar(folder, ending):
    return json.loads(sidecar_path(find(folder, ending)).read_text())


def edit_sidecar(image, **fields):
    """Set fields in an image's sidecar; None removes one."""
    path = sidecar_path(image)
    content = (json.loads(path.read_text()) if path.exists() else {}) | fields
    path.write_text(json.dumps({key: value for key, value in content.items() if value is not None}))


def edit_image(path, change):
    image = nib.load(path)
    nib.save(nib.Nifti1Image(change(np.asarray(image.dataobj).copy()), image.affine), path)


def interior(tissue, depth=3):
    return binary_erosion(tissue.label > 0, iterations=depth)


def error(estimate, truth, where, percentile=99):
    """The relative error, in percent, that this share of the voxels stays below."""
    assert where.any()
    return np.percentile(100 * np.abs(estimate[where] / truth[where] - 1), percentile)
