"""The template that comes with the extra, at the 2 mm at which brains are found."""

from functools import cache, cached_property

import numpy as np
from scipy import ndimage

from qmrifit.frozen import frozen
from qmrifit.images.nifti import read_image
from qmrifit.methods.brain.image import Image, box_around
from qmrifit.methods.brain.templates import bundled_file

VOXEL_MM = 2.0
# Room for the skull, and for a brain that an affine fits poorly.
MARGIN_MM = 12.0


@frozen
class Priors:
    """All on one grid, and from 0 to 1. `t1` is 0 outside the brain."""

    t1: Image
    brain: Image
    grey: Image
    white: Image

    @cached_property
    def levels(self) -> list[float]:
        """The intensities of CSF, grey and white matter in `t1`."""
        csf = self.brain.values - self.grey.values - self.white.values
        pure = (csf > 0.9, self.grey.values > 0.85, self.white.values > 0.9)
        return [float(np.median(self.t1.values[where])) for where in pure]


@cache
def load_priors() -> Priors:
    t1, grey, white = (Image.of(read_image(bundled_file(name))[0]) for name in ("t1", "gm", "wm"))
    brain = t1.holding(t1.values > 0).coarse(VOXEL_MM)
    grid = box_around(brain.points(brain.values > 0.5), VOXEL_MM, MARGIN_MM)

    def prepared(image: Image) -> Image:
        values = image.coarse(VOXEL_MM).on(grid).values / image.values.max()
        return Image(np.ascontiguousarray(values), grid.affine)

    return Priors(prepared(t1), prepared(brain), prepared(grey), prepared(white))


def distance_outside(mask: Image) -> np.ndarray:
    """In mm from the nearest voxel of a mask."""
    return ndimage.distance_transform_edt(np.asarray(mask.values) < 0.5, mask.grid.spacing)
