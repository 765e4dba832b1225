"""The steps from echoes to susceptibility, in the order of the 2024 consensus."""

from collections.abc import Sequence

import numpy as np

from qmrifit.engine.threads import Threads
from qmrifit.frozen import frozen
from qmrifit.methods.susceptibility import checks, masking
from qmrifit.methods.susceptibility.background import remove_background
from qmrifit.methods.susceptibility.box import Box, bounds
from qmrifit.methods.susceptibility.field import Echoes, advance, fit_field
from qmrifit.methods.susceptibility.fourier import FourierBox
from qmrifit.methods.susceptibility.inversion import MOST_PASSES, invert
from qmrifit.notes import Notes

# In mm, between the mask and its periodic copies.
_GAP = 24.0
_LEAST_KEPT_SHARE = 0.6
# In Hz. A field that spans less is rounding error.
_LEAST_SPAN = 1e-3


class Unmappable(ValueError):
    """The images leave nothing to invert."""


@frozen
class Parameters:
    # The protons' frequency in MHz, which is Hz for each ppm.
    megahertz: float
    # 1 if paramagnetic tissue makes the phase grow with time, else -1.
    sign: int
    # V-SHARP's largest radius, in mm.
    radius: float
    # The weight of total variation.
    regularisation: float


@frozen
class Susceptibility:
    """In the shape of the grid. The mean over the mask is 0."""

    ppm: np.ndarray
    mask: np.ndarray
    passes: int


def map_susceptibility(
    scans: Sequence[Echoes],
    region: np.ndarray,
    is_brain: bool,
    parameters: Parameters,
    threads: Threads,
    notes: Notes,
) -> Susceptibility:
    """`region` holds the voxels that may be used: the brain, or else whatever is not air."""
    grid = scans[0].magnitudes[0].grid
    if min(grid.shape) < 3:
        raise Unmappable(f"QSM needs a volume, but the image has {min(grid.shape)} slice(s). Use a 3-D scan.")
    if not region.any():
        raise Unmappable("the mask for QSM is empty. Check that it belongs to these images.")
    checks.check_geometry(grid, notes)
    box = Box(grid, region)
    measured = box.mask.copy()
    for scan in scans:
        measured &= box.read(scan.magnitudes[0]) > 0
    mask = _not_empty(masking.coherent_part(advance(box, scans[0]), measured, is_brain))
    field = fit_field(box, scans, mask, threads, notes)
    mask = _not_empty(masking.well_fitted_part(mask, field.misfit))
    if np.ptp(field.hertz[mask]) < _LEAST_SPAN:
        raise Unmappable(
            "its phase gives the same field in every voxel, as if the phase images were blank, or copies "
            "of one echo. Convert them again."
        )
    if is_brain and (share := mask.sum() / box.mask.sum()) < _LEAST_KEPT_SHARE:
        notes.warn(
            f"The phase is usable in only {100 * share:.0f} % of the brain mask. Check desc-QSM_mask, "
            "and that the coils were combined with their phase."
        )
    checks.check_unfiltered(field.hertz, mask, box.spacing, notes)

    total = (field.hertz - field.hertz[mask].mean()) * (parameters.sign / parameters.megahertz)
    result = invert_total_field(total, mask, box.spacing, box.field_direction, parameters, threads)
    if result.passes == MOST_PASSES:
        notes.warn(f"The inversion had not settled after {MOST_PASSES} passes. Raise QSM.regularisation.")
    checks.check_sign(result.ppm, field.decay, result.mask, parameters.sign, notes)
    return Susceptibility(box.paste(result.ppm), box.paste(result.mask), result.passes)


def invert_total_field(
    field: np.ndarray,
    mask: np.ndarray,
    spacing: np.ndarray,
    direction: np.ndarray,
    parameters: Parameters,
    threads: Threads,
) -> Susceptibility:
    """Background removal, inversion and referencing. `field` is in ppm, and `direction` is B0's."""
    held = bounds(mask)
    shape = mask[held].shape
    box = FourierBox.around(shape, spacing, max(_GAP, parameters.radius + spacing.max()), threads)
    local, kept = remove_background(box, box.pad(field[held]), box.pad(mask[held]), parameters.radius)
    kept = _not_empty(kept)
    inversion = invert(box, local, direction, parameters.regularisation)
    chi = np.where(
        kept, inversion.susceptibility - float(inversion.susceptibility[kept].mean(dtype=float)), 0
    )
    result = Susceptibility(np.zeros(mask.shape, np.float32), np.zeros_like(mask), inversion.passes)
    unpadded = tuple(map(slice, shape))
    result.ppm[held], result.mask[held] = chi[unpadded], kept[unpadded]
    return result


def _not_empty(mask: np.ndarray) -> np.ndarray:
    if not mask.any():
        raise Unmappable(
            "no solid region has a phase that QSM can use. Check the phase images, their units, and the mask."
        )
    return mask
