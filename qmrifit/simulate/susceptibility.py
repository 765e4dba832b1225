"""Fields of susceptibility sources, and the complex gradient echoes that they give."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np

HERTZ_PER_PPM_AND_TESLA = 42.577478


@dataclass(frozen=True)
class Sphere:
    # In mm, in the scanner's frame, whose z is the main field.
    centre: tuple[float, float, float]
    radius: float
    ppm: float

    def distance(self, points: np.ndarray) -> np.ndarray:
        return np.asarray(np.linalg.norm(points - self.centre, axis=-1))

    def field(self, points: np.ndarray) -> np.ndarray:
        """In ppm. Inside, the Lorentz correction leaves none."""
        distance = np.maximum(self.distance(points), 1e-9)
        cosine = (points[..., 2] - self.centre[2]) / distance
        outside = self.ppm / 3 * (self.radius / distance) ** 3 * (3 * cosine**2 - 1)
        return np.where(distance > self.radius, outside, 0.0)


def tilted_affine(shape: Sequence[int], sides: Sequence[float], degrees: float = 0.0) -> np.ndarray:
    """Centred on the origin, and turned about x."""
    cosine, sine = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    affine = np.eye(4)
    affine[:3, :3] = np.array([[1, 0, 0], [0, cosine, -sine], [0, sine, cosine]]) * sides
    affine[:3, 3] = -affine[:3, :3] @ ((np.array(shape) - 1) / 2)
    return affine


def voxel_centres(shape: Sequence[int], affine: np.ndarray) -> np.ndarray:
    return np.asarray(np.moveaxis(np.indices(shape), 0, -1) @ affine[:3, :3].T + affine[:3, 3])


def dipole_field(ppm: np.ndarray, sides: Sequence[float]) -> np.ndarray:
    """In ppm, for a main field along the third axis. The first voxel's value fills the space around."""
    from scipy.fft import irfftn, next_fast_len, rfftn

    shape = [next_fast_len(size * 3 // 2, real=True) for size in ppm.shape]
    tables = (np.fft.fftfreq, np.fft.fftfreq, np.fft.rfftfreq)
    kx, ky, kz = np.ix_(*(table(n, side).astype(np.float32) for table, n, side in zip(tables, shape, sides)))
    spectrum = rfftn((ppm - ppm[0, 0, 0]).astype(np.float32), shape)
    spectrum *= 1 / 3 - kz**2 / np.maximum(kx**2 + ky**2 + kz**2, 1e-12)
    return np.array(irfftn(spectrum, shape)[tuple(map(slice, ppm.shape))])


def gradient_echoes(
    density: np.ndarray,
    r2star: np.ndarray | float,
    hertz: np.ndarray,
    times: Sequence[float],
    noise: float,
    seed: int = 0,
) -> np.ndarray:
    """Along the last axis, with a coil's phase. `noise` is the SD of the real and of the imaginary part."""
    generator = np.random.default_rng(seed)
    x, y, z = np.ix_(*(np.linspace(-1, 1, size, dtype=np.float32) for size in hertz.shape))
    coil = 1 + 2 * x + 1.5 * y * y - z * x
    echoes = np.empty((len(times), *hertz.shape), np.complex64)
    for echo, time in zip(echoes, times):
        echo[:] = density * np.exp(-r2star * time + 1j * (coil + 2 * np.pi * hertz * time))
        echo += noise * generator.standard_normal((*hertz.shape, 2), np.float32).view(np.complex64)[..., 0]
    return np.moveaxis(echoes, 0, -1)


def write_image(path: Path, values: np.ndarray, affine: np.ndarray, **sidecar: Any) -> None:
    """`path` is DATASET/sub-LABEL/DATATYPE/NAME.nii.gz."""
    path.parent.mkdir(parents=True, exist_ok=True)
    description = {"Name": "Simulated", "BIDSVersion": "1.10.0"}
    (path.parents[2] / "dataset_description.json").write_text(json.dumps(description))
    nib.save(nib.Nifti1Image(values, affine), path)
    path.with_name(path.name.partition(".")[0] + ".json").write_text(json.dumps(sidecar))


def write_echoes(
    root: Path,
    echoes: np.ndarray,
    times: Sequence[float],
    affine: np.ndarray,
    sidecar: Mapping[str, Any],
    name: str = "echo-{echo}_part-{part}_MEGRE",
    parts: Sequence[str] = ("mag", "phase"),
) -> None:
    """As a scan of sub-01."""
    take: dict[str, Any] = {"mag": np.abs, "phase": np.angle, "real": np.real, "imag": np.imag}
    for index, time in enumerate(times):
        for part in parts:
            path = root / "sub-01" / "anat" / f"sub-01_{name.format(echo=index + 1, part=part)}.nii.gz"
            units = {"Units": "rad"} if part == "phase" else {}
            write_image(path, take[part](echoes[..., index]), affine, EchoTime=time, **units, **sidecar)
