"""PD, MTV and UNICORT on arrays, against fields that no polynomial holds exactly."""

import numpy as np
import pytest

from qmrifit import fit

X, Y, Z = np.meshgrid(*[np.linspace(-1, 1, 45)] * 3, indexing="ij")
RADIUS = np.sqrt(X**2 + Y**2 + Z**2)
CSF = RADIUS < 0.2
WM = ~CSF & (0.65 + 0.15 * np.sin(9 * X) * np.sin(8 * Y) > RADIUS)
GM = ~CSF & ~WM & (RADIUS < 0.95)
BRAIN = GM | WM | CSF
WATER = 0.71 * WM + 0.82 * GM + 1.0 * CSF
R1 = 1.1 * WM + 0.7 * GM + 0.25 * CSF
RECEIVE = 1 + 0.3 * X + 0.8 / (1 + 2 * (X**2 + (Y - 1.4) ** 2 + Z**2))


def noisy(values, share):
    return values * (1 + share * np.random.default_rng(0).standard_normal(values.shape))


def test_pd_is_69_in_white_matter_and_mtv_follows_from_csf():
    maps = fit.pd(noisy(800 * WATER * RECEIVE, 0.02), GM, WM, CSF, voxel_size=4)
    assert maps["PDmap"][WM].mean() == pytest.approx(69, rel=1e-4)
    assert maps["PDmap"][WM].std() / 69 < 0.021
    assert np.median(maps["PDmap"][GM]) == pytest.approx(69 * 0.82 / 0.71, rel=0.005)
    assert np.median(maps["MTVmap"][WM]) == pytest.approx(0.29, abs=0.005)
    assert not maps["MTVmap"][~BRAIN].any()
    assert (maps["status"] == np.where(BRAIN, 1, 2)).all()


def test_a_lesion_stays_in_pd_and_does_not_bend_the_field():
    lesion = WM & ((X - 0.4) ** 2 + Y**2 + Z**2 < 0.15**2)
    density = fit.pd(noisy(WATER * RECEIVE * (1 + 0.2 * lesion), 0.01), GM, WM, CSF)["PDmap"]
    assert np.median(density[lesion]) / np.median(density[WM]) == pytest.approx(1.2, abs=0.015)


def test_without_ventricles_there_is_pd_but_no_mtv():
    with pytest.warns(UserWarning, match="no MTVmap"):
        maps = fit.pd(0.71 * (WM | CSF) + 0.82 * GM, GM, WM | CSF, 0 * CSF)
    assert set(maps) == {"PDmap", "status"}


@pytest.mark.parametrize("slab", [0.0, 0.4])
def test_unicort_recovers_b1_up_to_its_mean(slab):
    b1 = (1 + 0.2 * np.cos(2 * RADIUS) + 0.05 * X) * (1 - slab * Z**8)
    b1 *= 1.05 / b1[BRAIN].mean()
    maps = fit.unicort(noisy(R1 / b1**2, 0.03), GM, WM, CSF, voxel_size=(4, 4, 4))
    assert np.sqrt(np.mean((maps["TB1map"] / 100 / (b1 / 1.05) - 1)[BRAIN] ** 2)) < 0.007
    assert np.median(maps["R1map"][WM]) == pytest.approx(1.1 / 1.05**2, rel=0.005)


@pytest.mark.parametrize(
    ("arguments", "text"),
    [
        ((R1[0], GM[0], WM[0], CSF[0]), "3-D"),
        ((R1, 255 * GM, WM, CSF), "from 0 to 1"),
        ((0 * R1, GM, WM, CSF), "too few"),
    ],
)
def test_wrong_arrays_are_refused(arguments, text):
    with pytest.raises(ValueError, match=text):
        fit.unicort(*arguments)
