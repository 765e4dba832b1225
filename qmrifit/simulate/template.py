"""A real-looking head: the tissues of the ICBM 152 template, within a made-up skull, scalp, face and neck."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from importlib.util import find_spec
from pathlib import Path

import nibabel as nib
import numpy as np
from scipy import ndimage

from qmrifit.simulate.grid import rigid_motion
from qmrifit.simulate.labels import Anatomy
from qmrifit.simulate.tissues import TISSUES

CREDIT = (
    "The brain is made from the ICBM 152 nonlinear symmetric template, 2009a.\n"
    "Copyright (C) 1993-2004 Louis Collins, McConnell Brain Imaging Centre,\n"
    "Montreal Neurological Institute, McGill University.\n"
)
# One field of view for every head, as in a study.
_FRAME = (192.0, 228.0, 192.0)
_NUMBERS = {name: number for number, name in enumerate(TISSUES)}
# Each layer around the brain, and the distance in mm at which it ends.
_LAYERS = {1.5: "CSF", 3.5: "bone", 6.0: "marrow", 8.0: "bone", 9.5: "muscle", 12.5: "fat", 14.5: "skin"}
# Voxels of air added before and after each axis of the template, to make room for the face and the neck.
_ROOM = ((0, 1), (0, 9), (35, 0))
# The centres and radii, in the template's mm, of the neck, the face, the nose and the ears.
_FLESH = (
    ((0, -32, -85), (56, 58, 90)),
    ((0, 24, -52), (62, 60, 62)),
    ((0, 80, -52), (12, 19, 22)),
    ((-78, -22, -38), (8, 15, 26)),
    ((78, -22, -38), (8, 15, 26)),
)


def _read(name: str) -> nib.Nifti1Image:
    # nilearn is found but not imported, which takes seconds.
    package = find_spec("nilearn")
    folder = Path(package.origin).parent if package and package.origin else Path()
    path = folder / "datasets" / "data" / f"mni_icbm152_{name}_tal_nlin_sym_09a_converted.nii.gz"
    if not package or not path.is_file():
        raise ValueError(
            "the head is made from a template that comes with the extra 'brain'. "
            "Install qmrifit with it: pip install '.[brain]' in its source folder."
        )
    return nib.Nifti1Image.from_filename(path)


def _padded(name: str) -> np.ndarray:
    values = np.asarray(_read(name).dataobj, np.float32)
    return np.pad(values / values.max(), _ROOM)


def _beyond(points: Sequence[np.ndarray], centre: Sequence[float], radii: Sequence[float]) -> np.ndarray:
    """Roughly the distance in mm outside an ellipsoid; negative inside."""
    x, y, z = (((axis - middle) / radius) ** 2 for axis, middle, radius in zip(points, centre, radii))
    return (np.sqrt(x + y + z) - 1) * min(radii)


def _distance_from(brain: np.ndarray) -> np.ndarray:
    """In mm, from the brain's smoothed outline. Found at 2 mm, since it is smooth."""
    outline = ndimage.gaussian_filter(brain[::2, ::2, ::2].astype(np.float32), 2.5) > 0.35
    distance = ndimage.distance_transform_edt(~outline, sampling=2).astype(np.float32)
    distance = ndimage.gaussian_filter(distance, 1.0)
    for axis in range(3):
        distance = ndimage.uniform_filter1d(distance.repeat(2, axis), 2, axis, origin=-1)
    return distance[tuple(slice(size) for size in brain.shape)]


@cache
def _in_template_space() -> tuple[np.ndarray, np.ndarray]:
    """Positions in TISSUES at 1 mm, and their affine."""
    affine = _read("t1").affine @ rigid_motion(shift=[-before for before, _ in _ROOM])
    brain = _padded("t1") > 0
    # The template's axes are the world's.
    x, y, z = points = [
        axis + np.float32(affine[k, 3]) for k, axis in enumerate(np.indices(brain.shape, np.float32, True))
    ]
    labels = np.zeros(brain.shape, np.uint8)

    def paint(name: str, where: np.ndarray) -> None:
        labels[where] = _NUMBERS[name]

    distance = _distance_from(brain)
    outside = distance - max(_LAYERS)
    for centre, radii in _FLESH:
        np.minimum(outside, _beyond(points, centre, radii), out=outside)
    for name, depth in (("skin", 0), ("fat", 2), ("muscle", 5)):
        paint(name, outside < -depth)
    paint("air", _beyond(points, (0, 42, -58), (13, 30, 14)) < 0)
    for end, name in sorted(_LAYERS.items(), reverse=True):
        if name not in ("skin", "fat", "muscle"):
            paint(name, distance < end)
    eye = _beyond([np.abs(x), y, z], (33, 60, -38), (12, 12, 12))
    paint("fat", (eye < 4) & (outside < -2) & (distance > 3.5))
    paint("eye", eye < 0)
    canal = np.where(z < -62, np.hypot(x, y + 46), np.float32(np.inf))
    paint("bone", (canal < 14) & (distance > 1.5))
    paint("CSF", (canal < 10) | brain)
    paint("cord", canal < 5.5)

    grey, white = _padded("gm"), _padded("wm")
    solid = brain & (np.maximum(grey, white) > 1 - grey - white)
    paint("GM", solid)
    paint("deepGM", solid & (_beyond([np.abs(x), y, z], (15, -5, 5), (19, 31, 16)) < 0))
    paint("WM", solid & (white > grey))
    return labels, affine


def template_head(seed: int = 0) -> Anatomy:
    """Each `seed` gives a head of another shape and pose, and none lies on the template."""
    labels, affine = _in_template_space()
    rng = np.random.default_rng([seed, 152])
    # Waves of 2 mm, about a head long, bend it.
    indices = np.indices(labels.shape, np.float32, sparse=True)
    bent = []
    for axis in range(3):
        waves = [np.sin(indices[axis - step] / rng.uniform(20, 30) + rng.uniform(0, 7)) for step in (1, 2)]
        bent.append(indices[axis] + np.rint(2 * waves[0] * waves[1]))
    whole = tuple(np.clip(index, 0, size - 1).astype(np.int16) for index, size in zip(bent, labels.shape))
    # The template is larger than most heads.
    scale = np.diag([*rng.uniform(0.90, 0.96, 3), 1])
    pose = rigid_motion(rng.choice([-1, 1], 3) * rng.uniform((4, 1, 2), (8, 3, 4)))
    return replace(Anatomy.of(labels[whole], pose @ scale @ affine, dict(enumerate(TISSUES))), frame=_FRAME)
