"""The mapping between a template and a head: found by demons, and kept as ITK's transforms."""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from qmrifit.errors import CollectionError
from qmrifit.frozen import frozen_unique
from qmrifit.images.grid import Grid
from qmrifit.images.rigid import moved
from qmrifit.methods.brain.image import Image, itk
from qmrifit.methods.brain.needs import RAS_TO_LPS

# Voxel sizes in mm, with their iterations.
_LEVELS = ((8.0, 30), (4.0, 25), (2.0, 12))
# In voxels. At 1.0 the field folds.
_FIELD_SIGMA = 1.3
# The field falls to 0 over this many voxels at its faces, beyond which ITK takes it as 0.
_TAPER_VOXELS = 4
_INVERSION_STEPS = 10


@frozen_unique
class Warp:
    """A template's point goes through `field` and then `affine` to its place in the head."""

    affine: Any
    field: Any
    inverse_field: Any

    @classmethod
    def of(cls, matrix: np.ndarray, shifts: Any) -> "Warp":
        inverter = itk.InvertDisplacementFieldImageFilter()
        inverter.SetMaximumNumberOfIterations(_INVERSION_STEPS)
        # As in `demons`, no test for convergence may depend on the number of threads.
        inverter.SetMeanErrorToleranceThreshold(0)
        inverter.SetMaxErrorToleranceThreshold(0)
        lps = RAS_TO_LPS @ matrix @ RAS_TO_LPS
        affine = itk.AffineTransform(lps[:3, :3].ravel().tolist(), lps[:3, 3].tolist())
        inverse = inverter.Execute(shifts)
        return cls(affine, itk.DisplacementFieldTransform(shifts), itk.DisplacementFieldTransform(inverse))

    @property
    def to_template(self) -> Any:
        """Resamples the head onto the template. A composite applies its last transform first."""
        return itk.CompositeTransform([self.affine, self.field])

    @property
    def from_template(self) -> Any:
        return itk.CompositeTransform([self.inverse_field, self.affine.GetInverse()])


def demons(template: Image, head: Image) -> Any:
    """The field of shifts from the template's points to the head's. Both have one grid and one contrast."""
    field = None
    for size, iterations in _LEVELS:
        fixed, moving = (_itk_image(image.coarse(size).blurred(0.4 * size)) for image in (template, head))
        method = itk.FastSymmetricForcesDemonsRegistrationFilter()
        method.SetNumberOfIterations(iterations)
        method.SetStandardDeviations(_FIELD_SIGMA)
        # Its test for convergence sums over threads, and would make the result depend on their number.
        method.SetMaximumRMSError(0)
        if field is None:
            field = method.Execute(fixed, moving)
        else:
            start = itk.Resample(field, fixed, itk.Transform(), useNearestNeighborExtrapolator=True)
            field = method.Execute(fixed, moving, start)
    shifts = itk.GetArrayFromImage(field)
    for axis in range(3):
        steps = np.arange(shifts.shape[axis])
        ramp = np.minimum(np.minimum(steps, steps[::-1]) / _TAPER_VOXELS, 1)
        shifts *= ramp.reshape(-1, *[1] * (3 - axis))
    tapered = itk.GetImageFromArray(shifts, isVector=True)
    tapered.CopyInformation(field)
    return tapered


def transformed(image: Image, transform: Any) -> Image:
    """Resampled on its own grid."""
    source, resampler = _itk_image(image), itk.ResampleImageFilter()
    resampler.SetReferenceImage(source)
    resampler.SetTransform(transform)
    return image.holding(np.ascontiguousarray(itk.GetArrayFromImage(resampler.Execute(source)).T))


def places(transform: Any, grid: Grid, into: np.ndarray) -> np.ndarray:
    """Where a transform takes each voxel of a grid, after the matrix `into`: x, y and z, as rows."""
    found = np.empty((3, grid.size), np.float32)
    nx, ny, nz = grid.shape
    depth = max(1, (1 << 19) // (nx * ny))
    for first in range(0, nz, depth):
        affine, shape = grid.affine.copy(), (nx, ny, min(depth, nz - first))
        affine[:3, 3] += first * affine[:3, 2]
        sampler = itk.TransformToDisplacementFieldFilter()
        sampler.SetReferenceImage(_itk_image(Image(np.zeros(shape, np.uint8), affine)))
        shifts = itk.GetArrayFromImage(sampler.Execute(transform)).reshape(-1, 3)
        voxels = np.indices(shape[::-1], float)[::-1].reshape(3, -1).T
        points = moved(RAS_TO_LPS @ affine, voxels) + shifts
        found[:, first * nx * ny : (first + shape[2]) * nx * ny] = moved(into @ RAS_TO_LPS, points).T
    return found


def transform_bytes(transform: Any, scratch: Path) -> bytes:
    """As an HDF5 file, which ITK writes only to a name."""
    with tempfile.TemporaryDirectory(dir=scratch) as folder:
        path = Path(folder) / "transform.h5"
        try:
            itk.WriteTransform(transform, str(path))
        except RuntimeError:
            raise OSError(0, "a transform could not be written there", str(scratch)) from None
        return path.read_bytes()


def read_transform(path: Path) -> Any:
    try:
        return itk.ReadTransform(str(path))
    except RuntimeError:
        raise CollectionError(f"{path}: is missing or damaged. Run the participant level again.") from None


def _itk_image(image: Image) -> Any:
    result = itk.GetImageFromArray(np.ascontiguousarray(image.values.T))
    lps = RAS_TO_LPS @ image.affine
    spacing = np.linalg.norm(lps[:3, :3], axis=0)
    result.SetSpacing(spacing.tolist())
    result.SetDirection((lps[:3, :3] / spacing).ravel().tolist())
    result.SetOrigin(lps[:3, 3].tolist())
    return result
