"""DKI, from datasets and from arrays."""

import nibabel as nib
import numpy as np
import pytest
from helpers import edit_sidecar, fit, load, refusal, sidecar

import qmrifit
from qmrifit.simulate import Scanner
from qmrifit.simulate.diffusion import spread_directions

NAMES = ("mk", "ak", "rk", "mkt")
BVALS, BVECS = np.repeat([0, 1000, 2000], [1, 30, 30]), np.r_[[[0, 0, 0]], *[spread_directions(30)] * 2]


def dipys(signals, bvals, bvecs):
    from dipy.core.gradients import gradient_table
    from dipy.reconst.dki import DiffusionKurtosisModel

    oracle = DiffusionKurtosisModel(gradient_table(bvals, bvecs=bvecs)).fit(signals)
    return {name: getattr(oracle, name)() for name in NAMES}


def crossing_tracts(count, random):
    """Two pools with their own axes and diffusivities in each voxel."""
    axes = random.normal(size=(count, 2, 3))
    cosines = axes @ BVECS.T / np.linalg.norm(axes, axis=-1, keepdims=True)
    along, across = (
        random.uniform(1.2, 2.2, (count, 2, 1)),
        random.uniform([[0.1], [0.6]], [[0.3], [1]], (count, 2, 1)),
    )
    return 500 * np.exp(-1e-3 * BVALS * (across + (along - across) * cosines**2)).sum(axis=1)


def test_arrays_give_the_published_vector():
    z = BVECS[:, 2]
    signals = np.exp(-BVALS * (0.5 + z**2) * 1e-3 + BVALS**2 * (0.4 + 0.6 * z**2 + 0.35 * z**4) * 1e-6 / 6)
    maps = qmrifit.fit.dki(signals, BVALS, BVECS)
    assert [maps[name] for name in NAMES] == pytest.approx([1.06607, 0.6, 1.6, 0.9648], rel=1e-4)


@pytest.mark.parametrize("noise", [0, 10])
def test_arrays_agree_with_dipy(noise):
    random = np.random.default_rng(1)
    signals = np.abs(crossing_tracts(200, random) + random.normal(0, noise, (200, BVALS.size)))
    ours, theirs = qmrifit.fit.dki(signals, BVALS, BVECS), dipys(signals, BVALS, BVECS)
    for name in NAMES:
        assert np.percentile(np.abs(ours[name] / theirs[name] - 1), 99) < 0.005


def test_a_series_gets_kurtosis_beside_its_unchanged_tensor(small, raw, out, tmp_path):
    scan = small.dwi(shells=(1000, 2000))
    fit(raw, out)
    head = scan.tissue.label > 0
    theirs = dipys(nib.load(scan.files[0]).get_fdata()[head], BVALS, BVECS)
    assert theirs["mk"].max() > 0.2
    for name in ("mk", "mkt"):
        assert load(out, f"model-dki_param-{name}_dwimap")[head] == pytest.approx(
            theirs[name], rel=5e-3, abs=1e-4
        )
    fit(raw, tmp_path / "alone", method=["DTI"])
    assert {path.name for path in (tmp_path / "alone").rglob("*.nii.gz")} == {
        path.name for path in out.rglob("*.nii.gz") if "dki" not in path.name.lower()
    }
    assert np.array_equal(load(out, "FA"), load(tmp_path / "alone", "FA"))


def test_high_shells_are_left_out(small, raw, out):
    small.dwi(shells=(1000, 2000, 5000), directions=20)
    fit(raw, out, method=["DKI"])
    assert sidecar(out, "param-mk_dwimap")["BValueRange"] == [0, 2000]


@pytest.mark.parametrize(
    ("protocol", "cause", "remarked"),
    [
        ({"shells": (1000,)}, "has 1 shell", False),
        ({"shells": (1000, 2000), "directions": 12}, "15 or more", True),
        ({"shells": (1000, 4000)}, "--option DKI.max_b", True),
    ],
)
def test_unsuitable_data_fail_only_if_dki_is_asked_for(protocol, cause, remarked, small, raw, out):
    small.dwi(**protocol)
    plan = qmrifit.plan(raw)
    assert (plan.exit_status, [job.method for job in plan.jobs]) == (0, ["DTI"])
    assert any(cause in text for text in plan.as_dict()["warnings"]) == remarked
    message = refusal(raw, out, method=["DKI"])
    assert "sub-01_dwi.nii.gz" in message and cause in message


def test_shells_in_separate_files_are_joined_by_their_multipart_id(small, raw, out, tmp_path):
    for b in (1000, 2000):
        edit_sidecar(small.dwi(shells=(b,), entities={"acq": f"b{b}"}).files[0], MultipartID="scheme")
    fit(raw, out)
    Scanner(tmp_path / "one", shape=small.grid.shape, phantom=small.phantom).dwi(shells=(1000, 2000))
    fit(tmp_path / "one", tmp_path / "whole")
    assert load(out, "param-mk_dwimap") == pytest.approx(
        load(tmp_path / "whole", "param-mk_dwimap"), abs=1e-3
    )


def test_tensor_valued_series_lend_their_linear_volumes_when_asked(small, raw, out):
    small.qti(shells=(100, 1000, 2000), directions=20)
    assert [job.method for job in qmrifit.plan(raw).jobs] == ["QTI"]
    fit(raw, out, method=["DKI"])
    assert load(out, "param-mk_dwimap").max() > 0.2
