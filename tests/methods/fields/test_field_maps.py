"""B1+, B1- and B0 maps, against the simulator."""

import numpy as np
import pytest
from helpers import edit_sidecar, error, fit, interior, load, sidecar

from qmrifit.simulate import Phantom, Scanner


@pytest.mark.parametrize(
    ("source", "protocol"),
    [
        ("tb1dam", {}),
        ("tb1dam", {"flips": tuple(22.5 * np.arange(1, 17))}),
        ("tb1dam", {"flips": (40, 100)}),
        ("tb1afi", {}),
        ("tb1epi", {}),
        ("tb1epi", {"flips": (70, 110)}),
        ("tb1tfl", {}),
        ("tb1rfm", {}),
    ],
)
def test_transmit_maps(raw, out, source, protocol):
    scan = getattr(Scanner(raw, shape=(48, 60, 52)), source)(**protocol)
    fit(raw, out)
    assert error(load(out, "TB1map") / 100, scan.tissue.b1, interior(scan.tissue, 2)) < 2
    assert not load(out, "TB1map")[scan.tissue.label == 0].any()


@pytest.mark.parametrize("parts", [("mag", "phase"), ("real", "imag")])
def test_sa2rage_alone(scanner, raw, out, parts):
    scan = scanner.tb1srge(parts=parts)
    fit(raw, out)
    assert error(load(out, "TB1map") / 100, scan.tissue.b1, interior(scan.tissue, 2)) < 2


def test_smoothing_lowers_noise_and_can_be_switched_off(raw, out):
    scan = Scanner(raw, shape=(44, 56, 48), snr=50).tb1afi(coarse=False)
    fit(raw, out)
    smoothed = error(load(out, "TB1map") / 100, scan.tissue.b1, interior(scan.tissue), 90)
    fit(raw, out, option=["TB1AFI.smoothing=0"])
    assert error(load(out, "TB1map") / 100, scan.tissue.b1, interior(scan.tissue), 90) > 3 * smoothed
    assert sidecar(out, "TB1map")["Corrections"] == []


@pytest.mark.parametrize("direction", ["j", "j-", "i"])
def test_tb1epi_is_unwarped(raw, out, direction):
    scanner = Scanner(raw, shape=(48, 60, 52), phantom=Phantom(off_resonance_hz=150))
    scan = scanner.tb1epi(distort=True, readout_time=0.03, direction=direction)
    scanner.phasediff()
    head = scan.tissue.label > 0

    def misplaced():
        return np.count_nonzero((load(out, "TB1map") > 0) != head)

    fit(raw, out, option=["TB1EPI.unwarp=false"])
    before = misplaced()
    fit(raw, out)
    assert misplaced() < 0.7 * before
    assert error(load(out, "TB1map") / 100, scan.tissue.b1, interior(scan.tissue, 3)) < 2
    assert "fmap/sub-01_phasediff.nii.gz" in sidecar(out, "TB1map")["BasedOn"]
    for path in scan.files:
        edit_sidecar(path, PhaseEncodingDirection=direction[0] + "-" * (len(direction) == 1))
    assert any("not unwarped" in text for text in fit(raw, out).warnings)


def test_receive_maps(scanner, raw, out):
    scan = scanner.rb1cor()
    fit(raw, out)
    for contrast in ("PDw", "T1w", "MTw"):
        truth = scanner.head_coil(contrast, scan.grid)
        assert error(load(out, f"acq-{contrast}_RB1map") / 100, truth, interior(scan.tissue, 2)) < 2


@pytest.mark.parametrize(
    ("source", "protocol"), [("phasediff", {}), ("phase12", {}), ("megre", {"phase": True})]
)
def test_b0_is_unwrapped(raw, out, source, protocol):
    scan = getattr(Scanner(raw, phantom=Phantom(off_resonance_hz=400)), source)(**protocol)
    fit(raw, out)
    head, truth = scan.tissue.label > 0, scan.tissue.off_resonance
    assert np.abs(truth[head]).max() > 250
    assert np.abs(load(out, "fieldmap") - truth)[head].max() < 0.5
    assert load(out, "magnitude")[head].min() > 0
