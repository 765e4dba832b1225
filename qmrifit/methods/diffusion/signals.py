"""The volumes of a diffusion series, as the kernels take them."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import compress
from posixpath import basename

import numpy as np

from qmrifit.bids.dataset import RAW
from qmrifit.bids.gradients import B_UNIT, b_values
from qmrifit.engine.voxels import VoxelModel
from qmrifit.errors import CollectionError
from qmrifit.images.grid import Grid
from qmrifit.images.volume import Formula, Volume, scaled
from qmrifit.methods.diffusion.protocol import DiffusionProtocol
from qmrifit.toolkit.job import Input
from qmrifit.toolkit.quality import Axis
from qmrifit.toolkit.workspace import Maps, Workspace

# In s/mm². Up to this b, a shell's mean signal does not depend on the shape of its b-tensors.
_SHAPELESS_B = 150.0
_SAME_B = 10.0


class _Interleaved(Volume):
    """Each slice from the volume that `choices` names for it."""

    def __init__(self, volumes: Sequence[Volume], choices: np.ndarray) -> None:
        self.grid, self.volumes, self.choices = volumes[0].grid, volumes, choices

    def read(self, start: int, stop: int, indices: np.ndarray | None = None) -> np.ndarray:
        area = self.grid.shape[0] * self.grid.shape[1]
        pieces = [
            self.volumes[self.choices[index]].read(max(start, index * area), min(stop, (index + 1) * area))
            for index in range(start // area, (stop - 1) // area + 1)
        ]
        return np.concatenate(pieces)[slice(None) if indices is None else indices]


class _SliceNumber(Volume):
    """From 1, since the kernels take only positive known values."""

    def __init__(self, grid: Grid) -> None:
        self.grid = grid

    def read(self, start: int, stop: int, indices: np.ndarray | None = None) -> np.ndarray:
        voxels = np.arange(start, stop) if indices is None else start + indices
        return (voxels // (self.grid.shape[0] * self.grid.shape[1]) + 1).astype(np.float32)


def _least_weighted(volumes: Sequence[Volume], b: np.ndarray) -> list[Volume]:
    """Bright images for the mask. In slice-wise encoding no volume is bright in every slice."""
    order = np.argsort(b, axis=1, kind="stable")
    if len(b) == 1:
        return [volumes[volume] for volume in order[0, :3]]
    return [_Interleaved(volumes, order[:, 0])]


def _images(workspace: Workspace[DiffusionProtocol]) -> list[list[Input]]:
    """Of each series: its magnitude, or its real and imaginary parts."""
    by_role: dict[str, list[Input]] = {}
    for item in workspace.job.inputs:
        if item.role != "companion":
            by_role.setdefault(item.role, []).append(item)
    return list(by_role.values())


def _magnitudes(workspace: Workspace[DiffusionProtocol]) -> list[Volume]:
    """Of every measured volume, once each image is known to have its table's size."""
    inputs, slices = workspace.inputs, workspace.protocol.slices
    volumes: list[Volume] = []
    for images, table in zip(_images(workspace), workspace.protocol.tables, strict=True):
        sizes = [(len(inputs.series(item)), table.volumes, "volume") for item in images]
        for present, described, what in sizes + [(workspace.grid.shape[2], slices, "slice")] * bool(slices):
            if present != described:
                raise CollectionError(
                    f"{images[0].path}: has {present} {what}(s), but {table.path} describes {described}. "
                    "Give the table that belongs to this image."
                )
        if not inputs.series(images[0])[0].grid.matches(workspace.grid):
            raise workspace.refuse(
                f"it and {basename(images[0].path)} lie on different grids, so they cannot be joined. "
                "Preprocess them as one series, or leave one out with --bids-filter-file."
            )
        parts = [
            [inputs.aligned(replace(item, volume=volume)) for volume in table.measured] for item in images
        ]
        volumes += parts[0] if len(parts) == 1 else [Formula(np.hypot, *pair) for pair in zip(*parts)]
    return volumes


def _on_one_scale(
    workspace: Workspace[DiffusionProtocol], volumes: Sequence[Volume], b: np.ndarray
) -> list[Volume]:
    """A scanner may scale each of the joined series anew. `b` is in s/mm², and the mask must be set."""
    counts = [len(table.measured) for table in workspace.protocol.tables]
    if len(counts) == 1:
        return list(volumes)
    owners = np.repeat(np.arange(len(counts)), counts)
    lowest = [(owners == series) & (b < b.min() + _SAME_B) for series in range(len(counts))]
    if b.min() > _SHAPELESS_B or not all(map(np.any, lowest)):
        workspace.notes.warn(
            "The joined series share no low b-value, so they are taken to have one intensity scale. "
            "The maps are wrong if they do not: give each a volume at b = 0."
        )
        return list(volumes)
    means = [
        Formula(lambda *values: np.mean(values, axis=0), *compress(volumes, chosen)) for chosen in lowest
    ]
    gains = [workspace.median_ratio(means[0], mean) for mean in means]
    for images, gain in zip(_images(workspace)[1:], gains[1:]):
        workspace.notes.corrected(
            f"{images[0].path} was multiplied by {gain:.4f}, to match the first series at b = {b.min():.0f}."
        )
    return [scaled(volume, gains[owner]) for volume, owner in zip(volumes, owners)]


def fit_series(
    workspace: Workspace[DiffusionProtocol],
    model: Callable[[np.ndarray, np.ndarray], VoxelModel],
    keep: Sequence[str] = (),
) -> Maps:
    """`model` is given the b-tensors of the volumes that are read, and which of their signals to use."""
    protocol = workspace.protocol
    tensors, used = np.array(protocol.btensors), np.array(protocol.used)
    volumes, b = _magnitudes(workspace), b_values(tensors) / B_UNIT
    workspace.set_mask(_least_weighted(volumes, b))
    volumes = _on_one_scale(workspace, volumes, b[0])
    chosen = [volume for volume in np.argsort(b.mean(axis=0), kind="stable") if used[:, volume].any()]
    by_slice = len(tensors) > 1
    workspace.fields["BValueRange"] = [round(float(end), 2) for end in (b[used].min(), b[used].max())]
    if protocol.originals:
        own = (item.path for item in workspace.job.direct_inputs if item.dataset == RAW)
        workspace.fields["BasedOn"] = [path.partition("/")[2] for path in (*protocol.originals, *own)]
    return workspace.fit(
        model(tensors[:, chosen], used[:, chosen]),
        [volumes[volume] for volume in chosen],
        {"block": [_SliceNumber(workspace.grid)] * by_slice},
        None if by_slice else Axis("b (s/mm²)", b[0, chosen].tolist()),
        keep=keep,
    )
