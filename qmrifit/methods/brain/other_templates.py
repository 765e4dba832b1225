"""Aligns a brain that has been found with a template other than the default one."""

from pathlib import Path

import numpy as np

from qmrifit.images.nifti import read_image
from qmrifit.methods.brain.image import Image, box_around
from qmrifit.methods.brain.priors import MARGIN_MM, VOXEL_MM, load_priors
from qmrifit.methods.brain.search import Matcher
from qmrifit.methods.brain.segmentation import NoBrain
from qmrifit.methods.brain.templates import Template
from qmrifit.methods.brain.warp import Warp, demons

# Of two brains without their skulls, which match better than a brain and a head.
_LEAST_MATCH = 0.65


def align_with(template: Template, brain: Image) -> Warp:
    """`brain` is 0 outside, and has the default template's contrast."""
    fixed = _read_brain(template)
    match = Matcher(fixed, brain).find()
    if not match.score >= _LEAST_MATCH:
        raise NoBrain(f"r² is {match.score:.2f}, and {_LEAST_MATCH} is needed")
    return Warp.of(match.matrix, demons(fixed, brain.on(fixed.grid, match.matrix)))


def _read_brain(template: Template) -> Image:
    """At 2 mm, with the histogram of the default template."""
    t1 = Image.of(read_image(Path(template.t1))[0])
    inside = t1.values > 0
    if template.mask:
        inside = Image.of(read_image(Path(template.mask))[0]).on(t1.grid).values > 0.5
    mask = t1.holding(inside).coarse(VOXEL_MM)
    if not (mask.values > 0.5).any():
        raise NoBrain("the template's brain is empty")
    priors, shares = load_priors(), np.linspace(0.01, 0.99, 25)
    wanted = np.quantile(priors.t1.values[priors.brain.values > 0.99], shares)
    matched = np.interp(t1.values, np.quantile(t1.values[inside], shares), wanted) * inside
    grid = box_around(mask.points(mask.values > 0.5), VOXEL_MM, MARGIN_MM)
    return t1.holding(matched).coarse(VOXEL_MM).on(grid)
