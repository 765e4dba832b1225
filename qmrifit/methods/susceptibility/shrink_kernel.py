"""The step of ADMM that acts on voxels: it thresholds the gradient, and returns what pulls on chi.

Each axis keeps one number a voxel, `split`. The part of it within the threshold is ADMM's scaled multiplier,
and the rest is the shrunk gradient. The box is periodic.
"""

from qmrifit.engine.dialect import Floats, declared, fill, inline, part
from qmrifit.engine.kernel import Kernel


@declared
class Axis:
    size: int
    # In ppm a voxel: before this pass, and after it.
    split: Floats
    next_split: Floats
    # One number each, in arrays so that the arithmetic stays in single precision.
    threshold: Floats
    relaxation: Floats
    inverse_side_squared: Floats


@declared
class Shrinking:
    chi: Floats
    planes: Axis
    rows: Axis
    columns: Axis
    # G'(shrunk gradient - multiplier), for the planes from `first_plane` on.
    first_plane: int
    pull: Floats


@inline
def _multiplier(split: float, threshold: float) -> float:
    return min(max(split, -threshold), threshold)


@inline
def _advance(split: float, step: float, threshold: float, relaxation: float) -> float:
    """The next split, given chi's step to the next voxel."""
    shrunk = split - _multiplier(split, threshold)
    return split + relaxation * (step - shrunk)


@inline
def _pull(split: float, threshold: float) -> float:
    """The shrunk gradient less the multiplier."""
    multiplier = _multiplier(split, threshold)
    return split - multiplier - multiplier


@inline
def _along(chi: Floats, axis: Axis, start: int, place: int, stride: int, pull: Floats) -> None:
    """For a run of voxels from `start`, the first of which is at `place` along the axis."""
    size, lap = pull.size, stride * axis.size
    back = start - stride + (lap if place == 0 else 0)
    forward = start + stride - (lap if place == axis.size - 1 else 0)
    behind, own, ahead = part(chi, back, size), part(chi, start, size), part(chi, forward, size)
    split_behind, split = part(axis.split, back, size), part(axis.split, start, size)
    next_split = part(axis.next_split, start, size)
    threshold, relaxation, weight = axis.threshold[0], axis.relaxation[0], axis.inverse_side_squared[0]
    # One loop over all these arrays would not be vectorised.
    for i in range(size):
        next_split[i] = _advance(split[i], ahead[i] - own[i], threshold, relaxation)
    for i in range(size):
        # The voxel behind may be another thread's, so its split is computed again.
        before = _advance(split_behind[i], own[i] - behind[i], threshold, relaxation)
        pull[i] += weight * (_pull(before, threshold) - _pull(next_split[i], threshold))


@inline
def _around(chi: Floats, axis: Axis, start: int, stride: int, pull: Floats) -> None:
    """For one whole lap of an axis, whose two ends wrap."""
    for place, count in ((0, 1), (1, axis.size - 2), (axis.size - 1, 1)):
        _along(chi, axis, start + place * stride, place, stride, part(pull, place * stride, count * stride))


def _shrink(task: Shrinking) -> None:
    width = task.columns.size
    area = task.rows.size * width
    for plane in range(task.pull.size // area):
        pull, start = part(task.pull, plane * area, area), (task.first_plane + plane) * area
        fill(pull, 0.0)
        _along(task.chi, task.planes, start, task.first_plane + plane, area, pull)
        _around(task.chi, task.rows, start, width, pull)
        for row in range(task.rows.size):
            _around(task.chi, task.columns, start + row * width, 1, part(pull, row * width, width))


SHRINK = Kernel("shrink", _shrink)
