"""The segmentations in --derivatives, and their labels on the grid of a map."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from qmrifit.bids.dataset import BidsFile, Dataset
from qmrifit.bids.names import build_name
from qmrifit.bids.segmentation import label_names
from qmrifit.images.grid import Grid
from qmrifit.images.nifti import read_image
from qmrifit.images.volume import Storage, Stored

# Any other space is a template's, which the affines do not relate to the maps.
_NATIVE_SPACES = (None, "T1w", "T2w", "anat", "orig", "native", "individual", "scanner")


@dataclass(frozen=True)
class Segmentation:
    # The same for every participant: the dataset, and the file's name less sub- and ses-.
    name: str
    labels: Stored
    names: dict[int, str]

    def on(self, grid: Grid, storage: Storage) -> Stored:
        """The label of the nearest voxel, and 0 beyond the segmentation."""
        source = self.labels.grid
        if source.matches(grid):
            return self.labels
        matrix = (np.linalg.inv(source.affine) @ grid.affine)[:3]
        buffer = storage.allocate(grid.size, np.float32)
        for start, stop in grid.slabs:
            voxels = np.array(np.unravel_index(np.arange(start, stop), grid.shape, order="F"))
            nearest = np.floor(matrix[:, :3] @ voxels + matrix[:, 3:] + 0.5).astype(np.int64)
            inside = ((nearest >= 0) & (nearest < np.array(source.shape)[:, None])).all(axis=0)
            if inside.any():
                flat = np.ravel_multi_index(tuple(nearest[:, inside]), source.shape, order="F")
                first, values = int(flat.min()), np.zeros(stop - start, np.float32)
                values[inside] = self.labels.read(first, int(flat.max()) + 1, flat - first)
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
    names = label_names(dataset, file)
    labels = read_image(dataset.root / file.path, storage=storage)[0]
    return Segmentation(f"{dataset.key}:{build_name(entities, 'dseg')}", labels, names)
