"""Images as a scanner exports them, and the files that hold them."""

import json
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np

from qmrifit.simulate.grid import Grid

BIDS_VERSION = "1.10.0"
PARTS: dict[str, Callable[..., np.ndarray]] = {
    "mag": np.abs,
    "phase": np.angle,
    "real": np.real,
    "imag": np.imag,
}


def siemens_phase(image: np.ndarray) -> np.ndarray:
    """Twelve bits of phase, as the even integers from -4096 to 4094."""
    steps = np.rint(np.angle(image) * 2048 / np.pi).astype(np.int16)
    return 2 * ((steps + 2048) % 4096 - 2048)


def _divide(top: np.ndarray, bottom: np.ndarray, otherwise: float) -> np.ndarray:
    return np.divide(top, bottom, out=np.full(top.shape, otherwise, np.float32), where=bottom > 0)


def uniform_image(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The UNIT1 of two complex inversions, from 0 to 4095, and 0 where there is no signal."""
    ratio = _divide(np.real(first * np.conj(second)), np.abs(first) ** 2 + np.abs(second) ** 2, -0.5)
    return 4095 * np.clip(ratio + 0.5, 0, 1)


def flip_angle_image(suffix: str, plain: np.ndarray, prepared: np.ndarray) -> np.ndarray:
    """The acq-famp image of TB1TFL or TB1RFM, and 0 where there is no signal."""
    left = _divide(np.real(prepared * np.conj(plain)), np.abs(plain) ** 2, 1.0)
    degrees = np.degrees(np.arccos(np.clip(left, -1, 1)))
    coded = 10 * degrees if suffix == "TB1TFL" else 2048 * (1 + degrees / 180)
    return np.where(plain == 0, 0, coded).astype(np.float32)


def write_json(path: Path, content: Mapping[str, Any]) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    text = json.dumps(content, indent=2, default=lambda value: value.tolist())
    path.write_text(text + "\n", encoding="utf-8")


def write_image(path: Path, data: np.ndarray, grid: Grid) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    image = nib.Nifti1Image(data, grid.affine)
    image.set_qform(grid.affine, code="scanner")
    image.set_sform(grid.affine, code="scanner")
    image.header.set_xyzt_units("mm", "sec")
    image.to_filename(path)


def describe(root: Path, name: str, **fields: Any) -> None:
    """Give a dataset its description, unless it has one."""
    path = root / "dataset_description.json"
    if not path.exists():
        write_json(path, {"Name": name, "BIDSVersion": BIDS_VERSION, "DatasetType": "raw", **fields})


def ignore(root: Path, pattern: str) -> None:
    path = root / ".bidsignore"
    lines = path.read_text(encoding="utf-8").splitlines() if path.exists() else []
    if pattern not in lines:
        path.write_text("\n".join([*lines, pattern]) + "\n", encoding="utf-8")
