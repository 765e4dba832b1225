"""Writes gzipped NIfTI, compressing slabs on all threads into one ordinary gzip stream."""

import hashlib
import struct
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from qmrifit.engine.threads import Threads
from qmrifit.images.deflate import deflate_piece, zlib
from qmrifit.images.grid import Grid
from qmrifit.images.header import GEOMETRY, new_header
from qmrifit.images.masked import Masked
from qmrifit.images.volume import Stored, Volume, finite
from qmrifit.version import __version__

# No name and no time, so that equal maps are equal files.
_GZIP_HEADER = b"\x1f\x8b\x08\0\0\0\0\0\0\xff"
_LAST_BLOCK = b"\x03\0"


def _header(grid: Grid, volumes: int, dtype: type) -> bytes:
    shape = (*grid.shape, volumes) if volumes > 1 else grid.shape[: max(2, grid.header["dim"][0])]
    header = new_header(shape, dtype)
    for field in GEOMETRY:
        header[field] = grid.header[field]
    header["pixdim"][:4] = grid.header["pixdim"][:4]
    # Millimetres, where the input does not say; seconds for a fourth axis.
    header["xyzt_units"] = (int(grid.header["xyzt_units"]) & 7 or 2) | 8
    header["descrip"] = f"qmrifit {__version__}"
    return header.tobytes() + bytes(4)


def _gzip(volumes: Sequence[Volume], threads: Threads) -> Iterator[bytes]:
    labels = all(
        isinstance(each, Stored) and each.buffer.dtype == np.uint8 and not each.is_scaled for each in volumes
    )

    def compress(piece: tuple[Volume, tuple[int, int]]) -> tuple[memoryview, bytes]:
        volume, slab = piece
        values = volume.raw(*slab) if labels and isinstance(volume, Stored) else volume.read(*slab)
        if not labels and not isinstance(volume, Masked):
            values = finite(values)
        data = np.ascontiguousarray(values, np.uint8 if labels else "<f4").view(np.uint8).data
        return data, deflate_piece(data)

    header = _header(volumes[0].grid, len(volumes), np.uint8 if labels else np.float32)
    yield _GZIP_HEADER + deflate_piece(header)
    check, size = zlib.crc32(header), len(header)
    for data, deflated in threads.stream(
        compress, ((volume, slab) for volume in volumes for slab in volume.grid.slabs)
    ):
        check, size = zlib.crc32(data, check), size + len(data)
        yield deflated
    yield _LAST_BLOCK + struct.pack("<II", check, size & 0xFFFFFFFF)


def write_image(path: Path, volumes: Sequence[Volume], threads: Threads) -> str:
    """Returns the file's SHA-256."""
    digest = hashlib.sha256()
    with path.open("xb") as file:
        for chunk in _gzip(volumes, threads):
            file.write(chunk)
            digest.update(chunk)
    return digest.hexdigest()
