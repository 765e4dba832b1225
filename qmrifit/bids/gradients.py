"""Diffusion encodings as b-tensors, and the bval and bvec tables that describe the linear ones."""

import re
from dataclasses import replace

import numpy as np

from qmrifit.bids.dataset import BidsFile, Dataset
from qmrifit.bids.text import read_text
from qmrifit.errors import CollectionError
from qmrifit.frozen import frozen
from qmrifit.notes import Notes

# One s/mm², in s/m².
B_UNIT = 1e6
# Scanners report up to this much for images with no diffusion gradient, and for the scatter within a shell.
B_ZERO = 50 * B_UNIT
# Beyond any experiment: the units are wrong.
B_IMPOSSIBLE = 1e6 * B_UNIT
_DECIMAL_COMMA = re.compile(r"[+-]?\d+(,\d+)?([eE][+-]?\d+)?|nan", re.IGNORECASE)


@frozen
class Encoding:
    # In s/m² and the axes of bvec, of shape (slices, volumes, 3, 3); one slice if all are alike.
    tensors: np.ndarray
    # The table that counts the volumes comes first.
    files: tuple[BidsFile, ...] = ()
    # How many slices the table lists; 0 if its rows are volumes.
    slices: int = 0
    # Unit vectors with the signs that were written, which a tensor forgets.
    vectors: np.ndarray | None = None
    # The image's volumes, from 0, that the scanner derived from the others. They have no tensor here.
    derived: tuple[int, ...] = ()

    @property
    def measured(self) -> list[int]:
        """The volume that each tensor belongs to."""
        return np.delete(np.arange(self.tensors.shape[1] + len(self.derived)), list(self.derived)).tolist()


def b_values(tensors: np.ndarray) -> np.ndarray:
    return np.trace(tensors, axis1=-2, axis2=-1)


def linear_ones(tensors: np.ndarray) -> np.ndarray:
    """Which tensors a b-value and a direction describe."""
    b = b_values(tensors)
    return b - np.linalg.eigvalsh(tensors)[..., -1] <= 0.01 * b + B_UNIT


def is_linear(tensors: np.ndarray) -> bool:
    return bool(linear_ones(tensors).all())


def to_world(affine: np.ndarray) -> np.ndarray:
    """Turns bvec's axes into the scanner's. FSL reverses the first voxel axis of a right-handed grid."""
    left, _, right = np.linalg.svd(affine[:3, :3] / np.linalg.norm(affine[:3, :3], axis=0))
    rotation = left @ right
    return rotation * [-1, 1, 1] if np.linalg.det(rotation) > 0 else rotation


def linear_encoding(bvals: np.ndarray, bvecs: np.ndarray, notes: Notes) -> Encoding:
    """From b in s/mm² and vectors in rows or columns. Raises ValueError."""
    b = bvals.ravel() * B_UNIT
    if bvals.ndim > 1 and b.size not in bvals.shape:
        raise ValueError(f"bval has {len(bvals)} rows of {bvals.shape[1]} values. Give one row.")
    if bvecs.ndim != 2 or 3 not in bvecs.shape:
        raise ValueError(f"bvec has the shape {bvecs.shape}. Give three rows: x, y and z.")
    vectors = bvecs.T if len(bvecs) == 3 else bvecs
    if len(vectors) != b.size:
        raise ValueError(
            f"bval has {b.size} values, but bvec has {len(vectors)} vectors. Give each volume both."
        )
    for volume in np.flatnonzero(~((b >= 0) & (b < B_IMPOSSIBLE))):
        raise ValueError(f"b is {b[volume] / B_UNIT:g} for volume {volume} (from 0). Give it in s/mm².")
    vectors = np.where(np.isfinite(vectors).all(axis=1, keepdims=True), vectors, 0.0)
    lengths = np.linalg.norm(vectors, axis=1)
    missing = lengths < 1e-6
    derived = _trace_volumes(b, missing, notes)
    b, vectors, lengths, missing = (np.delete(rows, derived, 0) for rows in (b, vectors, lengths, missing))
    if b[missing].any():
        notes.assume(f"Volumes with no direction and b up to {b[missing].max() / B_UNIT:g} count as b = 0.")
    vectors = np.where(missing[:, None], 0.0, vectors / np.maximum(lengths, 1e-6)[:, None])
    weighted = b > B_ZERO
    if np.any(np.abs(lengths[weighted] - 1) > 0.02):
        shortest, longest = lengths[weighted].min(), lengths[weighted].max()
        seen = f"The vectors of bvec have lengths from {shortest:.3g} to {longest:.3g}"
        # Some protocols state one b-value, and reach the lower shells by shortening the vectors.
        if np.ptp(b[weighted]) <= B_ZERO and abs(longest - 1) <= 0.02:
            b = np.where(weighted, b * lengths**2, b)
            notes.warn(f"{seen} at one b-value: each b is multiplied by its squared length.")
        else:
            notes.warn(f"{seen}: they are normalised, and bval is taken as it stands.")
    tensors = b[:, None, None] * vectors[:, :, None] * vectors[:, None, :]
    return Encoding(tensors[None], vectors=vectors, derived=tuple(derived))


def _trace_volumes(b: np.ndarray, lacks_direction: np.ndarray, notes: Notes) -> list[int]:
    """Philips, among others, adds each shell's mean to the series, with its b and no direction."""
    volumes = np.flatnonzero(lacks_direction & (b > B_ZERO)).tolist()
    if volumes and not np.any(~lacks_direction & (b > B_ZERO)):
        raise ValueError(
            f"volume {volumes[0]} (from 0) has b = {b[volumes[0]] / B_UNIT:g} but no direction, and no other "
            "has one. Give the vectors; or, if the scanner derived this series from another, remove it."
        )
    if volumes:
        text = f"Left out volume {', '.join(map(str, volumes))} (from 0), with a b-value but no direction"
        if len(set(b[volumes])) == len(volumes):
            notes.assume(f"{text}: it is taken for a trace image that the scanner derived.")
        else:
            notes.warn(f"{text}. That is more than one trace image for each shell: check bvec.")
    return volumes


def read_bvals(dataset: Dataset, path: str) -> np.ndarray:
    return _read_numbers(dataset, path).ravel() * B_UNIT


def _read_numbers(dataset: Dataset, path: str) -> np.ndarray:
    lines = [line.partition("#")[0].strip() for line in read_text(dataset.root / path, path).splitlines()]
    rows = [line.replace(";", " ").split() for line in lines if line]
    if all(len(row) > 1 and all(map(_DECIMAL_COMMA.fullmatch, row)) for row in rows):
        rows = [[word.replace(",", ".") for word in row] for row in rows]
    else:
        rows = [" ".join(row).replace(",", " ").split() for row in rows]
    if len({len(row) for row in rows}) != 1:
        seen = f"its rows have {', '.join(str(len(row)) for row in rows[:6])} values" if rows else "empty"
        raise CollectionError(f"{path}: {seen}. Give each row one value for every volume.")
    try:
        return np.array([[float(word.replace("n/a", "nan")) for word in row] for row in rows])
    except ValueError as error:
        raise CollectionError(f"{path}: {str(error)[:80]}. Write numbers only.") from None


def nearest(dataset: Dataset, image: BidsFile, extension: str, suffix: str = "dwi") -> BidsFile | None:
    """The most specific table that an image inherits."""
    paths = dataset.inherited(image, extension, suffix)
    return BidsFile(dataset.key, paths[-1], image.name) if paths else None


def read_gradients(dataset: Dataset, image: BidsFile, notes: Notes) -> Encoding | None:
    """None if the image has neither table."""
    bval, bvec = (
        nearest(dataset, image, extension) or nearest(dataset, image, extension + "s")
        for extension in (".bval", ".bvec")
    )
    if not bval and not bvec:
        return None
    if not bval or not bvec:
        raise CollectionError(f"{image.path}: its .{'bvec' if bval else 'bval'} file is missing. Add it.")
    try:
        encoding = linear_encoding(
            _read_numbers(dataset, bval.path), _read_numbers(dataset, bvec.path), notes
        )
    except ValueError as error:
        raise CollectionError(f"{bval.path} and {bvec.path}: {error}") from None
    return replace(encoding, files=(bval, bvec))
