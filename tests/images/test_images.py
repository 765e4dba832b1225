"""Images as they are really stored."""

import gzip
import json

import nibabel as nib
import numpy as np
import pytest
from helpers import edit_image, edit_sidecar, error, find, fit, load, refusal, sidecar, sidecar_path
from nibabel.orientations import axcodes2ornt

from qmrifit.engine import status
from qmrifit.simulate import Scanner


def stored_as(dtype, kind=nib.Nifti1Image, order="<", shape=None):
    def store(data, affine):
        image = kind(data.reshape(shape or data.shape), affine, kind.header_class(endianness=order))
        image.set_data_dtype(dtype)
        return image

    return store


def qform_only(data, affine):
    image = nib.Nifti1Image(data, None)
    image.set_qform(affine, 1)
    return image


FORMS = {
    "NIfTI-2": stored_as("f4", nib.Nifti2Image),
    "big-endian": stored_as(">f4", order=">"),
    "big-endian integers": stored_as(">i2", order=">"),
    "float64": stored_as("f8"),
    "slope and intercept": stored_as("i2"),
    "uint8": stored_as("u1"),
    "uint32": stored_as("u4"),
    "trailing axis": stored_as("f4", shape=(12, 14, 12, 1)),
    "complex": lambda data, affine: nib.Nifti1Image((data * np.exp(2j)).astype("c8"), affine),
    "qform only": qform_only,
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("extension", [".nii", ".nii.gz"])
def test_storage_forms(small, raw, out, form, extension):
    scan = small.vfa()
    for path in scan.files:
        data = np.asarray(nib.load(path).dataobj).copy()
        path.unlink()
        nib.save(FORMS[form](data, scan.grid.affine), path := str(path).replace(".nii.gz", extension))
    fit(raw, out)
    assert error(load(out, "T1map"), scan.tissue.t1, scan.tissue.label > 0) < (2 if form == "uint8" else 0.02)
    written, given = nib.load(find(out, "T1map")), nib.load(path)
    assert (written.get_data_dtype(), written.dataobj.slope, written.shape) == (np.float32, 1, (12, 14, 12))
    assert written.affine == pytest.approx(given.affine, abs=1e-4)
    assert all(written.header[code] == given.header[code] for code in ("qform_code", "sform_code"))


@pytest.mark.parametrize("cut", [np.s_[:, :, 6], np.s_[:, :, 6:7], np.s_[6:7], np.s_[6:7, 7:8, 6:7]])
def test_slices_and_single_voxels(small, raw, out, cut):
    scan = small.vfa()
    for path in scan.files:
        edit_image(path, lambda image: image[cut])
    fit(raw, out)
    assert load(out, "T1map") == pytest.approx(scan.tissue.t1[cut] * (scan.tissue.label[cut] > 0), rel=1e-4)


def test_one_4d_file(small, raw, out):
    scan = small.vfa((20, 3, 10))
    stack = nib.concat_images(scan.files)
    fields = json.loads(sidecar_path(scan.files[0]).read_text())
    for path in list(scan.files[0].parent.iterdir()):
        path.unlink()
    nib.save(stack, path := path.with_name("sub-01_VFA.nii.gz"))
    edit_sidecar(path, **fields)
    assert "4-D" in refusal(raw, out)
    edit_sidecar(path, FlipAngle=[20, 3])
    assert "has 3 volume(s), but its sidecar describes 2" in refusal(raw, out)
    edit_sidecar(path, FlipAngle=[20, 3, 10])
    fit(raw, out)
    assert error(load(out, "T1map"), scan.tissue.t1, scan.tissue.label > 0) < 0.01
    assert sidecar(out, "T1map")["BasedOn"] == ["anat/sub-01_VFA.nii.gz"]
    assert sidecar(out, "T1map")["FlipAngle"] == [20, 3, 10]


@pytest.mark.parametrize("value", [np.nan, np.inf, 0, -500])
@pytest.mark.parametrize(
    ("source", "suffix"), [("vfa", "T1map"), ("megre", "T2starmap"), ("mpm", "R1map"), ("mtr", "MTRmap")]
)
def test_a_bad_voxel_gets_a_status_and_spares_its_neighbours(small, raw, out, source, suffix, value):
    path = getattr(small, source)().files[1]
    fit(raw, out)
    expected = load(out, suffix)
    spot = np.zeros(expected.shape, bool)
    spot[4, 6, 7] = True
    assert expected[spot] > 0
    edit_image(path, lambda image: np.where(spot, np.float32(value), image))
    fit(raw, out)
    assert np.array_equal(load(out, suffix), expected * ~spot)
    assert load(out, "dseg")[spot] == status.NO_SIGNAL


def test_members_in_other_orientations_and_on_other_grids(small, raw, out):
    scan = small.vfa((3, 10, 20))
    nib.save(nib.load(scan.files[1]).as_reoriented(axcodes2ornt("PSL")), scan.files[1])
    image = nib.load(scan.files[2]).slicer[1:, :, 2:]
    nib.save(
        nib.Nifti1Image(np.asarray(image.dataobj).copy(), image.affine + np.diag([1e-6, 0, 0, 0])),
        scan.files[2],
    )
    fit(raw, out)
    covered = (scan.tissue.label > 0) & (np.arange(12) >= 2) & (np.arange(12) >= 1)[:, None, None]
    assert error(load(out, "T1map"), scan.tissue.t1, covered, 100) < 0.01
    assert not load(out, "T1map")[~covered].any()
    assert sum("resampled" in text for text in sidecar(out, "T1map")["Corrections"]) == 2


PHASES = {
    "rad": lambda phase: phase,
    "mrad": lambda phase: 1000 * phase,
    "signed": lambda phase: (2 * np.round(phase * 2048 / np.pi)).clip(max=4094).astype("i2"),
    "unsigned": lambda phase: (np.round(phase * 2048 / np.pi) + 2048).clip(max=4095).astype("u2"),
}


@pytest.mark.parametrize("scale", PHASES)
def test_phase_scales(raw, out, scale):
    scan = Scanner(raw, shape=(20, 24, 20), snr=1000).megre(phase=True)
    for path in raw.glob("sub-01/anat/*phase*.nii.gz"):
        edit_image(path, PHASES[scale])
        edit_sidecar(path, Units="arbitrary")
    fit(raw, out)
    assert np.abs(load(out, "fieldmap") - scan.tissue.off_resonance)[scan.tissue.label > 0].max() < 0.2


def test_a_narrow_phase_range_is_not_stretched(small, raw, out):
    scan = small.phasediff()
    assert any("fits several scales" in text for text in fit(raw, out).warnings)
    assert np.abs(load(out, "fieldmap") - scan.tissue.off_resonance)[scan.tissue.label > 0].max() < 0.2
    assert fit(raw, out, set=["phasediff.Units=siemens"]).warnings == []


def test_an_unknown_phase_scale_costs_only_the_field_map(small, raw, out):
    small.megre(phase=True)
    for path in raw.glob("sub-01/anat/*phase*.nii.gz"):
        edit_image(path, lambda phase: phase * 9000)
    assert "no known scale" in refusal(raw, out)
    assert load(out, "T2starmap").any()


@pytest.mark.parametrize("form", ["0 to 4095", "half", "denoised"])
def test_unit1_forms(small, raw, out, form):
    scan = small.mp2rage(("mag",), unit1=True)
    uniform = find(raw, "UNIT1")
    sidecar_path(uniform).unlink(missing_ok=True)
    if form == "half":
        edit_image(uniform, lambda image: (image / 4095 - 0.5).astype("f4"))
    if form == "denoised":
        uniform.rename(uniform.with_name("sub-01_rec-denoised_UNIT1.nii.gz"))
    assert any("denoised" in text for text in fit(raw, out).warnings) == (form == "denoised")
    assert error(load(out, "T1map"), scan.tissue.t1, scan.tissue.label == 4) < 0.1


def test_unit1_alone(small, raw, out):
    scan = small.mp2rage(("mag",), unit1=True)
    for path in raw.glob("sub-01/anat/*MP2RAGE*"):
        path.unlink()
    edit_sidecar(find(raw, "UNIT1"), InversionTime=None)
    assert "needs the timing" in refusal(raw, out)
    pairs = {"InversionTime": [0.8, 2.7], "FlipAngle": [4, 5], "NumberShots": [35, 72]}
    fit(
        raw,
        out,
        set={"MP2RAGE": pairs | {"RepetitionTimeExcitation": 0.0067, "RepetitionTimePreparation": 6}},
    )
    assert error(load(out, "T1map"), scan.tissue.t1, scan.tissue.label == 4) < 0.1
    edit_image(find(raw, "UNIT1"), lambda image: image / 4)
    assert "unit1_range" in refusal(
        raw,
        out,
        set={"MP2RAGE": pairs | {"RepetitionTimeExcitation": 0.0067, "RepetitionTimePreparation": 6}},
    )


@pytest.mark.parametrize("source", ["mp2rage", "tb1srge"])
def test_magnitudes_alone_are_refused(small, raw, out, source):
    getattr(small, source)(parts=("mag",))
    assert "lose the sign" in refusal(raw, out)


def with_dimensions(content, *sizes):
    header = bytearray(gzip.decompress(content))
    header[42:48] = np.array(sizes, "<i2").tobytes()
    return gzip.compress(bytes(header))


DAMAGE = {
    "empty": lambda content: b"",
    "truncated": lambda content: content[: len(content) // 2],
    "corrupt": lambda content: content[:-300] + bytes(50) + content[-250:],
    "wrong checksum": lambda content: content[:-8] + bytes(4) + content[-4:],
    "not an image": lambda content: gzip.compress(b"hello" * 200),
    "short": lambda content: gzip.compress(gzip.decompress(content)[:-100]),
    "claims too much": lambda content: with_dimensions(content, 1500, 1500, 1500),
    "over the limit": lambda content: with_dimensions(content, 32000, 32000, 32000),
    "negative size": lambda content: with_dimensions(content, 12, -14, 12),
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_image_fails_its_collection_alone(small, raw, out, damage):
    path = small.vfa().files[1]
    small.mtr()
    path.write_bytes(DAMAGE[damage](path.read_bytes()))
    assert refusal(raw, out).startswith("sub-01/anat/sub-01_flip-2_VFA.nii.gz: ")
    assert load(out, "MTRmap").any()
    assert not any(out.rglob("*T1map*"))


@pytest.mark.parametrize("source", ["mp2rage", "irt1"])
def test_files_of_complex_numbers_keep_their_sign(small, raw, out, source):
    times = {"inversion_times": (0.1, 0.9, 2.5)} if source == "irt1" else {}
    scan = getattr(small, source)(parts=("real", "imag"), **times)
    for real in raw.glob("sub-01/anat/*part-real*.nii.gz"):
        imaginary = real.with_name(real.name.replace("real", "imag"))
        edit_image(real, lambda image, path=imaginary: (image + 1j * nib.load(path).get_fdata()).astype("c8"))
        imaginary.unlink()
        for path in (real, sidecar_path(real)):
            path.rename(str(path).replace("_part-real", ""))
    fit(raw, out)
    assert error(load(out, "T1map"), scan.tissue.t1, scan.tissue.label == 4) < 0.1


def test_bad_voxels_of_a_resampled_member_leave_their_neighbours_alone(raw, out):
    flips, inside = np.radians([3, 20]), np.zeros((12, 12, 12), bool)
    inside[3:9, 3:9, 3:9] = True
    decay = np.exp(-0.015)
    files = Scanner(raw, shape=inside.shape).vfa().files
    for path, flip, shift in zip(files, flips, (0, 0.4)):
        image = 1000 * inside * np.sin(flip) * (1 - decay) / (1 - decay * np.cos(flip))
        if shift:
            image[5, 4:7, 5] = 0, -500, np.nan
        nib.save(nib.Nifti1Image(image, nib.affines.from_matvec(np.eye(3), [shift, 0, 0])), path)
    fit(raw, out)
    assert load(out, "T1map")[inside] == pytest.approx(1, abs=1e-3)
