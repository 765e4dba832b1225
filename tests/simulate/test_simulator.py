"""The simulator against textbook closed forms and published test vectors, which it does not itself use."""

import json
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

from qmrifit.simulate import LABELS, Grid, Phantom, Scanner, rigid_motion, sequences
from qmrifit.simulate.cli import main
from qmrifit.simulate.example import SESSIONS
from qmrifit.simulate.layout import fill_layout

LAYOUTS = Path(__file__).resolve().parents[3] / "shared" / "data" / "layouts"
T1 = np.array([0.3, 1.0, 3.0])
SMALL = (16, 20, 18)


def load(path):
    return nib.load(path).get_fdata()


def ernst(t1, flip, tr):
    e1 = np.exp(-tr / t1)
    return np.sin(flip) * (1 - e1) / (1 - e1 * np.cos(flip))


def test_spoiled_gre_follows_the_ernst_equation_and_loses_its_saturation():
    assert_allclose(sequences.spoiled_gre(T1, 0.3, 0.02), ernst(T1, 0.3, 0.02), rtol=1e-12)
    z, e1 = sequences.spoiled_gre(T1, 0.1, 0.025, 0.02) / np.sin(0.1), np.exp(-0.025 / T1)
    assert_allclose(1 - z / (1 - e1 + e1 * np.cos(0.1) * z), 0.02, rtol=1e-9)


@pytest.mark.parametrize("increment", [0, np.pi / 2, np.pi])
def test_balanced_ssfp(increment):
    hz, flip, tr = np.array([[-30.0], [0.0], [55.0]]), 0.6, 0.005
    e1, e2, cos = np.exp(-tr / T1), np.exp(-tr / 0.08), np.cos(increment + 2 * np.pi * hz * tr)
    d = 1 - e1 * np.cos(flip) - e2**2 * (e1 - np.cos(flip))
    top = np.sqrt(e2) * (1 - e1) * np.sin(flip) * np.sqrt(1 - 2 * e2 * cos + e2**2)
    expected = top / (d - e2 * (1 - e1) * (1 + np.cos(flip)) * cos)
    assert_allclose(abs(sequences.balanced_ssfp(T1, 0.08, hz, flip, tr, increment)), expected, rtol=1e-9)


def test_inversion_recovery_and_spin_lock():
    cos = np.cos(2.9)
    expected = 1 - cos * np.exp(-2.55 / T1) - (1 - cos) * np.exp(-0.4 / T1)
    assert_allclose(sequences.inversion_recovery(T1, 0.4, 2.55, 2.9), expected, rtol=1e-12)
    assert_allclose(sequences.spin_lock(0.08, T1 / 10), np.exp(-T1 / 0.8), rtol=1e-12)


def test_mp2rage_and_sa2rage_vectors():
    s1, s2 = sequences.two_block(
        np.array([1, 1.5, 2]), 1, 6, (0.8, 2.7), np.radians([4, 5]), 0.0067, (35, 72)
    )
    assert_allclose(s1 * s2 / (s1**2 + s2**2), [0.129192, -0.126598, -0.310226], atol=1e-6)
    assert_allclose([s1[1], s2[1]], [-0.00684543, 0.05319103], atol=1e-8)
    b1, flips = np.array([0.6, 1, 1.4]), np.radians([4, 11])
    s1, s2 = sequences.two_block(1.5, b1, 2.4, (0.047, 1.8), flips, 0.00275, (16, 27), saturation=True)
    assert_allclose(s1 / s2, [0.2197, 0.0212, -0.1887], atol=1e-4)


def test_two_block_takes_half_shots_and_refuses_impossible_timing():
    def signals(shots):
        return np.array(sequences.two_block(1.2, 1, 6, (0.8, 2.7), (0.07, 0.09), 0.0067, shots))

    assert_allclose(signals(159), (signals(158) + signals(160)) / 2, atol=1e-6)
    with pytest.raises(ValueError, match="overrun"):
        signals(400)


def test_cpmg_vector_and_perfect_refocusing():
    train = sequences.cpmg(1.0, 0.08, np.radians([150, 180]), 0.01, 4)
    assert_allclose(train[0], [0.795325, 0.760348, 0.625246, 0.593322], atol=1e-6)
    assert_allclose(train[1], np.exp(-np.arange(1, 5) / 8), rtol=1e-12)


def test_transmit_sequences():
    s1, s2 = sequences.afi(1.0, np.pi / 3, 0.02, 0.1)
    assert np.arccos((5 * s2 / s1 - 1) / (5 - s2 / s1)) / (np.pi / 3) == pytest.approx(0.9976, abs=1e-4)
    flip = np.radians([50, 80, 130])
    se, ste = sequences.spin_and_stimulated_echo(1.2, 0.08, flip, 0.03, echo_time=0.04)
    assert_allclose(se, np.sin(flip) ** 3 * np.exp(-0.5), rtol=1e-12)
    assert_allclose(ste / se, abs(np.cos(flip)) * np.exp(-0.03 / 1.2), rtol=1e-12)


def test_rf_spoiling_biases_t1_by_its_increment():
    flips = np.radians([[6], [21]])
    signal = sequences.rf_spoiled_gre(1.0, 0.07, flips, 0.025, np.radians([137, 50]))
    slope = np.diff(signal / np.sin(flips), axis=0) / np.diff(signal / np.tan(flips), axis=0)
    # The published figures include a little diffusion.
    assert_allclose(-0.025 / np.log(slope[0]), [1.010, 1.023], atol=0.003)


def test_phantom_is_lopsided_and_the_same_on_any_grid():
    label = Phantom().sample(Grid.head((32, 40, 34))).label
    assert set(np.unique(label)) == set(LABELS.values())
    assert np.mean(label > 0) == pytest.approx(0.29, abs=0.01)
    for axis in range(3):
        assert np.mean((label != np.flip(label, axis))[label > 0]) > 0.1
    assert_array_equal(Phantom().sample(Grid.head((34, 40, 32), "SPL")).label.T[::-1, ::-1], label)
    moved = Phantom().sample(Grid.head((32, 40, 34)), rigid_motion(shift=(5.5, 0, 0))).label
    assert_array_equal(moved[1:], label[:-1])


def test_images_are_gain_times_truth_times_signal(tmp_path):
    scanner = Scanner(tmp_path, shape=SMALL, phantom=Phantom(receive_spread=0.3))
    vfa, mese, t = scanner.vfa(), scanner.mese(echoes=32), scanner.tissue
    head = t.label > 0
    weight, t1, t2, b1 = (field[head].astype(float) for field in (t.pd * t.receive, t.t1, t.t2, t.b1))
    image = load(vfa.files[1])
    assert_allclose(image[head], vfa.gain * weight * ernst(t1, b1 * np.radians(20), 0.015), rtol=1e-6)
    assert not image[~head].any()
    last = sequences.cpmg(t1, t2, np.pi * b1, 0.01, 32)[:, -1]
    assert_allclose(load(mese.files[-1])[head] / (mese.gain * weight), last, atol=1e-6)
    assert scanner.ssfp().files[0].name == "sub-01_flip-3_VFA.nii.gz"


def test_noise_has_its_stated_size_and_is_seeded(tmp_path):
    scans = [Scanner(tmp_path / str(n), snr=50, seed=seed).vfa() for n, seed in enumerate((1, 1, 2))]
    first, again, other = (load(scan.files[0]) for scan in scans)
    air = scans[0].tissue.label == 0
    assert np.sqrt(np.mean(first[air] ** 2) / 2) == pytest.approx(scans[0].sigma, rel=0.02)
    assert_array_equal(first, again)
    assert not np.array_equal(first, other)


def test_field_maps_encode_the_true_fields(tmp_path):
    scanner = Scanner(tmp_path, shape=SMALL, phantom=Phantom(off_resonance_hz=400))
    scan = scanner.phasediff()
    head, b1 = scan.tissue.label > 0, scan.tissue.b1
    phase = 2 * np.pi * 0.00246 * scan.tissue.off_resonance[head]
    assert phase.max() > np.pi
    assert_allclose(np.exp(1j * load(scan.files[-1])[head] * np.pi / 4096), np.exp(1j * phase), atol=1e-3)
    assert_allclose(load(scanner.tb1tfl().files[1])[head] / 800, b1[head], rtol=1e-5)
    assert_allclose((load(scanner.tb1rfm().files[1])[head] - 2048) / 1024, b1[head], rtol=1e-5)
    coil, body = (load(file)[head] for file in scanner.rb1cor().files[:2])
    assert_allclose(coil / body, scanner.head_coil("PDw", scan.grid)[head], rtol=1e-5)


@pytest.mark.parametrize(("direction", "sign"), [("j", 1), ("j-", -1)])
def test_distortion_is_undone_by_the_field(tmp_path, direction, sign):
    scanner = Scanner(tmp_path, phantom=Phantom(off_resonance_hz=150))
    scan = scanner.tb1epi(distort=True, flips=(50,), mixing_time=1e-6, direction=direction, coarse=False)
    se, ste = (load(file) for file in scan.files)
    b1 = np.arccos(ste / np.maximum(se, 1e-9)) / np.radians(50)
    where = np.indices(b1.shape, dtype=float)
    where[1] += sign * 0.01296 * scan.tissue.off_resonance
    white = scan.tissue.label == LABELS["WM"]
    assert abs(b1 - scan.tissue.b1)[white].max() > 0.01
    assert_allclose(ndimage.map_coordinates(b1, where, order=1)[white], scan.tissue.b1[white], atol=0.001)


@pytest.mark.skipif(not LAYOUTS.is_dir(), reason="the layouts are absent")
def test_layout_is_filled_from_its_sidecars(tmp_path):
    t = fill_layout(LAYOUTS / "ds004146", tmp_path, overrides={"NumberShots": [44, 88]})
    head = t.label > 0
    s1, s2 = sequences.two_block(
        t.t1[head].astype(float), 1, 4, (0.7, 2.22), np.radians([6, 7]), 0.00598, (44, 88)
    )
    uniform = load(tmp_path / "sub-0001/ses-01/anat/sub-0001_ses-01_UNIT1.nii.gz")
    assert_allclose(uniform[head] / 4095 - 0.5, s1 * s2 / (s1**2 + s2**2), atol=1e-5)
    assert all((tmp_path / name).is_file() for name in (LAYOUTS / "ds004146/files.txt").read_text().split())


def test_example_writes_every_session_and_may_be_written_again(tmp_path, capsys):
    arguments = [str(tmp_path), "--shape", "8", "10", "8"]
    assert main(arguments) == 0
    assert {path.name for path in (tmp_path / "sub-01").iterdir()} == {f"ses-{name}" for name in SESSIONS}
    assert f"qmrifit {tmp_path}" in capsys.readouterr().out
    assert main([*arguments, "--sessions", "irt1", "--participants", "2"]) == 0
    assert (tmp_path / "derivatives/truth/sub-02/ses-irt1/anat/sub-02_ses-irt1_T1map.nii.gz").is_file()


def test_example_leaves_another_dataset_alone(tmp_path, capsys):
    (tmp_path / "dataset_description.json").write_text(json.dumps({"Name": "A study"}))
    with pytest.raises(SystemExit) as stopped:
        main([str(tmp_path)])
    assert stopped.value.code == 2
    assert "not empty" in capsys.readouterr().err
    assert len(list(tmp_path.iterdir())) == 1
