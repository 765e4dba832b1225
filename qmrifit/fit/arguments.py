"""What the functions on arrays share: names of maps, and checks of their arguments."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from qmrifit.methods.common.two_block import Block, Timing, timing_fault
from qmrifit.methods.t2.cpmg import EchoTrain, echo_numbers
from qmrifit.toolkit.arrays import per_image

Mask = ArrayLike | None
T1_MAPS, DECAY_MAPS = ("T1map", "R1map", "M0map"), ("R2starmap", "T2starmap")
T2_MAPS = ("T2map", "R2map", "M0map")


def echo_train(times: Sequence[float]) -> EchoTrain:
    if (train := echo_numbers(times)) is None:
        raise ValueError(f"echo_times must be evenly spaced from time 0: {times}")
    return train


def block_timing(
    times: ArrayLike, flip_angles: ArrayLike, tr: ArrayLike, cycle: float, shots: ArrayLike
) -> Timing:
    pair = range(2)
    first, second = map(
        Block,
        per_image(pair, times, "inversion_times", distinct=2).tolist(),
        np.radians(per_image(pair, flip_angles, "flip_angles")).tolist(),
        per_image(pair, tr, "tr").tolist(),
    )
    before, after = (per_image(pair, shots, "shots", positive=False) / (1 if np.ndim(shots) else 2)).tolist()
    timing = Timing(cycle, first, second, before, after)
    if cause := timing_fault(timing):
        raise ValueError(cause)
    return timing


def polar_pair(rows: Sequence[np.ndarray]) -> list[np.ndarray]:
    if len(rows) != 2:
        raise ValueError(f"the last axis must hold two blocks, not {len(rows)}")
    return [np.abs(rows[0]), np.abs(rows[1]), np.angle(rows[0]) - np.angle(rows[1])]
