"""The regions of the group table: the tissues of --brain, atlases, and segmentations in --derivatives."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from qmrifit.bids.dataset import BidsFile, Dataset
from qmrifit.bids.names import build_name
from qmrifit.bids.segmentation import label_names
from qmrifit.errors import CollectionError
from qmrifit.frozen import frozen
from qmrifit.images.grid import Grid
from qmrifit.images.labels import standard_names
from qmrifit.images.nifti import read_image
from qmrifit.images.volume import Storage, Stored
from qmrifit.report.atlases import Atlas
from qmrifit.report.fits import Fit

# Any other space is a template's, which the affines do not relate to the maps.
_NATIVE_SPACES = (None, "T1w", "T2w", "anat", "orig", "native", "individual", "scanner")
TISSUES = "qmrifit:tissues"
_TISSUE_NAMES = {1: "GM", 2: "WM", 3: "CSF"}
# A voxel that holds less of one tissue would pull its median towards the next tissue's.
_PURE = 0.9
# Gives labels on the grid of one of a fit's maps.
Placer = Callable[[Fit, Grid, Storage], Stored]


@frozen
class Segmentation:
    # The same for every participant.
    name: str
    names: Mapping[int, str]
    place: Placer


def brain_segmentations(
    fits: Sequence[Fit], session: str | None, atlases: Sequence[Atlas]
) -> list[Segmentation]:
    """The session's tissues and the atlases; nothing if its brain was not found."""
    if not any(fit.method == "Brain" for fit in fits):
        return []
    from qmrifit.methods.brain.placing import SessionBrain

    brain = SessionBrain.find(fits[0].out_dir, [fit.record for fit in fits], session)
    if brain is None:
        return []
    _check_placements(fits, brain.record)
    # Without --register, where the labels lie depends on the grid alone.
    moved = any(fit.method == "Placement" for fit in fits)
    placers = {TISSUES: (_TISSUE_NAMES, partial(_pure_tissues, brain))}
    placers |= {item.name: (item.names, partial(_warped_atlas, brain, item)) for item in atlases}
    return [
        Segmentation(name, names, place if moved else _once_a_grid(place))
        for name, (names, place) in placers.items()
    ]


def _once_a_grid(place: Placer) -> Placer:
    last: list[Stored] = []

    def remembering(fit: Fit, grid: Grid, _storage: Storage) -> Stored:
        if not (last and last[0].grid.matches(grid)):
            last[:] = [place(fit, grid, Storage())]
        return last[0]

    return remembering


def _check_placements(fits: Sequence[Fit], brain: Mapping[str, Any]) -> None:
    """Only a record says which maps a transform of --register belongs to."""
    out_dir, claimed = fits[0].out_dir, {path for fit in fits for path in fit.record["files"]}
    session_folder = (out_dir / brain["outputs"][0]["path"]).parents[1]
    for path in session_folder.glob("*/sub-*_to-anat_*xfm.txt"):
        if (name := path.relative_to(out_dir).as_posix()) not in claimed:
            raise CollectionError(
                f"{name}: has no current record in logs/, so the tissues cannot be placed on the maps. "
                "Copy logs/ too, or run the participant level again."
            )


def _pure_tissues(brain: Any, fit: Fit, grid: Grid, storage: Storage) -> Stored:
    shares, buffer = brain.tissues(fit.record, grid), storage.allocate(grid.size, np.uint8)
    for slab in grid.slabs:
        pure = [shares[name].read(*slab) >= _PURE for name in _TISSUE_NAMES.values()]
        buffer.put(slab[0], np.select(pure, list(_TISSUE_NAMES)))
    return Stored(grid, buffer)


def _warped_atlas(brain: Any, atlas: Atlas, fit: Fit, grid: Grid, _storage: Storage) -> Stored:
    from qmrifit.methods.brain.templates import DEFAULT_SPACE

    if (space := atlas.space or DEFAULT_SPACE) not in brain.spaces:
        raise CollectionError(
            f"{atlas.path}: is in {space}, to which sub-{fit.record['participant']} was not aligned. "
            f"Fit with --output-spaces {space}."
        )
    return Stored.of(grid, brain.labels(fit.record, grid, atlas.labels, space))


def _nearest(labels: Stored, _fit: Fit, grid: Grid, storage: Storage) -> Stored:
    """The label of the nearest voxel, and 0 beyond the segmentation."""
    source = labels.grid
    if source.matches(grid):
        return labels
    matrix = (np.linalg.inv(source.affine) @ grid.affine)[:3]
    buffer = storage.allocate(grid.size, np.float32)
    for start, stop in grid.slabs:
        voxels = np.array(np.unravel_index(np.arange(start, stop), grid.shape, order="F"))
        nearest = np.floor(matrix[:, :3] @ voxels + matrix[:, 3:] + 0.5).astype(np.int64)
        inside = ((nearest >= 0) & (nearest < np.array(source.shape)[:, None])).all(axis=0)
        if inside.any():
            flat = np.ravel_multi_index(tuple(nearest[:, inside]), source.shape, order="F")
            first, values = int(flat.min()), np.zeros(stop - start, np.float32)
            values[inside] = labels.read(first, int(flat.max()) + 1, flat - first)
            buffer.put(start, values)
    return Stored(grid, buffer)


def find_segmentations(
    datasets: Iterable[Dataset], participant: str, session: str | None
) -> list[tuple[Dataset, BidsFile]]:
    """Of each dataset the session's own, or failing those the participant's."""
    found = []
    for dataset in datasets:
        files = [
            file
            for file in dataset.images(participant)
            if file.name.suffix == "dseg"
            and file.name.entities.get("space") in _NATIVE_SPACES
            and not file.name.entities.get("desc", "").endswith("status")
        ]
        own = [file for file in files if file.stated_session == session]
        found += [(dataset, file) for file in own or files if file.stated_session in (session, None)]
    return found


def read_segmentation(dataset: Dataset, file: BidsFile, storage: Storage) -> Segmentation:
    entities = {key: label for key, label in file.name.entities.items() if key not in ("sub", "ses")}
    labels = read_image(dataset.root / file.path, storage=storage)[0]
    names = label_names(dataset, file) or standard_names(labels)
    return Segmentation(f"{dataset.key}:{build_name(entities, 'dseg')}", names, partial(_nearest, labels))
