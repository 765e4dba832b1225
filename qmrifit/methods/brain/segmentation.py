"""From a head to its brain: align the template, classify, warp the template, classify again."""

import numpy as np
from scipy import ndimage

from qmrifit.frozen import frozen
from qmrifit.images.rigid import moved
from qmrifit.methods.brain.bias import Bias
from qmrifit.methods.brain.classes import CSF, GREY, WHITE, Classes, Prior, classify
from qmrifit.methods.brain.image import Image
from qmrifit.methods.brain.priors import VOXEL_MM, Priors, load_priors
from qmrifit.methods.brain.search import Match, find_in_head
from qmrifit.methods.brain.warp import Warp, demons, transformed

# What is accepted as a brain. docs/brain.md gives the match and the agreement of real heads.
_LEAST_MATCH = 0.35
_LEAST_COVERAGE = 0.85
# As a share of white matter. Without contrast, the priors alone would draw a brain in any ball of water.
_LEAST_CONTRAST = 0.1
_LEAST_AGREEMENT = 0.7
_VOLUMES_ML = (600.0, 2100.0)
# How far the priors are blurred before and after the warp, as a Gaussian's SD.
_AFFINE_BLUR_MM, _WARPED_BLUR_MM = 3.0, 2.0
# Of the bias field. Only a weighted image holds the receive field, which gets more once the warp is known.
_BIAS_ORDER, _WEIGHTED_BIAS_ORDER = 3, 4
# Gaps of up to twice this many voxels, as sulci, belong to the brain.
_CLOSING_VOXELS = 4
# White matter comes this near the brain's surface only where its prior is high, as in the brainstem.
_RIM_VOXELS, _DEEP_WHITE_PRIOR = 2, 0.15
# There, tissue must also be likelier than what lies around the brain.
_LEAST_RIM_TISSUE = 0.45
# As a multiple of white matter.
_BRIGHTEST = 1.6
_NATIVE_BLUR_MM = 0.6
_BATCH_VOXELS = 1 << 18


class NoBrain(Exception):
    """Its text says why an image shows no whole human brain."""


@frozen
class Tissues:
    """Arrays on the anatomy's grid. Within the mask the three fractions add up to 1."""

    mask: np.ndarray
    grey: np.ndarray
    white: np.ndarray
    csf: np.ndarray


@frozen
class Alignment:
    warp: Warp
    # The brain alone at 2 mm, free of bias and with the template's contrast, where it lies in the head.
    brain: Image
    # The share of the template's variance that the head explains, and of its brain that is in view.
    match: float
    coverage: float
    # The correlation of the white matter with the warped template's.
    agreement: float


def segment(anatomy: Image, finder: Image, mask: np.ndarray | None, kind: str) -> tuple[Tissues, Alignment]:
    """`finder` is the image that the template is searched in. A known `mask` is kept as it is.

    `kind` is "MTsat", "MP2RAGE", "VFA" or "T1w".
    """
    priors = load_priors()
    match = _find(priors, finder if mask is None else finder.holding(finder.values * mask))
    head, seen = _in_template(anatomy, match), _seen(anatomy, match)
    coverage, bias = (
        _coverage(priors, seen),
        Bias(head.values, seen, _slices(anatomy, head, match) if kind in ("MTsat", "VFA") else []),
    )
    known = None if mask is None else _in_template(anatomy.holding(mask), match).values

    def classified(
        templates: Priors, blur_mm: float, order: int, gain: np.ndarray | None
    ) -> tuple[Prior, Classes]:
        grey, white, brain = (
            image.blurred(blur_mm).values for image in (templates.grey, templates.white, templates.brain)
        )
        brain = np.clip(np.maximum(brain, grey + white), 0, 1)
        bias.restrict_to(seen & (brain > 0.003))
        prior = (
            Prior(grey, white, brain)
            if known is None
            else Prior(grey * known, white * known, known.clip(0, 1))
        )
        classes = classify(head.values, prior, bias, order, gain)
        if not (np.diff(classes.mixture.means[[CSF, GREY, WHITE]]) > _LEAST_CONTRAST).all():
            raise NoBrain("white matter is not clearly brighter than grey matter, or grey matter than CSF")
        return prior, classes

    def outline(prior: Prior, classes: Classes) -> np.ndarray:
        return _brain_mask(classes, prior) if known is None else known > 0.5

    prior, classes = classified(priors, _AFFINE_BLUR_MM, _BIAS_ORDER, None)
    levels = classes.mixture.means[[CSF, GREY, WHITE]]
    brain = np.interp(head.values / classes.gain, levels, priors.levels) * outline(prior, classes)
    warp, warped = _warp(priors, match, brain, seen)
    order = _WEIGHTED_BIAS_ORDER if kind == "T1w" else _BIAS_ORDER
    prior, classes = classified(warped, _WARPED_BLUR_MM, order, classes.gain)
    inside = outline(prior, classes)
    agreement = _agreement(classes.fractions[WHITE], warped, inside)

    placed = Image(inside, match.matrix @ head.affine)
    if mask is None:
        mask = placed.blurred(VOXEL_MM / 2).on(anatomy.grid).values > 0.5
    tissues = _native_tissues(anatomy, mask, placed, prior, classes)
    volume = float(tissues.grey.sum(dtype=float) + tissues.white.sum(dtype=float)) * anatomy.voxel_ml
    if not _VOLUMES_ML[0] < volume < _VOLUMES_ML[1]:
        raise NoBrain(f"its grey and white matter would take up {volume:.0f} ml")
    in_head = placed.holding(brain.astype(np.float32))
    return tissues, Alignment(warp, in_head, match.score, coverage, agreement)


def align_tissues(tissues: Tissues, affine: np.ndarray) -> Alignment:
    """The template's alignment with tissues that are known already."""
    priors = load_priors()
    fractions = (tissues.csf, tissues.grey, tissues.white)
    drawn = Image(np.sum([level * own for level, own in zip(priors.levels, fractions)], axis=0), affine)
    match = _find(priors, drawn)
    brain, seen = _in_template(drawn, match), _seen(drawn, match)
    coverage = _coverage(priors, seen)
    warp, warped = _warp(priors, match, brain.values, seen)
    white = _in_template(drawn.holding(tissues.white), match).values
    agreement = _agreement(white, warped, brain.values > 0.5 * priors.levels[CSF])
    return Alignment(warp, Image(brain.values, match.matrix @ brain.affine), match.score, coverage, agreement)


def _find(priors: Priors, finder: Image) -> Match:
    match = find_in_head(priors.t1, finder.coarse(VOXEL_MM))
    if not match.score >= _LEAST_MATCH:
        raise NoBrain(
            f"the template matches it nowhere (r² is {match.score:.2f}, and {_LEAST_MATCH} is needed)"
        )
    if not match.is_plausible:
        raise NoBrain(
            f"the template fits it only at {match.scales.min():.2f} to {match.scales.max():.2f} times its "
            "size"
        )
    return match


def _in_template(image: Image, match: Match) -> Image:
    placed = image.coarse(VOXEL_MM).on(load_priors().t1.grid, match.matrix)
    return placed.holding(np.ascontiguousarray(placed.values))


def _seen(image: Image, match: Match) -> np.ndarray:
    return _in_template(image.holding(np.ones_like(image.values)), match).values > 0


def _slices(anatomy: Image, head: Image, match: Match) -> list[np.ndarray]:
    """For each axis of the anatomy, where along it each voxel of `head` lies, in steps of 2 mm."""
    matrix = np.linalg.inv(anatomy.affine) @ match.matrix @ head.affine
    i, j, k = np.ix_(*map(np.arange, head.values.shape))
    along = (per_i * i + per_j * j + per_k * k for per_i, per_j, per_k in matrix[:3, :3])
    return [
        ((own - own.min()) * size / VOXEL_MM).astype(np.int16)
        for own, size in zip(along, anatomy.grid.spacing)
    ]


def _coverage(priors: Priors, seen: np.ndarray) -> float:
    coverage = float(seen[priors.brain.values > 0.5].mean())
    if coverage < _LEAST_COVERAGE:
        raise NoBrain(f"its field of view holds only {100 * coverage:.0f} % of a brain")
    return coverage


def _warp(priors: Priors, match: Match, brain: np.ndarray, seen: np.ndarray) -> tuple[Warp, Priors]:
    """The warp, and the priors after it."""
    # Beyond the field of view the two are made to agree, so that nothing pulls there.
    whole = priors.t1.holding(np.where(seen, brain, priors.t1.values).astype(np.float32))
    warp = Warp.of(match.matrix, demons(priors.t1, whole))
    images = (priors.t1, priors.brain, priors.grey, priors.white)
    return warp, Priors(*(transformed(image, warp.inverse_field) for image in images))


def _agreement(white: np.ndarray, warped: Priors, inside: np.ndarray) -> float:
    own, expected = white[inside].astype(float), warped.white.values[inside].astype(float)
    spread = own.std() * expected.std() if own.size else 0.0
    agreement = float(((own - own.mean()) * expected).mean() / spread) if spread else 0.0
    if agreement < _LEAST_AGREEMENT:
        raise NoBrain(
            f"its white matter is not where the template's is (r is {agreement:.2f}, "
            f"and {_LEAST_AGREEMENT} is needed)"
        )
    return agreement


def _brain_mask(classes: Classes, prior: Prior) -> np.ndarray:
    """Grey and white matter less what hangs on by a thread, with sulci and ventricles, and a rim of CSF."""
    tissue = classes.fractions[GREY] + classes.fractions[WHITE] > 0.5
    parts, count = ndimage.label(ndimage.binary_erosion(tissue))
    if not count:
        raise NoBrain("it shows no brain tissue")
    core = parts == 1 + np.bincount(parts.ravel())[1:].argmax()
    tissue &= ndimage.binary_dilation(core, iterations=2)
    near = ndimage.distance_transform_edt(~tissue) <= _CLOSING_VOXELS
    near = ndimage.binary_fill_holes(near | (prior.brain > 0.999))
    return ndimage.distance_transform_edt(near) > _CLOSING_VOXELS - 0.9


def _native_tissues(
    anatomy: Image, mask: np.ndarray, inside: Image, prior: Prior, classes: Classes
) -> Tissues:
    """Classifies the anatomy's own voxels, by the model that was fitted on the grid of `inside`."""
    rim = ~ndimage.binary_erosion(inside.values, iterations=_RIM_VOXELS) & (prior.white < _DEEP_WHITE_PRIOR)
    grey_or_white = classes.fractions[GREY] + classes.fractions[WHITE]
    # Finer voxels are noisier than the model knows.
    values = anatomy.blurred(np.where(anatomy.grid.spacing < 0.7 * VOXEL_MM, _NATIVE_BLUR_MM, 0)).values
    fractions = np.zeros((3, *mask.shape[::-1]), np.float32).transpose(0, 3, 2, 1)
    # In the order of the file, and so of memory.
    voxels = np.argwhere(mask.T)[:, ::-1]
    for first in range(0, len(voxels), _BATCH_VOXELS):
        batch = voxels[first : first + _BATCH_VOXELS]
        points = moved(anatomy.affine, batch.astype(float))
        gain, grey, white, tissue = (
            inside.holding(own).at(points, beyond="nearest")
            for own in (classes.gain, prior.grey, prior.white, grey_or_white)
        )
        even = values[tuple(batch.T)] / gain
        found = classes.mixture.brain_fractions(even, Prior(grey, white, np.ones_like(grey)))
        # Dura, marrow, vessels and noise can be as bright as tissue. They go with the CSF.
        at_rim = inside.holding(rim.view(np.uint8)).at(points, order=0, beyond="nearest") > 0
        is_other = (at_rim & ((found[WHITE] > 0.5) | (tissue < _LEAST_RIM_TISSUE))) | (
            even > _BRIGHTEST * classes.mixture.means[WHITE]
        )
        found[:, is_other] = 0
        found[CSF, is_other] = 1
        fractions[:, *batch.T] = found
    return Tissues(mask, fractions[GREY], fractions[WHITE], fractions[CSF])
