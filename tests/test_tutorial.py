"""The commands of docs/tutorial.md, on simulated scans with the names and sidecars that dcm2niix gives."""

import json
import os
import re
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest
from helpers import sidecar_path

import qmrifit
from qmrifit.bids.validation import find_full_validator
from qmrifit.simulate import Phantom, Scanner, template_head

pytestmark = pytest.mark.skipif(not find_spec("nilearn"), reason="needs the [brain] extra")

PAGE = (Path(__file__).resolve().parents[1] / "docs" / "tutorial.md").read_text("utf-8")
BLOCKS = re.findall(r"^```(\w+)\n(.*?)^```", PAGE, re.M | re.S)
SERIES = {
    r"inv-1_.*MP2RAGE": "01/5_mp2rage_INV1",
    r"inv-2_.*MP2RAGE": "01/6_mp2rage_INV2",
    r"UNIT1": "01/7_mp2rage_UNI_Images",
    r"acq-anat_TB1TFL": "01/8_tfl_b1map",
    r"acq-famp_TB1TFL": "01/9_tfl_b1map",
    r"acq-PDw_echo-0?(\d)": r"02/5_PDw_e\1",
    r"acq-T1w_echo-0?(\d)": r"02/6_T1w_e\1",
    r"acq-MTw_echo-0?(\d)": r"02/7_MTw_e\1",
    r"acq-tr(\d)_TB1AFI": r"02/8_afi_e\1",
}


def convert(image, folder):
    """dcm2niix has one repetition time for a series, and neither NumberShots nor, often, MTState."""
    name = next(
        found.expand(name) for pattern, name in SERIES.items() if (found := re.search(pattern, image.name))
    )
    fields = json.loads(sidecar_path(image).read_text())
    kept = ("FlipAngle", "EchoTime", "InversionTime", "MagneticFieldStrength")
    tr = (
        0.02
        if "afi" in name
        else fields.get("RepetitionTimePreparation", fields.get("RepetitionTimeExcitation", 5))
    )
    (folder / name).parent.mkdir(parents=True, exist_ok=True)
    image.rename(folder / f"{name}.nii.gz")
    sidecar = {"EchoTime": 0.003, "RepetitionTime": tr} | {key: fields[key] for key in kept if key in fields}
    (folder / f"{name}.json").write_text(json.dumps(sidecar))


@pytest.fixture
def scanner(tmp_path):
    scanner = Scanner(tmp_path / "scans", voxel_size=3, snr=100, phantom=Phantom(anatomy=template_head(0)))
    timing = {"shots": (44, 88), "inversion_times": (0.7, 2.5), "trs": 0.0071, "preparation_tr": 5.0}
    scanner.mp2rage(parts=("mag",), unit1=True, **timing), scanner.tb1tfl()
    scanner.mpm(echoes=6), scanner.tb1afi()
    for image in list((tmp_path / "scans").glob("sub-01/*/*.nii.gz")):
        convert(image, tmp_path / "converted")
    return scanner


def test_the_tutorial(scanner, tmp_path):
    (function,) = re.findall(r"^place\(\).*\n", PAGE, re.M)
    path = {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    printed = ""
    for kind, block in BLOCKS:
        if kind == "sh":
            words = ["sh", "-e", "-c", function + block]
            done = subprocess.run(words, cwd=tmp_path, env=os.environ | path, capture_output=True, text=True)
            assert done.returncode == ("# exits with 1" in block), block + done.stdout + done.stderr
            printed = done.stdout
        elif kind == "text":
            for line in block.splitlines():
                assert re.search(".*".join(re.escape(part.strip()) for part in line.split("…")), printed), (
                    printed
                )
    values = {(who, name): float(value) for who, name, value, _ in map(str.split, printed.splitlines())}
    for who, name, value, _ in map(str.split, dict(BLOCKS)["values"].splitlines()):
        assert values[who, name] == pytest.approx(float(value), rel=0.02), printed

    true_t1 = scanner.tissue.t1[scanner.tissue.fraction("WM") > 0.9].mean()
    assert values["sub-01", "T1map"] == pytest.approx(true_t1, rel=0.03)
    assert values["sub-02", "R1map"] == pytest.approx(1 / true_t1, rel=0.05)
    out = tmp_path / "study" / "derivatives" / "qmrifit"
    named = re.findall(r"`((?:sub-0\d|logs)/[\w/-]+\.[\w.]+)`", PAGE)
    assert len(named) > 8 and all((out / name).exists() for name in named)
    if find_full_validator():
        assert qmrifit.plan(tmp_path / "study", full_validation=True).warnings == ()
