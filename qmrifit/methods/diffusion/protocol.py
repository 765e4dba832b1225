"""What planning tells a diffusion fit."""

from collections.abc import Mapping, Sequence
from itertools import accumulate

import numpy as np

from qmrifit.bids.gradients import B_UNIT, b_values, is_linear
from qmrifit.frozen import frozen
from qmrifit.methods.diffusion import encoding_tables
from qmrifit.methods.diffusion.series import DiffusionSeries


@frozen
class Table:
    """The encoding file of one series."""

    path: str
    # How many volumes it describes, and which of those the scanner did not derive.
    volumes: int
    measured: Sequence[int]


@frozen
class DiffusionProtocol:
    # In s/m², by slice and measured volume; with one slice if all are alike.
    btensors: Sequence[Sequence[Sequence[Sequence[float]]]]
    # Whether each of those signals is fitted.
    used: Sequence[Sequence[bool]]
    # Unit vectors with their signs, where the tables had them.
    vectors: Sequence[Sequence[float]] | None
    # How many slices the table lists; 0 if its rows are volumes.
    slices: int
    # One for each of the joined series.
    tables: Sequence[Table]
    # The raw images that a preprocessed one stands for.
    originals: Sequence[str]
    # By which the group level compares protocols.
    summary: Mapping[str, Sequence[str]]

    @classmethod
    def of(cls, series: DiffusionSeries, used: np.ndarray) -> "DiffusionProtocol":
        encoding = series.encoding
        return cls(
            encoding.tensors.tolist(),
            used.tolist(),
            None if encoding.vectors is None else encoding.vectors.tolist(),
            encoding.slices,
            [
                Table(own.files[0].path, len(own.measured) + len(own.derived), own.measured)
                for own in (part.encoding for part in series.parts or [series])
            ],
            series.originals,
            {"DiffusionShells": encoding_tables.shells(encoding.tensors)},
        )

    @property
    def volume_numbers(self) -> list[int]:
        """Of the measured volumes, with joined series counted on from each other."""
        starts = accumulate((table.volumes for table in self.tables), initial=0)
        return [start + volume for start, table in zip(starts, self.tables) for volume in table.measured]


def describe(series: DiffusionSeries) -> str:
    tensors, count = series.encoding.tensors, len(series.parts)
    b = b_values(tensors)
    return (
        f"dwi with {b.shape[1]} volumes of {'linear' if is_linear(tensors) else 'tensor-valued'} encoding"
        f"{f' in {count} series' * (count > 1)}{', slice by slice' * (len(b) > 1)}, "
        f"up to b = {b.max() / B_UNIT:.0f} s/mm²."
    )
