"""Whether a series of echoes is a CPMG train."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np


class EchoTrain(NamedTuple):
    spacing: float
    # Each echo's place in the train, from 1.
    numbers: Sequence[int]


def echo_numbers(times: Sequence[float]) -> EchoTrain | None:
    """None unless the echoes follow evenly from time 0."""
    spacing = (times[-1] - times[0]) / (len(times) - 1)
    first = round(times[0] / spacing)
    numbers = list(range(first, first + len(times)))
    if not 1 <= first <= 8:
        return None
    spacing = float(np.dot(times, numbers) / np.dot(numbers, numbers))
    # Some scanners round echo times to whole milliseconds.
    rounded = spacing > 0.004 and all(abs(1000 * time - round(1000 * time)) < 1e-6 for time in times)
    slack = max(0.03 * spacing, 0.0006 * rounded)
    even = all(abs(time - number * spacing) < slack for time, number in zip(times, numbers))
    return EchoTrain(spacing, numbers) if even else None
