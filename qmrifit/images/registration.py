"""Rigid registration: SimpleITK's mutual information finds the position, and patches refine and judge it."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from qmrifit.images.patches import Reference, finest_size, obstacle
from qmrifit.images.picture import Picture, common_sizes
from qmrifit.images.rigid import CLEARLY, UNLIKE, Motion

_SEARCH_VOXELS = 60_000
_SEARCH_SAMPLES = 8000
_RAS_TO_LPS = np.diag([-1.0, -1.0, 1.0, 1.0])


class Unregistrable(Exception):
    """Its text says why an image cannot be aligned."""


@contextmanager
def one_itk_thread() -> Iterator[None]:
    """ITK's sums depend on the number of threads, and its metrics heed only the global setting."""
    import SimpleITK

    itk: Any = SimpleITK.ProcessObject
    threads, warnings = itk.GetGlobalDefaultNumberOfThreads(), itk.GetGlobalWarningDisplay()
    itk.SetGlobalDefaultNumberOfThreads(1)
    itk.SetGlobalWarningDisplay(False)
    try:
        yield
    finally:
        itk.SetGlobalDefaultNumberOfThreads(threads)
        itk.SetGlobalWarningDisplay(warnings)


def register(reference: Reference, other: Picture) -> Motion:
    """Call it within `one_itk_thread`."""
    if why := obstacle(reference.picture, other):
        raise Unregistrable(why)
    size, start = finest_size(reference.picture, other), _search(reference.picture, other)
    # Both ways, since an edge of one image may be missing from the other, as where a tissue is nulled.
    forward = _refine(reference, other, start)
    backward = _refine(Reference(other), reference.picture, None if start is None else np.linalg.inv(start))
    found = [motion for motion in (forward, backward and backward.inverse()) if motion]
    sound = [motion for motion in found if not _doubt(motion, size)]
    if not sound:
        raise Unregistrable(_doubt(found[0], size) if found else UNLIKE)
    gap = found[0].gap(found[-1])
    if gap <= size:
        sound = [motion for motion in sound if not motion.rough] or sound
        mean = _mean(sound[0], sound[-1])
        if why := _doubt(mean, size):
            raise Unregistrable(why)
        return mean
    if any(motion.evident for motion in sound):
        raise Unregistrable(f"matching it in either direction gives positions {gap:.1f} mm apart")
    return sound[0]


def _refine(reference: Reference, other: Picture, start: np.ndarray | None) -> Motion | None:
    motion = reference.match(other)
    if start is not None and (found := reference.match(other, start)) and _beats(found, motion):
        motion = found
    # A match within its own error of rest will not be applied.
    if motion and not motion.flaw and (motion.evident or motion.largest > 5 * motion.error):
        motion = reference.polish(other, motion)
    search = None if start is None else reference.judge(other, start)
    if not search or search.flaw or search.poor or not search.evident:
        return motion
    if (
        not motion
        or motion.flaw
        or (
            search.information > CLEARLY * motion.information
            and search.gap(motion) > 0.5 * finest_size(reference.picture, other)
        )
    ):
        return replace(search, rough=True)
    return motion


def _beats(found: Motion, held: Motion | None) -> bool:
    """A symmetric object fits as well when it is turned, so the search has to beat the match from rest."""
    if found.flaw or not held or held.flaw:
        return not found.flaw
    ratio = found.information / held.information
    return ratio > CLEARLY or (ratio > 1 / CLEARLY and found.gain > held.gain + 0.02)


def _doubt(motion: Motion, size: float) -> str:
    if motion.flaw:
        return motion.flaw
    if not motion.error < 0.5 * size:
        return f"the images leave its position uncertain by {motion.error:.1f} mm"
    if not motion.evident and motion.largest > np.clip(10 * motion.error, 0.5 * size, size):
        return "no match is clearly better than its present position"
    return ""


def _mean(first: Motion, second: Motion) -> Motion:
    matrix, centre = (first.matrix + second.matrix) / 2, first.points.mean(axis=0)
    left, _, right = np.linalg.svd(matrix[:3, :3])
    matrix[:3, 3] += (matrix[:3, :3] - left @ right) @ centre
    matrix[:3, :3] = left @ right
    gain, information = (first.gain + second.gain) / 2, (first.information + second.information) / 2
    return replace(first, matrix=matrix, gain=gain, information=information)


def _search(reference: Picture, other: Picture) -> np.ndarray | None:
    """The motion, roughly. None if the images do not overlap."""
    import SimpleITK

    itk: Any = SimpleITK
    axes, count = reference.axes, len(reference.axes)
    extent = (reference.grid.spacing * reference.values.shape)[axes]
    size = max(finest_size(reference, other), float(extent.prod() / _SEARCH_VOXELS) ** (1 / count))
    # Coordinates about the reference's centre, of which the first two span a slice.
    frame = np.eye(4)
    frame[:3, :3] = np.linalg.qr(reference.affine[:3, axes], mode="complete")[0]
    frame[:, 3] = reference.affine @ [*(np.array(reference.values.shape) - 1) / 2, 1]

    def image(picture: Picture, partner: Picture) -> Any:
        picture = picture.blurred(common_sizes(picture, partner, size), 0.8)
        values, affine = np.squeeze(picture.values), (np.linalg.inv(frame) @ picture.affine)[:count]
        # A few bright voxels would squeeze all tissue into one bin.
        values = np.minimum(values, np.quantile(values[values > 0], 0.995))
        result, spacing = itk.GetImageFromArray(values.T.copy()), np.linalg.norm(affine[:, axes], axis=0)
        result.SetSpacing(spacing.tolist())
        result.SetDirection((affine[:, axes] / spacing).ravel().tolist())
        result.SetOrigin(affine[:, 3].tolist())
        return result

    transform = itk.Euler3DTransform() if count == 3 else itk.Euler2DTransform()
    method = itk.ImageRegistrationMethod()
    method.SetNumberOfWorkUnits(1)
    method.SetMetricAsMattesMutualInformation(32)
    method.SetInterpolator(itk.sitkLinear)
    # A step of 1 is a millimetre, and for angles about a millimetre at the object's edge.
    method.SetOptimizerScales([(extent.mean() / 3) ** 2] * (2 * count - 3) + [1.0] * count)
    method.SetShrinkFactorsPerLevel([2, 1])
    method.SetSmoothingSigmasPerLevel([1.5 * size, 0])
    method.SetInitialTransform(transform, inPlace=True)
    try:
        fixed, moving = image(reference, other), image(other, reference)
        share = _SEARCH_SAMPLES / fixed.GetNumberOfPixels()
        method.SetMetricSamplingStrategy(method.RANDOM)
        method.SetMetricSamplingPercentagePerLevel([min(1.0, 4 * share), min(1.0, share)], 1)
        method.SetOptimizerAsRegularStepGradientDescent(size, 0.02 * size, 60, 0.6, 1e-8)
        method.Execute(fixed, moving)
    except RuntimeError:
        return None
    matrix = np.eye(4)
    matrix[:count, :count] = np.reshape(transform.GetMatrix(), (count, count))
    matrix[:count, 3] = transform.GetTranslation()
    return frame @ matrix @ np.linalg.inv(frame)


def itk_text(matrix: np.ndarray) -> str:
    """A motion as the ITK transform that resamples the moved image onto the reference."""
    lps = (_RAS_TO_LPS @ matrix @ _RAS_TO_LPS).round(12) + 0.0
    numbers = " ".join(f"{value:.12g}" for value in (*lps[:3, :3].ravel(), *lps[:3, 3]))
    return (
        "#Insight Transform File V1.0\n#Transform 0\nTransform: AffineTransform_double_3_3\n"
        f"Parameters: {numbers}\nFixedParameters: 0 0 0\n"
    )
