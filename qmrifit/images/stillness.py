"""Judges from the edges' slides whether an image has moved, and says so where they cannot tell."""

from enum import Enum, auto
from functools import cached_property

import numpy as np

from qmrifit.frozen import frozen
from qmrifit.images.profiles import SHORTEST_AXIS, Edges, Slide
from qmrifit.images.volume import Volume

LIMIT_VOXELS = 0.5
# Shares of the edges that agree. Noise reaches 0.1, and a still image with a nulled tissue 0.15 to 0.7.
_SOME, _MANY = 0.2, 0.4
# Every third voxel, to find what has moved too far for the finest profiles.
_COARSE_STEP = 3
_FAR_VOXELS = 3.0
# A round scalp is aliased alike at rest, so after a true turn the edges may match a little worse.
_LEAST_GAIN = 0.85


class Verdict(Enum):
    STILL = auto()
    MOVED = auto()
    # Both images show clear anatomy, and it matches nowhere nearby.
    LOST = auto()
    UNKNOWN = auto()


@frozen
class Finding:
    verdict: Verdict
    slide: Slide | None = None
    # Why the verdict is unknown.
    reason: str = ""


def _beyond_limit(slide: Slide) -> bool:
    return slide.voxels - 3 * slide.error > LIMIT_VOXELS


def _plain(slide: Slide | None) -> bool:
    """Whether the images match far better after this motion than at rest."""
    if not slide or not _beyond_limit(slide) or slide.support <= _SOME:
        return False
    return slide.gain > (1.4 if slide.support > _MANY else 2)


class Judge:
    """Compares images with a reference, on whose grid they lie."""

    def __init__(self, reference: Volume) -> None:
        self._reference = reference
        large = sum(size >= SHORTEST_AXIS for size in reference.grid.shape) >= 2
        self._edges = Edges(reference) if large else None

    @cached_property
    def _coarse(self) -> Edges:
        return Edges(self._reference, _COARSE_STEP)

    def compare(self, other: Volume) -> Finding:
        if not self._edges:
            return Finding(Verdict.UNKNOWN, reason="the images are too small")
        slide = self._edges.measure(other)
        if _plain(slide):
            return Finding(Verdict.MOVED, slide)
        if slide and slide.support > _SOME and not _beyond_limit(slide):
            return Finding(Verdict.STILL, slide)
        if slide and slide.support > _MANY and self._confirmed(slide, other):
            return Finding(Verdict.MOVED, slide)
        if not slide or slide.support <= _SOME:
            if _plain(far := self._coarse.measure(other)):
                return Finding(Verdict.MOVED, far)
            if not (self._edges.distinct and Edges(other).distinct):
                return Finding(Verdict.UNKNOWN, reason="noise hides their edges, or they have none")
            # Unlike contrasts match poorly even at rest, but then at least one scale stays near it.
            if all(not each or (each.voxels > _FAR_VOXELS and each.support < _MANY) for each in (slide, far)):
                return Finding(Verdict.LOST)
        return Finding(Verdict.UNKNOWN, reason="too few of their edges are alike")

    def _confirmed(self, slide: Slide, other: Volume) -> bool:
        """A small motion or a turn hardly improves the match, so the other image's edges must show it too."""
        if slide.gain <= _LEAST_GAIN or slide.voxels < 12 * slide.error:
            return False
        back = Edges(other).measure(self._reference)
        if not back or back.gain <= _LEAST_GAIN or not _beyond_limit(back):
            return False
        return bool(np.linalg.norm(slide.twist + back.twist) < 0.5 * np.linalg.norm(slide.twist))
