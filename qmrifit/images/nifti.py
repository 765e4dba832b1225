"""Reads NIfTI files, and refuses those that cannot hold what they claim."""

import math
import os
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from qmrifit.bids.text import unreadable
from qmrifit.errors import CollectionError
from qmrifit.images.deflate import gzip, zlib
from qmrifit.images.grid import Grid
from qmrifit.images.header import best_affine, least_offset, parse_header, voxel_type
from qmrifit.images.volume import Storage, Stored

# A whole brain at 100 micrometres has 4e9 voxels.
MAX_VOXELS = 1 << 33
MAX_VOLUMES = 1 << 15
_MAX_HEADER_BYTES = 1 << 28
_MAX_DEFLATE_RATIO = 1040
_CHUNK_BYTES = 1 << 22
_CORRUPTION: Any = (EOFError, zlib.error, gzip.BadGzipFile, OverflowError)
# The codes of xyzt_units other than millimetres; and the voxel sizes, in mm, that MRI can have.
_LENGTH_UNITS = {1: ("metres", 1000.0), 3: ("microns", 0.001)}
_VOXEL_MM = (0.002, 50.0)
_CURE = "Convert or copy the image again."


class _Invalid(Exception):
    pass


def read_image(path: Path, shown: str | None = None, storage: Storage | None = None) -> list[Stored]:
    """The volumes of a file. `shown` is its name in messages."""
    shown = shown or str(path)
    if not path.is_file():
        raise unreadable(path, shown)
    try:
        file = path.open("rb")
    except OSError as error:
        raise unreadable(path, shown, error) from None
    with file:
        try:
            return _read(file, storage or Storage())
        except _Invalid as error:
            raise CollectionError(f"{shown}: {error}. {_CURE}") from None
        except _CORRUPTION as error:
            raise CollectionError(f"{shown}: truncated or corrupt ({error}). {_CURE}") from None


def _opening(path: Path) -> bytes:
    """The bytes of the header. Empty for a file that cannot be read: its fit will say why."""
    if not path.is_file():
        return b""
    try:
        with (gzip.open if path.suffix == ".gz" else open)(path, "rb") as file:
            block: Any = file.read(540)
    except (OSError, *_CORRUPTION):
        return b""
    return bytes(block)


def count_volumes(path: Path) -> int:
    try:
        return _grid(_parse_header(_opening(path)))[1]
    except _Invalid:
        return 0


def count_bytes(path: Path) -> int:
    """Of the voxels, as the header claims."""
    if (header := parse_header(_opening(path))) is None or (dtype := voxel_type(header)) is None:
        return 0
    axes, *sizes = header["dim"].tolist()
    return abs(math.prod(sizes[:axes])) * dtype.itemsize


def holds_complex(path: Path) -> bool:
    header = parse_header(_opening(path))
    return header is not None and (dtype := voxel_type(header)) is not None and dtype.kind == "c"


def _read(file: BinaryIO, storage: Storage) -> list[Stored]:
    size = os.fstat(file.fileno()).st_size
    opening = file.read(64)
    if size == 0:
        raise _Invalid("the file is empty")
    if opening.startswith((b"/annex/objects", b"version https://git-lfs")):
        raise _Invalid("the file is a placeholder; fetch its content with `datalad get` or `git lfs pull`")
    compressed = opening.startswith(b"\x1f\x8b")
    file.seek(0)
    stream: Any = gzip.GzipFile(fileobj=file) if compressed else file
    block = stream.read(540)
    header = _parse_header(block)
    grid, volumes = _grid(header)
    dtype, offset = voxel_type(header), float(header["vox_offset"])
    if dtype is None:
        raise _Invalid(f"its header has the unknown data type {header['datatype']}")
    if dtype.kind not in "iufc":
        raise _Invalid("its voxels are colours, not numbers")
    if not 0 <= offset <= _MAX_HEADER_BYTES:
        raise _Invalid(f"its header puts the voxels at byte {offset:g}")
    start, count = max(int(offset), least_offset(header)), grid.size * volumes
    needed = start + count * dtype.itemsize
    if needed > size * (_MAX_DEFLATE_RATIO if compressed else 1) or (compressed and not _holds(file, needed)):
        raise _Invalid(f"truncated: its header claims {needed:,} bytes, more than the file can hold")

    file.seek(0)
    stream = gzip.GzipFile(fileobj=file) if compressed else file
    stream.seek(start)
    # A GzipFile would inflate into a piece of its own, and copy that. The reader inside it does not.
    stream = getattr(whole := stream, "_buffer", stream)
    buffer = storage.allocate(count, dtype)
    step = _CHUNK_BYTES // dtype.itemsize
    for first in range(0, count, step):
        last = min(first + step, count)
        chunk = buffer.memory[first:last] if buffer.memory is not None else np.empty(last - first, dtype)
        if stream.readinto(chunk.view(np.uint8)) != chunk.nbytes:
            raise _Invalid(f"truncated: its header claims {needed:,} bytes, more than the file holds")
        if buffer.memory is None:
            buffer.put(first, chunk)
    whole.read(_CHUNK_BYTES)  # The checksum is verified at the end of the stream.

    slope, intercept = float(header["scl_slope"]), float(header["scl_inter"])
    if slope == 0 or not math.isfinite(slope):
        slope, intercept = 1.0, 0.0
    intercept = intercept if math.isfinite(intercept) else 0.0
    return [Stored(grid, buffer, volume * grid.size, slope, intercept) for volume in range(volumes)]


def _holds(file: BinaryIO, needed: int) -> bool:
    """Whether a gzip file inflates to `needed` bytes. In doubt, a large one is counted before it is kept."""
    file.seek(-4, os.SEEK_END)
    if needed < 1 << 27 or int.from_bytes(file.read(4), "little") == needed % (1 << 32):
        return True
    file.seek(0)
    stream = gzip.GzipFile(fileobj=file)
    while needed > 0 and (chunk := stream.read(_CHUNK_BYTES)):
        needed -= len(chunk)
    return needed <= 0


def _parse_header(block: bytes) -> np.ndarray:
    if (header := parse_header(block)) is None:
        raise _Invalid("not a NIfTI image")
    return header


def _grid(header: Any) -> tuple[Grid, int]:
    axes, *sizes = (int(size) for size in header["dim"])
    if not 1 <= axes <= 7 or min(sizes[:axes]) < 1:
        raise _Invalid(f"its header has the impossible dimensions {header['dim'].tolist()}")
    nx, ny, nz, *more = [*sizes[:axes], 1, 1]
    if nx * ny * nz > MAX_VOXELS or math.prod(more) > MAX_VOLUMES:
        raise _Invalid(
            f"its size, {sizes[:axes]}, is over the limit of {MAX_VOXELS:,} voxels or {MAX_VOLUMES:,} volumes"
        )
    header["pixdim"][0] = -1 if header["pixdim"][0] < 0 else 1
    header["pixdim"][1:4] = [abs(size) if size else 1 for size in header["pixdim"][1:4]]
    try:
        affine = best_affine(header)
    except ValueError as error:
        raise _Invalid(f"its qform is invalid ({error})") from None
    if not np.isfinite(affine).all() or np.linalg.matrix_rank(affine[:3, :3]) < 3:
        raise _Invalid("its affine is singular, so its voxels have no place")
    doubtful = ""
    if found := _LENGTH_UNITS.get(int(header["xyzt_units"]) & 7):
        unit, millimetres = found
        if _VOXEL_MM[0] < millimetres * np.linalg.norm(affine[:3, :3], axis=0).min() < _VOXEL_MM[1]:
            affine = np.diag([millimetres] * 3 + [1]) @ affine
        else:
            doubtful, header["xyzt_units"] = unit, 2
    return Grid((nx, ny, nz), affine, header, doubtful), math.prod(more)
