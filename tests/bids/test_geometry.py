"""A NIfTI header's units and orientation are not taken on trust."""

import nibabel as nib
import numpy as np
import pytest
from helpers import find, fit, load, refusal, sidecar


def restate(path, unit, per_mm):
    image = nib.load(path)
    saved = nib.Nifti1Image(np.asarray(image.dataobj), np.diag([per_mm] * 3 + [1]) @ image.affine)
    saved.header.set_xyzt_units(unit)
    nib.save(saved, path)


def drop_orientation(path):
    image = nib.load(path)
    nib.save(nib.Nifti1Image(np.asarray(image.dataobj), None), path)


@pytest.mark.parametrize(("unit", "per_mm"), [("micron", 1000), ("meter", 0.001), ("meter", 1)])
def test_lengths_are_read_in_their_unit(scanner, raw, out, tmp_path, unit, per_mm):
    scanner.vfa()
    field = scanner.tb1afi(coarse=True).files
    fit(raw, tmp_path / "clean")
    for path in field:
        restate(path, unit, per_mm)
    fit(raw, out)
    for suffix in ("TB1map", "T1map"):
        assert np.allclose(load(out, suffix), load(tmp_path / "clean", suffix), rtol=1e-3)
    assert nib.load(find(out, "TB1map")).header.get_xyzt_units()[0] == ("mm" if per_mm == 1 else unit)
    assert ("read as millimetres" in " ".join(sidecar(out, "TB1map")["Assumptions"])) == (per_mm == 1)


@pytest.mark.parametrize("member", [0, 1])
def test_an_image_without_orientation_shares_the_voxel_grid(scanner, raw, out, tmp_path, member):
    scan = scanner.vfa()
    fit(raw, tmp_path / "clean")
    drop_orientation(scan.files[member])
    assert any(f"{scan.files[member].name} has no orientation" in text for text in fit(raw, out).warnings)
    assert find(out, "T1map").read_bytes() == find(tmp_path / "clean", "T1map").read_bytes()


def test_an_image_of_another_size_without_orientation_is_refused(small, raw, out):
    small.vfa()
    drop_orientation(small.tb1map(coarse=True).files[0])
    assert "TB1map.nii.gz: has no orientation" in refusal(raw, out)
