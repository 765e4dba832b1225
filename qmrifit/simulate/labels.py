"""Anatomy from a label volume, for the simulator to play its sequences on."""

import csv
import math
import re
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import nibabel as nib
import numpy as np

from qmrifit.simulate.grid import transform
from qmrifit.simulate.tissues import PROPERTIES, TISSUES, Matter

_HEAD_WIDTH_MM = 160.0
# Other names of TISSUES, in lower case and without spaces or hyphens.
_SYNONYMS = {
    "air": ("background",),
    "CSF": ("cerebrospinalfluid",),
    "GM": ("corticalgm", "cortex", "greymatter", "graymatter"),
    "WM": ("whitematter",),
    "ventricle": ("ventricles",),
    "bone": ("corticalbone", "skull"),
    "muscle": ("muscleandother",),
    "eye": ("eyes",),
    "cord": ("spinalcord", "cordandopticnerve"),
}
_KNOWN = {other: TISSUES[name] for name in TISSUES for other in (name.lower(), *_SYNONYMS.get(name, ()))}


@dataclass(frozen=True, eq=False)
class Anatomy:
    """A volume of tissues, with the middle of its brain (or else of all of it) at the scanner's origin."""

    # Each voxel's row of `table`, whose first row is air. A border of air surrounds them.
    rows: np.ndarray
    affine: np.ndarray
    table: Sequence[Matter]
    # The field of view in mm, unless it is fitted to the tissue. It always holds the top of the head.
    frame: tuple[float, float, float] | None = None

    @classmethod
    def of(cls, labels: np.ndarray, affine: np.ndarray, names: Mapping[int, str | Matter]) -> "Anatomy":
        """`names` gives each label but 0 the name of one of TISSUES, or properties of its own."""
        seen = np.zeros(int(labels.max()) + 1, bool)
        seen[labels] = True
        present = (np.flatnonzero(seen[1:]) + 1).tolist()
        if unnamed := [label for label in present if label not in names]:
            raise ValueError(f"the labels {unnamed[:10]} have no name. Give each a row in the table of names")
        matters = [own if isinstance(own := names[label], Matter) else _named(own) for label in present]
        table = list(dict.fromkeys([TISSUES["air"], *(matter for matter in matters if matter.pd)]))
        if len(table) == 1:
            raise ValueError("it holds nothing but air")
        lookup = np.zeros(max(present) + 1, np.min_scalar_type(len(table)))
        lookup[present] = [table.index(matter) if matter.pd else 0 for matter in matters]
        rows = np.ascontiguousarray(np.pad(lookup[labels], 1))  # Or each look-up would copy it.
        brain = np.array([matter.label in ("GM", "WM") for matter in table])
        centred = brain[rows] if brain.any() else rows > 0
        counts = [centred.sum(axis=others) for others in ((1, 2), (0, 2), (0, 1))]
        middle = [np.average(np.arange(len(count)), weights=count) for count in counts]
        placed = np.array(affine, float)
        placed[:3, 3] = -placed[:3, :3] @ middle
        return cls(rows, placed, table)

    @classmethod
    def read(cls, image: str | Path, names: str | Path | None = None) -> "Anatomy":
        """From a NIfTI file, and a TSV with the columns index and name: by default the one beside it.

        Further columns named as in PROPERTIES replace a tissue's values, or describe a new tissue.
        """
        path = Path(image)
        beside = [
            path.with_name(name) for name in (re.sub(r"\.nii(\.gz)?$", "", path.name) + ".tsv", "dseg.tsv")
        ]
        try:
            loaded = nib.squeeze_image(nib.Nifti1Image.from_image(nib.load(path)))
            labels = np.asarray(loaded.dataobj)
        except (OSError, EOFError, zlib.error, nib.filebasedimages.ImageFileError) as error:
            raise ValueError(f"{path}: cannot be read as NIfTI ({error}).") from None
        if labels.ndim != 3 or not 0 <= labels.min() <= labels.max() < 1 << 24 or (labels % 1).any():
            raise ValueError(f"{path}: is no label volume, which has three axes and whole numbers from 0.")
        if not (table := names or next(filter(Path.is_file, beside), None)):
            raise ValueError(f"{path}: no table names its labels. Write {beside[0]}, with index and name.")
        matters = _read_names(Path(table))
        try:
            return cls.of(labels.astype(np.min_scalar_type(int(labels.max()))), loaded.affine, matters)
        except ValueError as error:
            raise ValueError(f"{path}: {error}.") from None

    @cached_property
    def _extent(self) -> tuple[np.ndarray, np.ndarray]:
        """The lowest and the highest world coordinates of tissue."""
        points = transform(self.affine, [axis.astype(np.float32) for axis in np.nonzero(self.rows)])
        return points.min(axis=1) - self.voxel_size / 2, points.max(axis=1) + self.voxel_size / 2

    @property
    def voxel_size(self) -> float:
        return float(np.linalg.norm(self.affine[:3, :3], axis=0).min())

    @property
    def field_of_view(self) -> np.ndarray:
        """In mm along the world's axes, with some air all round."""
        return np.array(self.frame) if self.frame else np.ceil(1.1 * (self._extent[1] - self._extent[0]))

    @property
    def middle(self) -> np.ndarray:
        """Of the field of view."""
        middle = (self._extent[0] + self._extent[1]) / 2
        if self.frame:
            middle[2] = self._extent[1][2] - 0.45 * self.frame[2]
        return middle

    @property
    def size(self) -> float:
        """Its width over a head's. The fields are stretched by as much."""
        return float(self._extent[1][0] - self._extent[0][0]) / _HEAD_WIDTH_MM

    def rows_at(self, points: np.ndarray) -> np.ndarray:
        """The row of `table` at world coordinates of shape (3, ...)."""
        where = transform(np.linalg.inv(self.affine), points) + np.float32(0.5)
        indices = tuple(where.astype(np.intp))
        return self.rows.take(np.ravel_multi_index(indices, self.rows.shape, mode="clip"))


def _known(name: str) -> Matter | None:
    return _KNOWN.get(re.sub(r"[\s_-]", "", name).lower())


def _named(name: str) -> Matter:
    if matter := _known(name):
        return matter
    raise ValueError(
        f"no tissue is called {name!r}. Use one of {', '.join(TISSUES)}; or give it the columns pd, t1 and t2"
    )


def _described(row: Mapping[str, str]) -> Matter:
    given = {
        key: float(row[key].replace(",", ".")) for key in PROPERTIES if row.get(key) not in (None, "", "n/a")
    }
    for key, value in given.items():
        if not 0 <= value < math.inf or (value == 0 and key.startswith("t")):
            raise ValueError(f"{row['name']} cannot have a {key} of {value:g}")
    if not _known(row["name"]) and given.keys() >= {"pd", "t1", "t2"}:
        usual = {"t2star": given["t2"] / 2, "t1rho": given["t2"], "mt_saturation": 0.0, "mwf": 0.0}
        return Matter("scalp", **usual | given)
    known = _named(row["name"])
    return Matter(known.label, **{key: given.get(key, getattr(known, key)) for key in PROPERTIES})


def _read_names(path: Path) -> dict[int, Matter]:
    try:
        content = path.read_bytes()
        text = content.decode(
            "utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig", "replace"
        )
        lines = [line for line in text.splitlines() if line.strip("\t,; ")] or [""]
        separator = next((sign for sign in "\t;," if sign in lines[0]), "\t")
        header, *rows = ([cell.strip() for cell in row] for row in csv.reader(lines, delimiter=separator))
        named = [dict(zip(map(str.lower, header), row)) for row in rows]
        if not named or not all("index" in row and "name" in row for row in named):
            raise ValueError("it needs the columns index and name, and a row for each label")
        return {int(row["index"]): _described(row) for row in named}
    except (OSError, ValueError, csv.Error) as error:
        raise ValueError(f"{path}: {getattr(error, 'strerror', None) or error}.") from None
