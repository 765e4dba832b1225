"""QSM against the analytic fields of spheres, and on a real scan."""

import json
from functools import cache

import nibabel as nib
import numpy as np
import pytest
from helpers import DATA, digest, edit_image, find, fit, load, needs_data, refusal, sidecar

import qmrifit
from qmrifit.engine.threads import Threads
from qmrifit.methods.susceptibility.fourier import FourierBox
from qmrifit.methods.susceptibility.inversion import dipole_kernel
from qmrifit.methods.susceptibility.pipeline import Parameters, invert_total_field
from qmrifit.methods.susceptibility.wraps import mend_wraps
from qmrifit.simulate.susceptibility import (
    HERTZ_PER_PPM_AND_TESLA,
    Sphere,
    dipole_field,
    gradient_echoes,
    tilted_affine,
    voxel_centres,
    write_echoes,
    write_image,
)

TIMES = (0.004, 0.009, 0.014, 0.019)
SIEMENS = {"MagneticFieldStrength": 3, "Manufacturer": "Siemens"}
SINUS = Sphere((0, 8, -48), 10, 9.4)


class Ball:
    """A ball of tissue with spheres in it, and a pocket of air below."""

    def __init__(self, shape, sides, degrees, radius, spheres):
        self.affine, self.spheres = tilted_affine(shape, sides, degrees), spheres
        self.points = voxel_centres(shape, self.affine)
        self.brain = np.linalg.norm(self.points, axis=-1) <= radius
        self.truth = sum(sphere.ppm * (sphere.distance(self.points) <= sphere.radius) for sphere in spheres)
        ppm = sum(sphere.field(self.points) for sphere in (*spheres, SINUS))
        self.hertz = 3 * HERTZ_PER_PPM_AND_TESLA * ppm + 1.5 * self.points[..., 0] + 20

    def echoes(self, times=TIMES, seed=0, level=100):
        return gradient_echoes(level * self.brain, 20 + 150 * self.truth.clip(0), self.hertz, times, 1, seed)

    def write(self, folder, echoes=None, fields=SIEMENS, **keywords):
        echoes = self.echoes() if echoes is None else echoes
        write_echoes(folder / "raw", echoes, TIMES, self.affine, fields, **keywords)
        return folder / "raw", folder / "out"

    def write_mask(self, folder):
        path = folder / "masks/sub-01/anat/sub-01_desc-brain_mask.nii.gz"
        write_image(path, self.brain.astype(np.uint8), self.affine)
        return [folder / "masks"]

    def ratios(self, chi):
        """Of each sphere's core, measured to true, both referred to the map's mask."""
        truth = self.truth - self.truth[chi != 0].mean()
        cores = [sphere.distance(self.points) <= sphere.radius - 2 for sphere in self.spheres]
        return np.array([chi[core].mean() / truth[core].mean() for core in cores])


@cache
def small():
    """Voxels this coarse make a staircase of the sphere, so its field is computed from them."""
    ball = Ball((36, 36, 36), (2, 2, 2), 0, 32, [Sphere((0, 0, 0), 7, 0.2)])
    texture = 0.02 * np.random.default_rng(0).standard_normal(ball.truth.shape)
    local = dipole_field(np.pad((ball.truth + texture)[1:], ((1, 0), (0, 0), (0, 0))), (2, 2, 2))
    ball.hertz += 3 * HERTZ_PER_PPM_AND_TESLA * (local - ball.spheres[0].field(ball.points))
    return ball


def assert_reads_true(chi):
    assert small().ratios(chi) == pytest.approx(1, abs=0.1)


def warnings_of(result):
    return " ".join(result.warnings)


@pytest.mark.parametrize(("degrees", "expected"), [(0, 0.09571), (30, 0.09546)])
def test_reference_values(degrees, expected):
    """The expected values are from another implementation of V-SHARP and TV."""
    direction = np.array([0, np.sin(np.radians(degrees)), np.cos(np.radians(degrees))])
    offsets = np.moveaxis(np.indices((64, 64, 64)), 0, -1) - 32.0
    distance, threads = np.linalg.norm(offsets, axis=-1), Threads(1)
    box = FourierBox((128, 128, 128), np.ones(3), threads)
    field = box.filtered(box.forward(box.pad(0.1 * (distance <= 6))), dipole_kernel(box, direction))[
        :64, :64, :64
    ]
    if degrees == 0:
        assert [field[32, 32, 44], field[44, 32, 32]] == pytest.approx([0.008275, -0.004137], abs=1e-6)
    away = offsets + np.array([0, 0, 45])
    far = np.linalg.norm(away, axis=-1)
    field = field + 9.4 / 3 * (10 / far) ** 3 * (3 * (away @ direction / far) ** 2 - 1)
    result = invert_total_field(
        field, distance <= 26, np.ones(3), direction, Parameters(1, 1, 12, 2e-4), threads
    )
    assert result.mask.sum() == 66683
    assert result.ppm[distance <= 4].mean() == pytest.approx(expected, rel=0.002)


@pytest.mark.parametrize(
    ("shape", "sides", "degrees"), [((68, 68, 68), (1, 1, 1), 0), ((68, 68, 46), (1, 1, 1.5), 25)]
)
def test_spheres_read_within_ten_percent(tmp_path, shape, sides, degrees):
    spheres = [Sphere((-12, 0, 3), 6, 0.2), Sphere((10, 9, -3), 6, 0.1), Sphere((5, -12, 5), 6, -0.1)]
    ball = Ball(shape, sides, degrees, 32, spheres)
    raw, out = ball.write(tmp_path)
    result = fit(raw, out, derivatives=ball.write_mask(tmp_path), method=["QSM"])
    chi, mask = load(out, "Chimap"), load(out, "desc-QSM_mask") > 0
    assert ball.ratios(chi) == pytest.approx(1, abs=0.1)
    assert result.warnings == []
    assert abs(chi[mask].mean()) < 1e-6 and not chi[~mask].any() and not mask[~ball.brain].any()
    assert np.array_equal(load(out, "desc-QSMstatus_dseg"), mask)
    fields = sidecar(out, "Chimap")
    assert fields["Units"] == "ppm" and "desc-QSM_mask" in fields["SusceptibilityReference"]


def test_any_order_of_the_axes_gives_the_same_map():
    ball = Ball((40, 36, 28), (1.2, 1.3, 1.7), 25, 20, [Sphere((3, 0, 0), 6, 0.2)])
    echoes = ball.echoes()
    plain = qmrifit.fit.qsm(echoes, TIMES, 3, ball.affine, mask=ball.brain)["Chimap"]
    affine = ball.affine[:, [2, 0, 1, 3]]
    turned = qmrifit.fit.qsm(
        echoes.transpose(2, 0, 1, 3), TIMES, 3, affine, mask=ball.brain.transpose(2, 0, 1)
    )
    assert np.abs(turned["Chimap"].transpose(1, 2, 0) - plain).max() < 0.002


def test_without_a_brain_mask_the_plan_says_how_to_get_one(tmp_path):
    raw, out = small().write(tmp_path)
    plain = fit(raw, out)
    assert all(word in warnings_of(plain) for word in ("--brain", "--derivatives", "--method QSM"))
    assert not list(out.rglob("*Chimap*"))
    assert "no brain mask" in warnings_of(fit(raw, out, method=["QSM"]))
    assert_reads_true(load(out, "Chimap"))
    assert not load(out, "desc-QSM_mask")[~small().brain].any()

    # A later run that does not ask for the map keeps it, until its images change.
    fit(raw, out)
    assert find(out, "Chimap").exists()
    small().write(tmp_path, small().echoes(seed=1))
    assert "Removed sub-01_Chimap" in warnings_of(fit(raw, out))


def test_the_mask_of_the_brain_option_is_planned(tmp_path):
    pytest.importorskip("nilearn")
    raw, _ = small().write(tmp_path)
    assert "Add a T1w" in json.dumps(qmrifit.plan(raw, brain=True).as_dict()["warnings"])
    write_image(
        raw / "sub-01/anat/sub-01_T1w.nii.gz", np.ones((90, 110, 90), np.uint8), np.diag([2, 2, 2, 1])
    )
    (job,) = [job for job in qmrifit.plan(raw, brain=True).as_dict()["jobs"] if job["method"] == "QSM"]
    assert job["needs"]["brain:mask"].endswith("_desc-brain_mask.nii.gz")


def test_a_supplied_mask_adds_the_map_to_the_others_for_any_number_of_threads(tmp_path):
    ball = Ball((60, 60, 60), (1, 1, 1), 0, 28, [Sphere((0, 0, 0), 6, 0.2)])
    raw, out = ball.write(tmp_path)
    masks = ball.write_mask(tmp_path)
    fit(raw, out, derivatives=masks, nprocs=1)
    fit(raw, tmp_path / "again", derivatives=masks, nprocs=3, method=["QSM"])
    assert find(out, "R2starmap").exists()
    assert digest(find(out, "Chimap")) == digest(find(tmp_path / "again", "Chimap"))


@pytest.mark.filterwarnings("ignore:Susceptibility falls")
def test_voxels_of_random_phase_leave_the_mask_unless_tissue_encloses_them():
    ball, echoes = small(), small().echoes()
    rim, core = ball.points[..., 0] > 24, Sphere((-15, 0, 0), 3, 0).distance(ball.points) < 3
    echoes[rim | core] = ball.echoes(level=0)[rim | core]
    status = qmrifit.fit.qsm(echoes, TIMES, 3, ball.affine, mask=ball.brain)["status"]
    assert not status[rim].any() and status[core].all()


def test_a_region_that_is_a_turn_off_is_mended_and_a_true_tear_is_not():
    x, y, z = np.indices((24, 24, 24)) - 11.5
    mask, vein = np.ones(x.shape, bool), (np.hypot(x, y) < 3) & (np.abs(z) < 8)
    true = (0.4 * x + 2.5 * vein).astype(np.float32)
    assert mend_wraps(true - np.float32(2 * np.pi) * vein, mask, Threads(1)) == pytest.approx(true, abs=1e-5)
    vortex = np.arctan2(y, x).astype(np.float32)
    assert np.array_equal(mend_wraps(vortex, mask, Threads(1)), vortex)


def test_the_sign_follows_the_vendor_and_a_wrong_one_is_noticed(tmp_path):
    raw, out = small().write(
        tmp_path, small().echoes().conj(), SIEMENS | {"Manufacturer": "GE MEDICAL SYSTEMS"}
    )
    assert "R2* rises" not in warnings_of(fit(raw, out, method=["QSM"]))
    assert_reads_true(load(out, "Chimap"))
    wrong = fit(raw, out, method=["QSM"], option={"QSM": {"sign": 1}})
    assert "falls where R2* rises" in warnings_of(wrong) and "QSM.sign=-1" in warnings_of(wrong)
    assert_reads_true(-load(out, "Chimap"))


def test_the_exact_frequency_is_preferred(tmp_path):
    raw, out = small().write(tmp_path, fields=SIEMENS | {"ImagingFrequency": 123.25})
    fit(raw, out, method=["QSM"], derivatives=small().write_mask(tmp_path))
    nominal = qmrifit.fit.qsm(small().echoes(), TIMES, 3, small().affine, mask=small().brain)["Chimap"]
    assert small().ratios(load(out, "Chimap")) / small().ratios(nominal) == pytest.approx(1.036, abs=0.005)


def test_bipolar_echoes_are_all_used(tmp_path):
    offset = np.exp(1j * (0.6 + 0.02 * small().points[..., :1]) * (np.arange(4) % 2))
    raw, out = small().write(tmp_path, (small().echoes() * offset).astype(np.complex64))
    assert "not linear" not in warnings_of(fit(raw, out, method=["QSM"]))
    assert_reads_true(load(out, "Chimap"))
    assert "bipolar" in " ".join(sidecar(out, "Chimap")["Assumptions"])


@pytest.mark.parametrize(
    ("scans", "parts"),
    [
        (
            {
                "echo-{echo}_flip-1_mt-off_part-{part}_MPM": {"FlipAngle": 6, "MTState": False},
                "echo-{echo}_flip-2_mt-off_part-{part}_MPM": {"FlipAngle": 21, "MTState": False},
                "echo-{echo}_flip-1_mt-on_part-{part}_MPM": {"FlipAngle": 6, "MTState": True},
            },
            ("mag", "phase"),
        ),
        (
            {
                "echo-{echo}_flip-1_part-{part}_VFA": {"FlipAngle": 4, "PulseSequenceType": "SPGR"},
                "echo-{echo}_flip-2_part-{part}_VFA": {"FlipAngle": 20, "PulseSequenceType": "SPGR"},
            },
            ("real", "imag"),
        ),
        ({"echo-{echo}_inv-2_part-{part}_MP2RAGE": {"InversionTime": 2.5}}, ("mag", "phase")),
    ],
    ids=["MPM", "VFA", "MP2RAGE"],
)
def test_other_multi_echo_collections(tmp_path, scans, parts):
    for seed, (name, fields) in enumerate(scans.items()):
        # Each scan has its own phase offset, and the field drifts between them.
        echoes = small().echoes(seed=seed) * np.exp(1j * seed * (1 + 60 * np.array(TIMES))).astype(
            np.complex64
        )
        raw, out = small().write(tmp_path, echoes, SIEMENS | fields, name=name, parts=parts)
    fit(raw, out, method=["QSM"])
    assert_reads_true(load(out, "Chimap"))
    assert len(sidecar(out, "Chimap")["BasedOn"]) == 2 * len(TIMES) * len(scans)


@pytest.mark.parametrize(
    ("fields", "name", "named"),
    [
        ({"Manufacturer": "Siemens"}, "", "--set MEGRE.MagneticFieldStrength"),
        (SIEMENS | {"MagneticFieldStrength": 30000}, "", "not in tesla"),
        (SIEMENS | {"ImageType": ["ORIGINAL", "PRIMARY", "P", "SWI"]}, "", "filtered SWI phase"),
        (SIEMENS, "coil-03_", "uncombined coils"),
    ],
)
def test_unsuited_scans_fail_only_when_asked_for(tmp_path, fields, name, named):
    raw, out = small().write(tmp_path, fields=fields, name=name + "echo-{echo}_part-{part}_MEGRE")
    assert named in refusal(raw, out, method=["QSM"])
    plan = qmrifit.plan(raw, derivatives=small().write_mask(tmp_path))
    assert plan.exit_status == 0 and named in json.dumps(plan.as_dict()["warnings"])


def test_a_single_slice_fails_only_when_asked_for(tmp_path):
    raw, out = small().write(tmp_path, small().echoes()[:, :, 17:18])
    masks = small().write_mask(tmp_path)
    edit_image(find(masks[0], "mask"), np.ones_like)
    assert "needs a volume" in warnings_of(fit(raw, out, derivatives=masks, no_report=False))
    assert find(out, "R2starmap").exists() and not list(out.rglob("*Chimap*"))
    assert "needs a volume" in refusal(raw, out, method=["QSM"])


def test_thick_two_dimensional_slices_are_warned_of(tmp_path):
    ball = Ball((32, 32, 12), (1.5, 1.5, 4), 0, 20, [Sphere((0, 0, 0), 6, 0.2)])
    raw, out = ball.write(tmp_path, fields=SIEMENS | {"MRAcquisitionType": "2D", "SliceThickness": 4})
    assert "2-D slices, 4 mm thick" in warnings_of(fit(raw, out, method=["QSM"]))


def homodyne(echoes):
    """The high-pass filter of SWI."""
    from scipy.ndimage import gaussian_filter

    return echoes * np.exp(-1j * np.angle(gaussian_filter(echoes, (2, 2, 0, 0))))


def test_phase_that_is_not_linear_is_warned_of_for_both_maps(tmp_path):
    raw, out = small().write(tmp_path, small().echoes() * np.exp(1j * np.array([0, 0, 0, 1], np.float32)))
    fit(raw, out, derivatives=small().write_mask(tmp_path))
    for name in ("Chimap", "fieldmap"):
        assert "not linear in the echo time" in " ".join(sidecar(out, name)["Warnings"])


def test_arguments_are_checked():
    echoes, affine = small().echoes(), small().affine
    for arguments, named in (
        ((np.abs(echoes), TIMES, 3, affine), "complex"),
        ((echoes, TIMES, 3000, affine), "tesla"),
        ((echoes, TIMES, 3, np.zeros((4, 4))), "affine"),
        ((echoes, TIMES[:3], 3, affine), "echo_times"),
        ((small().echoes(level=0), TIMES, 3, affine), "no solid region"),
    ):
        with pytest.raises(ValueError, match=named):
            qmrifit.fit.qsm(*arguments)


@needs_data
def test_real_veins_are_paramagnetic_and_spoilt_phase_is_noticed(tmp_path):
    raw, out = DATA / "scans" / "megre", tmp_path / "out"
    result = fit(raw, out, method=["QSM", "MEGRE"], set={"MEGRE": {"MagneticFieldStrength": 7}})
    assert not any(text in warnings_of(result) for text in ("R2* rises", "high-pass", "not linear"))
    chi, rate = load(out, "Chimap"), load(out, "R2starmap")
    assert np.median(rate[chi > 0.1]) > 1.5 * np.median(rate[chi != 0])

    sizes, angles = (
        np.stack([nib.load(path).get_fdata() for path in sorted(raw.rglob(f"*{part}*.nii.gz"))], axis=-1)
        for part in ("part-mag", "part-phase")
    )
    echoes, affine = sizes * np.exp(1j * angles), nib.load(find(out, "Chimap")).affine
    for spoilt, named in ((echoes.conj(), "R2* rises"), (homodyne(echoes), "high-pass")):
        with pytest.warns(UserWarning) as caught:
            qmrifit.fit.qsm(spoilt, [0.004, 0.008, 0.012], 7, affine)
        assert any(named in str(warning.message) for warning in caught)


def test_filtered_phase_is_noticed_without_a_sidecar():
    with pytest.warns(UserWarning) as caught:
        qmrifit.fit.qsm(homodyne(small().echoes()), TIMES, 3, small().affine, mask=small().brain)
    assert any("high-pass" in str(warning.message) for warning in caught)


@pytest.mark.parametrize("copied", [False, True])
def test_a_blank_or_copied_phase_is_refused(copied):
    echoes = small().echoes()
    echoes = np.abs(echoes) * np.exp(1j * copied * np.angle(echoes[..., :1]))
    with pytest.raises(ValueError, match="same field in every voxel"):
        qmrifit.fit.qsm(echoes, TIMES, 3, small().affine, mask=small().brain)


def test_the_phantom_of_qsm_forward(tmp_path):
    forward = pytest.importorskip("qsm_forward")
    chi = forward.generate_susceptibility_phantom([48] * 3, 0, 0.005, [4] * 4, [0.05, 0.1, 0.2, 0.5])
    tissue = forward.TissueParams(chi=chi)
    forward.generate_bids(
        tissue, forward.ReconParams(subject="01", peak_snr=100, random_seed=0), str(tmp_path / "raw")
    )
    truth = tmp_path / "raw/derivatives/qsm-forward"
    fit(tmp_path / "raw", tmp_path / "out", method=["QSM"], derivatives=[truth])
    inside = load(tmp_path / "out", "desc-QSM_mask") > 0
    assert np.corrcoef(load(tmp_path / "out", "Chimap")[inside], load(truth, "Chimap")[inside])[0, 1] > 0.8
