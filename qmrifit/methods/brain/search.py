"""Finds the affine from a template's brain to a head, wherever that lies in its image.

The template has no skull, so it is compared within its brain and a dark rim, which stands for the bone.
"""

import itertools
from collections.abc import Iterator

import numpy as np
from scipy import fft, ndimage

from qmrifit.frozen import frozen
from qmrifit.images.grid import Grid
from qmrifit.images.rigid import moved, rigid
from qmrifit.methods.brain.image import Image, box_around, corners
from qmrifit.methods.brain.polynomial import Polynomials
from qmrifit.methods.brain.priors import distance_outside

_SEARCH_MM = 8.0
_PITCHES_DEGREES = (-45, -30, -15, 0, 15, 30, 45)
# Of the template, which is larger than most brains.
_SIZES = (0.8, 0.9, 1.0)
_SCALES = (0.65, 1.2)
_RIM_MM = 6.0
# With this score, no further view is tried.
_BEYOND_DOUBT = 0.62
# What is taken for fat, as a multiple of the local median.
_FAT = 1.9
# The share of the template that a position must keep in the field of view.
_LEAST_OVERLAP = 0.6
# The blur (a Gaussian's SD) and the distance between samples in mm, and the most steps.
_COARSE, _FINE = (5.0, 8.0, 25), (2.5, 4.0, 15)


@frozen
class Match:
    # Takes a world point of the template to the head.
    matrix: np.ndarray
    # The squared correlation of their intensities.
    score: float

    @property
    def scales(self) -> np.ndarray:
        return np.linalg.svd(self.matrix[:3, :3], compute_uv=False)

    @property
    def is_plausible(self) -> bool:
        within = _SCALES[0] < self.scales.min() and self.scales.max() < _SCALES[1]
        return bool(within and np.linalg.det(self.matrix) > 0)


def find_in_head(template: Image, head: Image) -> Match:
    """The best match over several views of a head, of which later ones are tried only in doubt."""
    matches = [Match(np.eye(4), 0.0)]
    for view in _views(head):
        matches.append(Matcher(template, view).find())
        if matches[-1].is_plausible and matches[-1].score > _BEYOND_DOUBT:
            break
    return max(matches, key=lambda match: (match.is_plausible and match.score > 0, match.score))


def _views(head: Image) -> Iterator[Image]:
    """From 0 to 1. Bright scalp draws the template out to it, so the first view lacks what is brightest."""
    lit = head.values > 0.15 * np.quantile(head.values, 0.95)
    if not lit.any():
        return

    def clipped(values: np.ndarray) -> Image:
        return head.holding(np.minimum(values / max(np.quantile(values[lit], 0.9), 1e-30), 1))

    even = head.values / _shading(head, lit)
    yield clipped(np.where(ndimage.binary_dilation(even > _FAT), 0, even))
    # Where the contrast is high, that has cut holes in the white matter.
    yield clipped(even)
    yield clipped(head.values)


def _shading(head: Image, lit: np.ndarray) -> np.ndarray:
    """The local median of a head, roughly: a quadratic of least absolute error in the logarithm."""
    logs, weights = np.log(np.where(lit, head.values, 1)), lit.astype(np.float32)
    for _ in range(5):
        field, _levels = Polynomials(logs.shape, 2).fit([logs], [weights])
        weights = lit / np.maximum(np.abs(logs - field), 0.1)
    return np.exp(np.clip(field, field[lit].min(), field[lit].max()))


class Matcher:
    """`head` has bright white matter and dark bone. Both images have voxels of about 2 mm."""

    def __init__(self, template: Image, head: Image) -> None:
        self.template, self.head = template, head
        brain = template.holding(template.values > 0.2 * template.values.max())
        self.region = template.holding((distance_outside(brain) <= _RIM_MM).astype(np.float32))
        self.centre = brain.points(brain.values).mean(axis=0)
        self.seen = head.holding(np.ones_like(head.values))

    def find(self) -> Match:
        """The best of the affines that start from each size's best position."""
        starts = self._search()
        rough = [self._refine(start, *_COARSE) for start in starts]
        rough = [match for match in rough if match.is_plausible] or rough
        if not rough:
            return Match(np.eye(4), 0.0)
        return self._refine(max(rough, key=lambda match: match.score).matrix, *_FINE)

    def _search(self) -> list[np.ndarray]:
        """For each size, the pitch and position of highest correlation, all positions at once by FFT."""
        field = box_around(corners(self.head.grid), _SEARCH_MM)
        reach = np.array([90.0, 110.0, 100.0])
        box = box_around(np.array([-reach, reach]), _SEARCH_MM)
        shape = [fft.next_fast_len(own + other, real=True) for own, other in zip(field.shape, box.shape)]
        seen = self.seen.on(field).values > 0.5
        head = self.head.coarse(4.0).blurred(3.0).on(field).values * seen
        ones, plain, squared = (
            fft.rfftn(values, shape) for values in (seen.astype(np.float32), head, head**2)
        )
        template, region = self.template.coarse(4.0).blurred(3.0), self.region.coarse(4.0)
        best: dict[float, Match] = {}
        for size, pitch in itertools.product(_SIZES, _PITCHES_DEGREES):
            pose = rigid(np.array([0, 0, 0, np.radians(pitch), 0, 0]), np.zeros(3)) @ np.diag(
                [size] * 3 + [1]
            )
            pose[:3, 3] = -pose[:3, :3] @ self.centre
            weight, values = (image.on(box, np.linalg.inv(pose)).values for image in (region, template))
            inside, first, second = (fft.rfftn(weight * values**power, shape).conj() for power in range(3))
            count, head_sum, head_squares, own_sum, own_squares, products = (
                fft.irfftn(spectrum, shape)
                for spectrum in (
                    *(ones * inside, plain * inside, squared * inside),
                    *(ones * first, ones * second, plain * first),
                )
            )
            overlap = count / weight.sum()
            count = np.maximum(count, 1)
            variances = (head_squares - head_sum**2 / count) * (own_squares - own_sum**2 / count)
            # The floor keeps rounding errors in empty air from looking like a match.
            floor = 1e-4 * variances.max() + 1e-20
            correlation = (products - head_sum * own_sum / count) / np.sqrt(np.maximum(variances, floor))
            scores = np.where(overlap > _LEAST_OVERLAP, correlation * np.sqrt(overlap.clip(0)), 0)
            if scores.max() > (best[size].score if size in best else 0):
                pose[:3, 3] += _shift(np.unravel_index(scores.argmax(), shape), shape, field, box)
                best[size] = Match(pose, float(scores.max()))
        return [match.matrix for match in best.values()]

    def _refine(self, matrix: np.ndarray, blur_mm: float, step_mm: float, steps: int) -> Match:
        """Gauss-Newton on the twelve parameters, with a gain that may vary smoothly over the head."""
        samples = self.region.coarse(step_mm)
        points = samples.points(samples.values > 0.5)
        wanted = self.template.blurred(blur_mm).at(points).astype(float)
        offsets = np.column_stack([(points - self.centre) / 100, np.ones(len(points))])
        gains = offsets
        head = self.head.coarse(step_mm / 2).blurred(0.9 * blur_mm)
        slopes = [head.holding(slope) for slope in np.gradient(head.values)]
        from_offsets = np.diag([100.0, 100.0, 100.0, 1.0])
        from_offsets[:3, 3] = self.centre
        matrix, score = matrix.copy(), 0.0
        for _ in range(steps):
            places = moved(matrix, points)
            seen = self.seen.at(places, order=0) > 0
            if seen.mean() < _LEAST_OVERLAP / 2:
                return Match(matrix, 0.0)
            places = places[seen]
            found = head.at(places, beyond="nearest").astype(float)
            if not found.var() > 0:
                return Match(matrix, 0.0)
            shading = np.column_stack([gains[seen] * found[:, None], np.ones(len(found))])
            weights = _least_squares(shading, wanted[seen])
            residuals = wanted[seen] - np.einsum("ni,i->n", shading, weights)
            score = 1 - float(residuals.var() / wanted[seen].var())
            gain = np.einsum("ni,i->n", gains[seen], weights[:-1])
            per_voxel = np.column_stack([gain * slope.at(places, beyond="nearest") for slope in slopes])
            per_mm = np.einsum("ni,ij->nj", per_voxel, np.linalg.inv(head.affine[:3, :3]))
            geometry = (per_mm[:, :, None] * offsets[seen, None, :]).reshape(-1, 12)
            change = _least_squares(np.column_stack([geometry, shading]), residuals)[:12].reshape(3, 4)
            change *= min(1.0, step_mm / max(np.abs(change).max(), 1e-9))
            matrix[:3] += change @ np.linalg.inv(from_offsets)
            if np.abs(change).max() < 0.03 * step_mm:
                break
        return Match(matrix, score)


def _shift(peak: tuple[np.intp, ...], shape: list[int], field: Grid, box: Grid) -> np.ndarray:
    """In mm, from the peak of a circular correlation."""
    voxels = np.where(np.array(peak) >= field.shape, np.array(peak) - shape, peak)
    return field.affine[:3, 3] + _SEARCH_MM * voxels - box.affine[:3, 3]


def _least_squares(design: np.ndarray, values: np.ndarray) -> np.ndarray:
    columns = np.ascontiguousarray(design.T)
    normal = np.einsum("in,jn->ij", columns, columns)
    normal += np.diag(1e-8 * np.diag(normal) + 1e-30)
    return np.linalg.solve(normal, np.einsum("in,n->i", columns, values))
