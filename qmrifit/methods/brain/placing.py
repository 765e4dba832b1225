"""A session's brain as it was written, placed on any of that session's maps. For the report and the group."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage

from qmrifit.derivatives.records import Record
from qmrifit.errors import CollectionError
from qmrifit.images.grid import Grid
from qmrifit.images.nifti import read_image
from qmrifit.images.resample import resample
from qmrifit.images.volume import Volume
from qmrifit.methods.brain.needs import TISSUES, read_placement
from qmrifit.methods.brain.templates import DEFAULT_SPACE, bundled_file


@dataclass
class SessionBrain:
    out_dir: Path
    # That of the Brain job, and those of all the session's jobs.
    record: Record
    records: list[Record]

    @classmethod
    def find(cls, out_dir: Path, records: Iterable[Record], session: str | None) -> "SessionBrain | None":
        """From a participant's sound records. None if the session has no brain."""
        own = [record for record in records if record["session"] == session]
        return next((cls(out_dir, record, own) for record in own if record["method"] == "Brain"), None)

    @property
    def spaces(self) -> list[str]:
        """The templates that it has transforms for."""
        return [key.removeprefix("from:") for key in self._paths if key.startswith("from:")]

    def tissues(self, record: Record, grid: Grid) -> dict[str, Volume]:
        """The mask, GM, WM and CSF, from 0 to 1, on the grid of a map of `record`."""
        back = self._to_anatomy(record)
        return {key: resample(volume, grid, back) for key, volume in self._volumes.items()}

    def labels(self, record: Record, grid: Grid, atlas: Volume, space: str = DEFAULT_SPACE) -> np.ndarray:
        """The label of the nearest voxel of an atlas in `space`, on the grid of a map of `record`."""
        back = self._to_anatomy(record)
        placed = grid if back is None else Grid(grid.shape, back @ grid.affine)
        return self._sample(atlas.array(), self._places(placed, atlas.grid, space), grid, order=0)

    def template(self, grid: Grid, space: str = DEFAULT_SPACE) -> dict[str, np.ndarray]:
        """The default template's brain and white matter, from 0 to 1, on the anatomy's grid."""
        t1, white = (read_image(bundled_file(name))[0] for name in ("t1", "wm"))
        where, fractions = self._places(grid, t1.grid, space), white.array()
        images = {"mask": (t1.array() > 0).view(np.uint8), "WM": fractions / fractions.max()}
        return {key: self._sample(values, where, grid, order=1) for key, values in images.items()}

    @cached_property
    def _paths(self) -> dict[str, Path]:
        return {output["key"]: self.out_dir / output["path"] for output in self.record["outputs"]}

    @cached_property
    def _volumes(self) -> dict[str, Volume]:
        return {key: read_image(self._paths[key])[0] for key in ("mask", *TISSUES)}

    def _to_anatomy(self, record: Record) -> np.ndarray | None:
        """Takes a world point of a job's maps to the anatomy. None if they are taken to lie alike."""
        for other in self.records:
            if record["inputs"][0] in other["files"] and other is not record:
                return self._to_anatomy(other)
        for other in self.records:
            if (
                other["method"] == "Placement"
                and other["outputs"]
                and other["inputs"][-1] in record["inputs"]
            ):
                return np.linalg.inv(read_placement(self.out_dir / other["outputs"][0]["path"]))
        return None

    def _places(self, grid: Grid, template: Grid, space: str) -> np.ndarray:
        from qmrifit.methods.brain.warp import places, read_transform

        if space not in self.spaces:
            raise CollectionError(
                f"{self._paths['mask']}: has no transform from {space}. "
                f"Run the participant level with --output-spaces {space}."
            )
        return places(read_transform(self._paths[f"from:{space}"]), grid, np.linalg.inv(template.affine))

    @staticmethod
    def _sample(values: np.ndarray, where: np.ndarray, grid: Grid, order: Any) -> np.ndarray:
        sampled = ndimage.map_coordinates(values, where, np.float32, order=order, mode="grid-constant")
        return sampled.reshape(grid.shape, order="F")
