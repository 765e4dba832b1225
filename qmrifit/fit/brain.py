"""What tissues reveal, on whole 3-D images."""

import warnings
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qmrifit.engine import status
from qmrifit.methods.brain import RECEIVE_ORDER, TRANSMIT_ORDER
from qmrifit.methods.mt.proton_density import PURE, WHITE_MATTER_PERCENT
from qmrifit.toolkit.arrays import Maps


def _checked(values: ArrayLike, tissues: tuple[ArrayLike, ...], voxel_size: ArrayLike) -> tuple[Any, Any]:
    from qmrifit.methods.brain.fields import Fractions
    from qmrifit.methods.brain.image import Image

    image, *shares = (
        np.nan_to_num(np.asarray(own, np.float32), posinf=0, neginf=0) for own in (values, *tissues)
    )
    if image.ndim != 3 or any(own.shape != image.shape for own in shares):
        raise ValueError("the map, gm, wm and csf must be 3-D arrays of one shape")
    if any(own.min() < 0 or own.max() > 1.001 for own in shares):
        raise ValueError("gm, wm and csf must be fractions, from 0 to 1")
    sizes = np.asarray(voxel_size, float)
    if sizes.shape not in ((), (3,)) or not (np.isfinite(sizes) & (sizes > 0)).all():
        raise ValueError(f"voxel_size must be one or three positive numbers: {sizes}")
    return Image(np.maximum(image, 0), np.diag([*np.broadcast_to(sizes, 3), 1.0])), Fractions(*shares)


def _status(values: np.ndarray) -> np.ndarray:
    return np.where(values > 0, status.FITTED, status.NO_SIGNAL).astype(np.uint8)


def pd(
    m0: ArrayLike,
    gm: ArrayLike,
    wm: ArrayLike,
    csf: ArrayLike,
    *,
    voxel_size: ArrayLike = 1.0,
    order: int = RECEIVE_ORDER,
) -> Maps:
    """PD and MTV from an amplitude and the fractions of the tissues. `voxel_size` is in mm.

    Without enough pure CSF deep in the brain, a warning says so and there is no MTVmap.
    """
    from qmrifit.methods.brain import fields

    amplitude, tissues = _checked(m0, (gm, wm, csf), voxel_size)
    even = amplitude.values / fields.smooth_field(amplitude, tissues, order)
    if not (white := even[(tissues.white >= PURE) & (even > 0)]).size:
        raise ValueError(f"wm reaches {PURE} in no voxel with a signal")
    maps = {"PDmap": even * np.float32(WHITE_MATTER_PERCENT / white.mean(dtype=float))}
    try:
        water, _ = fields.water_amplitude(amplitude.holding(even), tissues)
        maps["MTVmap"] = fields.tissue_volume(even, water, tissues.brain)
    except fields.TooLittleTissue as error:
        warnings.warn(f"There is no MTVmap, because {error}.", stacklevel=2)
    return maps | {"status": _status(even)}


def unicort(
    r1: ArrayLike,
    gm: ArrayLike,
    wm: ArrayLike,
    csf: ArrayLike,
    *,
    voxel_size: ArrayLike = 1.0,
    order: int = TRANSMIT_ORDER,
) -> Maps:
    """R1 and B1 from an R1 that was fitted with the nominal angles. B1 averages 100 % in the brain."""
    from qmrifit.methods.brain.fields import transmit_field

    apparent, tissues = _checked(r1, (gm, wm, csf), voxel_size)
    b1 = transmit_field(apparent, tissues, order) * (apparent.values > 0)
    return {"R1map": apparent.values * b1**2, "TB1map": 100 * b1, "status": _status(b1)}
