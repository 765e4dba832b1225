"""The NIfTI-1 and NIfTI-2 headers, as NumPy records.

nibabel reads them too, and the tests hold this module to it; but importing it takes a fifth of a short run.
"""

import math
from typing import Any

import numpy as np

_QUATERNION = ("quatern_b", "quatern_c", "quatern_d")
_OFFSET = ("qoffset_x", "qoffset_y", "qoffset_z")
_ROWS = ("srow_x", "srow_y", "srow_z")
GEOMETRY = ("qform_code", "sform_code", *_QUATERNION, *_OFFSET, *_ROWS)
# NumPy's types by their NIfTI codes. Colours are "V".
DATA_TYPES = {
    **{2: "u1", 256: "i1", 4: "i2", 512: "u2", 8: "i4", 768: "u4", 1024: "i8", 1280: "u8"},
    **{16: "f4", 64: "f8", 32: "c8", 1792: "c16", 128: "V3", 2304: "V4"},
}


def _record(size: int, fields: dict[str, tuple[Any, int]]) -> np.dtype:
    """From the type and the byte offset of each field that is used."""
    formats, offsets = zip(*fields.values())
    return np.dtype({"names": list(fields), "formats": formats, "offsets": offsets, "itemsize": size})


NIFTI_1 = _record(
    348,
    {
        **{"sizeof_hdr": ("i4", 0), "dim": ("8i2", 40), "datatype": ("i2", 70), "bitpix": ("i2", 72)},
        **{
            "pixdim": ("8f4", 76),
            "vox_offset": ("f4", 108),
            "scl_slope": ("f4", 112),
            "scl_inter": ("f4", 116),
        },
        **{"xyzt_units": ("u1", 123), "descrip": ("S80", 148), "magic": ("S4", 344)},
        **{"qform_code": ("i2", 252), "sform_code": ("i2", 254)},
        **{name: ("f4", 256 + 4 * i) for i, name in enumerate((*_QUATERNION, *_OFFSET))},
        **{name: ("4f4", 280 + 16 * i) for i, name in enumerate(_ROWS)},
    },
)
NIFTI_2 = _record(
    540,
    {
        **{"sizeof_hdr": ("i4", 0), "magic": ("S8", 4), "datatype": ("i2", 12), "bitpix": ("i2", 14)},
        **{"dim": ("8i8", 16), "pixdim": ("8f8", 104), "vox_offset": ("i8", 168), "scl_slope": ("f8", 176)},
        **{"scl_inter": ("f8", 184), "descrip": ("S80", 240), "xyzt_units": ("i4", 500)},
        **{"qform_code": ("i4", 344), "sform_code": ("i4", 348)},
        **{name: ("f8", 352 + 8 * i) for i, name in enumerate((*_QUATERNION, *_OFFSET))},
        **{name: ("4f8", 400 + 32 * i) for i, name in enumerate(_ROWS)},
    },
)
_MAGIC = {NIFTI_1: b"n+1", NIFTI_2: b"n+2\0\r\n\x1a\n"}


def parse_header(block: bytes) -> np.ndarray | None:
    """A record without dimensions, in the file's byte order; None if the block begins with neither header."""
    for kind, magic in _MAGIC.items():
        if len(block) >= kind.itemsize:
            order: Any = "<" if int.from_bytes(block[:4], "little") == kind.itemsize else ">"
            header = np.frombuffer(bytearray(block), kind.newbyteorder(order), 1).reshape(())
            if header["magic"].item()[:3] == magic[:3]:
                return header
    return None


def new_header(shape: tuple[int, ...], dtype: type) -> np.ndarray:
    """Little-endian, and without geometry."""
    kind = NIFTI_1 if max(shape) < 1 << 15 else NIFTI_2
    header = np.zeros((), kind.newbyteorder("<"))
    header["sizeof_hdr"], header["magic"], header["vox_offset"] = (
        kind.itemsize,
        _MAGIC[kind],
        least_offset(header),
    )
    header["dim"], header["pixdim"], header["scl_slope"] = [len(shape), *shape, *[1] * (7 - len(shape))], 1, 1
    header["datatype"] = next(code for code, name in DATA_TYPES.items() if np.dtype(name) == dtype)
    header["bitpix"] = 8 * np.dtype(dtype).itemsize
    return header


def least_offset(header: np.ndarray) -> int:
    """Where the voxels begin if there is no extension."""
    return header.dtype.itemsize + 4


def voxel_type(header: np.ndarray) -> np.dtype | None:
    name = DATA_TYPES.get(int(header["datatype"]))
    order: Any = header["datatype"].dtype.byteorder
    return np.dtype(name).newbyteorder(order) if name else None


def best_affine(header: np.ndarray) -> np.ndarray:
    """The sform, else the qform, else Analyze's convention. Raises ValueError for an impossible qform."""
    affine = np.eye(4)
    handedness, *sides = header["pixdim"][:4].astype(float)
    if header["sform_code"]:
        affine[:3] = [header[name] for name in _ROWS]
    elif header["qform_code"]:
        affine[:3, :3] = (
            _rotation(*(float(header[name]) for name in _QUATERNION)) * sides * [1, 1, handedness]
        )
        affine[:3, 3] = [header[name] for name in _OFFSET]
    else:
        exists = np.arange(3) < header["dim"][0]
        steps = np.where(exists, sides, 1) * [-1, 1, 1]
        affine[:3, :3], affine[:3, 3] = (
            np.diag(steps),
            -steps * (np.where(exists, header["dim"][1:4], 1) - 1) / 2,
        )
    return affine


def _rotation(b: float, c: float, d: float) -> np.ndarray:
    length, rounding = b * b + c * c + d * d, 3 * float(np.finfo(np.float32).eps)
    if not length < 1 + rounding:
        raise ValueError("its quaternion is longer than 1")
    a = math.sqrt(1 - length) if length < 1 - rounding else 0.0
    cross = np.array([[0, -d, c], [d, 0, -b], [-c, b, 0]])
    return np.eye(3) + 2 * (a * cross + cross @ cross) / (a * a + length)
