"""The picture of a scan that shows where the head was."""

from collections.abc import Callable, Mapping, Sequence
from functools import cache
from pathlib import Path

import numpy as np

from qmrifit.images.nifti import read_image
from qmrifit.images.picture import Picture
from qmrifit.images.volume import Formula, Storage, Stored, Volume
from qmrifit.toolkit.job import Input, Job

Reader = Callable[[Input], Sequence[Stored]]


def file_reader(roots: Mapping[str, str], storage: Storage | None = None) -> Reader:
    """Reads each file once."""
    read = cache(lambda dataset, path: read_image(Path(roots[dataset]) / path, path, storage))
    return lambda item: read(item.dataset, item.path)


def picture_of(job: Job, images: Sequence[Input], read: Reader) -> Picture:
    """The sum of the magnitudes of some of a job's images."""
    real, imaginary = ([item for item in job.inputs if item.part == part] for part in ("real", "imag"))
    volumes: list[Volume] = []
    for item in images:
        volume: Volume = read(item)[item.volume]
        if item.part == "real" and len(real) == len(imaginary):
            other = imaginary[real.index(item)]
            volume = Formula(np.hypot, volume, read(other)[other.volume])
        if not volumes or volume.grid.matches(volumes[0].grid):
            volumes.append(volume)
    if len(volumes) == 1:
        return Picture.of(volumes[0])
    return Picture.of(Formula(lambda *values: sum(map(np.abs, values[1:]), np.abs(values[0])), *volumes))
