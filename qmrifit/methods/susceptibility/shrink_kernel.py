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
def _advance(split: float, step: float, threshold: float, relaxation: float) -> tuple[float, float]:
    """The next split, given chi's step to the next voxel; and its shrunk part less its multiplier."""
    shrunk = split - min(max(split, -threshold), threshold)
    split += relaxation * (step - shrunk)
    multiplier = min(max(split, -threshold), threshold)
    return split, split - multiplier - multiplier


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
    for i in range(size):
        # The voxel behind may be another thread's, so its share is computed again.
        _, incoming = _advance(split_behind[i], own[i] - behind[i], threshold, relaxation)
        next_split[i], outgoing = _advance(split[i], ahead[i] - own[i], threshold, relaxation)
        pull[i] += weight * (incoming - outgoing)


def _shrink(task: Shrinking) -> None:
    height, width = task.rows.size, task.columns.size
    for line in range(task.pull.size // width):
        pull, start = part(task.pull, line * width, width), (task.first_plane * height + line) * width
        fill(pull, 0.0)
        _along(task.chi, task.planes, start, task.first_plane + line // height, height * width, pull)
        _along(task.chi, task.rows, start, line % height, width, pull)
        for first, count in ((0, 1), (1, width - 2), (width - 1, 1)):
            _along(task.chi, task.columns, start + first, first, 1, part(pull, first, count))


SHRINK = Kernel("shrink", _shrink)
