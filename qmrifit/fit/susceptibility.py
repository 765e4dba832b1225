"""Susceptibility on arrays."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qmrifit.engine import status
from qmrifit.engine.resources import allowed_cores
from qmrifit.engine.threads import Threads
from qmrifit.fit.arguments import Mask
from qmrifit.images.grid import Grid
from qmrifit.images.volume import Stored
from qmrifit.methods.registry import resolve_settings
from qmrifit.methods.susceptibility.acquisition import MEGAHERTZ_PER_TESLA
from qmrifit.methods.susceptibility.field import Echoes
from qmrifit.methods.susceptibility.pipeline import Parameters, map_susceptibility
from qmrifit.notes import Notes
from qmrifit.toolkit.arrays import Maps, images, sorted_by


def qsm(
    signals: ArrayLike,
    echo_times: ArrayLike,
    field_strength: float,
    affine: ArrayLike,
    *,
    mask: Mask = None,
    **settings: Any,
) -> Maps:
    """Susceptibility in ppm ("Chimap") from complex echoes on three axes of space.

    `field_strength` is in tesla, and `affine` takes voxels to the scanner's mm. `mask` is the brain; without
    it the quality of the phase decides. `settings` are those of the QSM method: GE's phase needs `sign=-1`.
    What the command would warn of is a Python warning.
    """
    import warnings

    if not np.iscomplexobj(signals) or np.ndim(signals) != 4:
        raise ValueError("QSM needs complex signals with three axes of space and one of echoes")
    if not 0.02 <= field_strength <= 30:
        raise ValueError(f"field_strength must be in tesla: {field_strength}")
    matrix = np.asarray(affine, float)
    if matrix.shape != (4, 4) or not np.isfinite(matrix).all() or np.linalg.matrix_rank(matrix[:3, :3]) < 3:
        raise ValueError("affine must be an invertible 4 x 4 matrix")
    rows = images(signals, least=2, keep_complex=True)
    rows, times = sorted_by(rows, echo_times, "echo_times", len(rows))
    chosen, grid, notes = resolve_settings({"QSM": settings})["QSM"], Grid(rows[0].shape, matrix), Notes()
    parameters = Parameters(
        field_strength * MEGAHERTZ_PER_TESLA,
        -1 if chosen["sign"] == "-1" else 1,
        chosen["radius"],
        chosen["regularisation"],
    )
    magnitudes, phases = ([Stored.of(grid, part(row)) for row in rows] for part in (np.abs, np.angle))
    region = np.broadcast_to(np.asarray(True if mask is None else mask, bool), grid.shape)
    with Threads(allowed_cores()) as threads:
        scans = [Echoes(magnitudes, phases, times)]
        result = map_susceptibility(scans, region, mask is not None, parameters, threads, notes)
    for text in notes.warnings:
        warnings.warn(text, stacklevel=2)
    return {"Chimap": result.ppm, "status": result.mask * np.uint8(status.FITTED)}
