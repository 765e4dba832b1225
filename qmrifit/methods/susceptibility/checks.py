"""Signs, in the images themselves, that a susceptibility map is wrong."""

import numpy as np

from qmrifit.images.grid import Grid
from qmrifit.notes import Notes

# In mm.
THICK_SLICE = 2.5
_THIN_SLAB = 30.0
_SLOW_WIDTH = 12.0
_LEAST_SLOW_SHARE = 0.5
_FASTEST_SHARE = 0.01
# In ppm.
_CLEARLY_NEGATIVE = -0.005


def check_geometry(grid: Grid, notes: Notes) -> None:
    if (side := grid.spacing.max()) > THICK_SLICE:
        notes.warn(f"The slices are {side:.3g} mm thick, so susceptibility reads low. QSM wants about 1 mm.")
    if (depth := (grid.spacing * grid.shape).min()) < _THIN_SLAB:
        notes.warn(f"The slab is only {depth:.3g} mm thick, so the susceptibility of large parts reads low.")
    axes = grid.affine[:3, :3] / grid.spacing
    if np.abs(axes.T @ axes - np.eye(3)).max() > 0.02:
        notes.warn("The voxels are sheared, which the dipole ignores. Use the images as they were acquired.")
    if not grid.is_oriented:
        notes.warn("The image has no orientation, so the main field is taken to lie along its third axis.")


def check_unfiltered(field: np.ndarray, mask: np.ndarray, spacing: np.ndarray, notes: Notes) -> None:
    """A true field is mostly slow variation, which is what SWI's filter takes out."""
    sides = np.clip(np.round(_SLOW_WIDTH / spacing).astype(int), 1, mask.shape)
    counts = mask.shape // sides

    def blocks(values: np.ndarray) -> np.ndarray:
        return values[tuple(map(slice, counts * sides))].reshape(np.c_[counts, sides].ravel())

    within = (1, 3, 5)
    if not (inside := blocks(mask).all(axis=within)).any():
        return
    slow, whole = np.abs(blocks(field).mean(axis=within)), np.abs(blocks(field)).mean(axis=within)
    if np.median(slow[inside]) < _LEAST_SLOW_SHARE * np.median(whole[inside]):
        notes.warn(
            "The field has no slow variation, as if the phase were high-pass filtered for SWI. If it is, "
            "susceptibility reads far too low: export the unfiltered phase."
        )


def check_sign(
    susceptibility: np.ndarray, decay: np.ndarray, mask: np.ndarray, sign: int, notes: Notes
) -> None:
    """In a brain, the fastest decay away from the surface is that of veins and iron, both paramagnetic."""
    from scipy.ndimage import binary_erosion

    if not (inner := binary_erosion(mask, iterations=3)).any():
        return
    values, rates = susceptibility[inner], decay[inner]
    excess = values[rates >= np.quantile(rates, 1 - _FASTEST_SHARE)].mean() - values.mean()
    if excess < _CLEARLY_NEGATIVE:
        notes.warn(
            f"Susceptibility falls where R2* rises (by {-excess:.3f} ppm), so its sign is probably wrong. "
            f"Veins and the pallidum must be bright; if they are dark, pass --option QSM.sign={-sign}."
        )
