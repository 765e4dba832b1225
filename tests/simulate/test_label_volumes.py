"""The simulator on label volumes: partial volume, a surface array, uneven noise, and the template's head."""

import subprocess
import sys

import nibabel as nib
import numpy as np
import pytest
from helpers import DATA, error, fit, load, needs_data

from qmrifit.simulate import Anatomy, Phantom, Scanner, cli, rigid_motion, sequences, template, template_head
from qmrifit.simulate.tissues import TISSUES


def box():
    """White matter on the left and CSF on the right, 40 mm long each."""
    labels = np.zeros((90, 50, 50), np.uint8)
    labels[5:45, 5:45, 5:45], labels[45:85, 5:45, 5:45] = 3, 9
    return labels


BOX = Anatomy.of(box(), np.eye(4), {3: "white matter", 9: "CSF"})


def example(tmp_path, names, *words, labels=None):
    nib.save(nib.Nifti1Image(box() if labels is None else labels, np.eye(4)), tmp_path / "box_dseg.nii.gz")
    if names:
        (tmp_path / "box_dseg.tsv").write_text(names, encoding="utf-8")
    labelled = ["--labels", str(tmp_path / "box_dseg.nii.gz"), "--voxel-size", "5"]
    return cli.main([str(tmp_path / "raw"), *labelled, *words])


def test_a_mixed_voxel_gives_the_sum_of_its_tissues_signals(raw):
    scan = Scanner(raw, voxel_size=5, phantom=Phantom(b1_spread=0, anatomy=BOX)).vfa(echo_times=[0.01])
    expected = 0
    for name in ("WM", "CSF"):
        matter, fraction = TISSUES[name], scan.tissue.fraction(name)
        assert fraction.sum() * np.linalg.det(scan.grid.affine) == pytest.approx(40**3, rel=0.01)
        assert ((fraction > 0.1) & (fraction < 0.9)).any()
        signal = sequences.spoiled_gre(matter.t1, np.radians(20), 0.015) * np.exp(-0.01 / matter.t2star)
        expected = expected + scan.gain * fraction * matter.pd * signal
    assert nib.load(scan.files[1]).get_fdata() == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("kind", [{"anatomy": BOX}, {"partial_volume": True}])
def test_a_fifth_of_a_voxel_of_motion_shows(kind):
    phantom = Phantom(**kind)
    grid = phantom.grid((20, 20, 20))
    shift = grid.affine[1, 1] / 5
    still, moved = (phantom.sample(grid, motion).pd for motion in (None, rigid_motion(shift=(0, shift, 0))))
    before, after = (np.average(grid.points()[1], weights=pd) for pd in (still, moved))
    assert after - before == pytest.approx(shift, rel=0.2)


def test_the_array_is_bright_at_the_surface_and_the_noise_in_the_middle(raw):
    phantom = Phantom(surface_array=1)
    clean = Scanner(raw / "clean", phantom=phantom).irt1(parts=("real", "imag"))
    noisy = Scanner(raw / "noisy", phantom=phantom, snr=50, g_factor=2).irt1(parts=("real", "imag"))
    noise = np.stack(
        [nib.load(a).get_fdata() - nib.load(b).get_fdata() for a, b in zip(noisy.files, clean.files)]
    )
    assert noise[:, 14:18, 18:22, 15:19].std() == pytest.approx(1.9 * noisy.sigma, rel=0.1)
    assert noise[:, :4, :4].std() == pytest.approx(noisy.sigma, rel=0.05)
    receive = clean.tissue.receive
    assert 1.5 < np.median(receive[clean.tissue.label == 3]) / receive[16, 20, 17] < 2


@pytest.mark.parametrize(
    "names",
    [
        "index\tname\tpd\tt1\tt2\n3\tWM\n9\tgel\t90\t0.5\t0.05\n",
        "\ufeffIndex;Name;PD;T1;T2\r\n3;wm;;;\r\n9;gel;90;0,5;0,05\r\n",
    ],
)
def test_the_example_takes_a_label_volume_with_tissues_of_its_own(tmp_path, raw, out, names):
    assert example(tmp_path, names, "--sessions", "irt1", "--snr", "0") == 0
    fit(raw, out)
    truth = load(raw / "derivatives" / "truth", "T1map")
    for t1 in (0.5, 0.9):
        assert error(load(out, "T1map"), truth, np.isclose(truth, t1)) < 0.5


@pytest.mark.parametrize(
    ("names", "labels", "message"),
    [
        ("", None, "no table names its labels"),
        ("index\tname\n3\tWM\n", None, "labels [9] have no name"),
        ("index\tname\n3\tWM\n9\tgel\n", None, "no tissue is called 'gel'"),
        ("index\tname\tt1\n3\tWM\t-1\n9\tCSF\n", None, "cannot have a t1 of -1"),
        ("3\tWM\n9\tCSF\n", None, "columns index and name"),
        ("index\tname\n3\tWM\n", box() / 2, "is no label volume"),
        ("index\tname\n3\tWM\n", box() * 0, "nothing but air"),
    ],
)
def test_unusable_labels_are_refused_before_anything_is_written(
    tmp_path, raw, capsys, names, labels, message
):
    with pytest.raises(SystemExit, match="2"):
        example(tmp_path, names, labels=labels)
    assert message in capsys.readouterr().err
    assert not raw.exists()


@needs_data
def test_a_real_label_volume_is_fitted_to_its_truth(raw, out):
    anatomy = Anatomy.read(DATA / "heads" / "phantom13_dseg.nii.gz", DATA / "heads" / "phantom_dseg.tsv")
    scanner = Scanner(raw, voxel_size=4, phantom=Phantom(anatomy=anatomy, surface_array=1))
    scan, _ = scanner.vfa(), scanner.tb1map()
    fit(raw, out)
    assert error(load(out, "T1map"), scan.tissue.t1, scan.tissue.fraction("WM") > 0.999) < 0.1


def test_the_example_head_has_a_brain_of_human_size_and_its_truth(raw, out, capsys):
    pytest.importorskip("nilearn")
    assert cli.main([str(raw), "--head", "--voxel-size", "5"]) == 0
    assert capsys.readouterr().out.endswith("participant --brain\n")
    assert "McGill" in (raw / "README").read_text()
    truth = raw / "derivatives" / "truth"
    grey, white = (load(truth, f"label-{name}_probseg") for name in ("GM", "WM"))
    assert 1.1 < (grey + white).sum() * 5**3 / 1e6 < 1.6
    fit(raw, out)
    assert error(1 / load(out, "R1map").clip(0.01), load(truth, "T1map"), white > 0.999, 50) < 3
    first, second = (
        Scanner(raw, voxel_size=2, phantom=Phantom(anatomy=template_head(seed))) for seed in (1, 2)
    )
    assert not np.allclose(first.phantom.anatomy.affine, second.phantom.anatomy.affine, atol=0.01)
    assert first.grid.shape == second.grid.shape
    assert np.array_equal(second.grid.affine[:3, :3], 2 * np.eye(3))


def test_without_the_template_the_head_names_the_extra(raw, capsys, monkeypatch):
    monkeypatch.setattr(template, "find_spec", lambda _name: None)
    monkeypatch.setattr(template, "_in_template_space", template._in_template_space.__wrapped__)
    with pytest.raises(SystemExit, match="2"):
        cli.main([str(raw), "--head"])
    assert "extra 'brain'" in capsys.readouterr().err


def test_the_template_is_read_without_importing_nilearn():
    pytest.importorskip("nilearn")
    code = "import sys, qmrifit.simulate.template as t; t._read('t1'); print('nilearn' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"
