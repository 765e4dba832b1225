"""Headers are read and written as nibabel does it."""

import nibabel as nib
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from qmrifit.derivatives.nifti_writer import write_image
from qmrifit.engine.threads import Threads
from qmrifit.images.nifti import read_image


@pytest.mark.parametrize("kind", [nib.Nifti1Image, nib.Nifti2Image])
@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize(("qform", "sform"), [(0, 0), (1, 0), (1, 2)])
def test_geometry_and_values_agree_with_nibabel(tmp_path, kind, order, qform, sform):
    random = np.random.default_rng(qform + sform)
    turns = [*Rotation.random(5, rng=random).as_matrix(), np.diag([-1.0, -1, 1])]
    types = ("u1", "i2", "u2", "i4", "f4", "f8")
    for number, (turn, dtype, shape) in enumerate(zip(turns, types, [(4, 5), (4, 5, 6), (4, 5, 6, 2)] * 2)):
        affine = nib.affines.from_matvec(turn * [1.5, 2, 3 * (-1) ** number], random.uniform(-90, 90, 3))
        image = kind(random.uniform(0, 900, shape), None, kind.header_class(endianness=order), dtype=dtype)
        image.set_qform(affine, qform)
        image.set_sform(affine * [1.1, 1, 1, 1], sform)
        nib.save(image, source := tmp_path / f"{number}.nii.gz")
        theirs, ours = nib.load(source), read_image(source)
        assert ours[0].grid.affine == pytest.approx(theirs.affine, abs=1e-6)
        values = np.stack([volume.array() for volume in ours], axis=-1).reshape(shape)
        assert values == pytest.approx(theirs.get_fdata(), rel=1e-6)

        with Threads(1) as threads:
            write_image(copy := tmp_path / f"{number}-copy.nii.gz", ours, threads)
        written = nib.load(copy)
        assert nib.Nifti1Header.diagnose_binaryblock(written.header.binaryblock) == ""
        assert written.affine == pytest.approx(theirs.affine, abs=1e-4)
        assert (written.header["qform_code"], written.header["sform_code"]) == (qform, sform)
        assert np.array_equal(written.get_fdata(), values)
