"""Measures motion against a reference, from coarse to fine, and judges it by the correlation of patches."""

import numpy as np

from qmrifit.images.descent import Descent
from qmrifit.images.edges import FEWEST_PATCHES, on_edges, sample, standardised
from qmrifit.images.picture import Picture, Sizes, common_sizes
from qmrifit.images.rigid import CLEARLY, Motion, moved

# In voxels. Less leaves aliasing and noise to prefer whole-voxel shifts; more mixes three tissues in a patch.
_MATCH_BLUR, _JUDGE_BLUR = 0.8, 0.6
_MATCH_PATCHES, _POLISH_PATCHES, _JUDGE_PATCHES = 1500, 12_000, 800
# The fewest voxels across the object's field of view at the coarsest scale.
_COARSEST_VOXELS = 16
_BINS = 24


class Patches:
    """Patches that judge a match. They are larger than those that find it, which can correlate by chance."""

    def __init__(self, picture: Picture, indices: np.ndarray) -> None:
        self.points = moved(picture.affine, indices.astype(float))
        self.centres = self.points.mean(axis=1)
        values = picture.values[tuple(np.moveaxis(indices, -1, 0))]
        self.bins, self.values = _bins(values), standardised(values)[0]

    def fits(self, other: Picture, matrix: np.ndarray) -> np.ndarray:
        """The r² of each patch that the other image covers."""
        seen, inside = sample(other, moved(matrix, self.points))
        covered = inside.all(axis=1) & (np.ptp(seen, axis=1) > 1e-6)
        return np.einsum("pv,pv->p", standardised(seen)[0], self.values)[covered].astype(float) ** 2

    def score(self, other: Picture, matrix: np.ndarray) -> float:
        """Twice the mutual information of an average patch."""
        fits = self.fits(other, matrix)
        return float(-np.log(1.01 - fits).mean()) if fits.size >= FEWEST_PATCHES else 0.0

    def information(self, other: Picture, matrix: np.ndarray) -> float:
        """The mutual information of all their voxels together, over that at rest.

        Patches fit any edge to any other, as a brain's to a nulled scalp's. This tells the tissues apart.
        """
        (seen, inside), (still, within) = (
            sample(other, moved(matrix, self.points)),
            sample(other, self.points),
        )
        if not (both := inside & within).any():
            return 1.0
        there, rest = (_mutual_information(self.bins[both], _bins(values[both])) for values in (seen, still))
        return (there + 1e-3) / (rest + 1e-3)


def _bins(values: np.ndarray) -> np.ndarray:
    top = np.quantile(values.ravel()[::7], 0.995) + 1e-9
    return np.minimum(values / top * _BINS, _BINS - 1).astype(int)


def _mutual_information(first: np.ndarray, second: np.ndarray) -> float:
    def entropy(bins: np.ndarray) -> float:
        shares = np.bincount(bins) / bins.size
        return float(-(shares * np.log(shares + 1e-30)).sum())

    return entropy(first) + entropy(second) - entropy(first * _BINS + second)


def obstacle(reference: Picture, other: Picture) -> str:
    """Why motion between two images cannot be measured, or nothing."""
    if min(len(reference.axes), len(other.axes)) < 2:
        return "the images are too small"
    if min(len(reference.axes), len(other.axes)) == 2 and not reference.source.matches(other.source):
        return "one has few slices, and the other is not on its grid"
    if not (np.ptp(reference.values) and np.ptp(other.values)):
        return "an image is blank"
    return ""


def finest_size(*pictures: Picture) -> float:
    """The voxel size, in mm, that all can show."""
    return max(float(picture.grid.spacing[picture.axes].min()) for picture in pictures)


class Reference:
    """An image that others are compared with. It keeps its patches for the next."""

    def __init__(self, picture: Picture) -> None:
        self.picture = picture
        self._descents: dict[tuple[Sizes, bool], Descent | None] = {}
        self._judges: dict[Sizes, tuple[Patches, Patches] | None] = {}

    def _descend(
        self, other: Picture, start: np.ndarray, precision: float, least: float = 0.0, polish: bool = False
    ) -> tuple[np.ndarray, float] | None:
        """On voxels of at least `least` mm."""
        sizes = common_sizes(self.picture, other, least)
        if (sizes, polish) not in self._descents:
            picture = self.picture.blurred(sizes, _MATCH_BLUR)
            most, order = (_POLISH_PATCHES, 3) if polish else (_MATCH_PATCHES, 1)
            indices = on_edges(picture, 3 if len(picture.axes) == 3 else 5, most, 0.07)
            enough = len(indices) >= FEWEST_PATCHES
            self._descents[sizes, polish] = Descent(picture, indices, order) if enough else None
        if not (descent := self._descents[sizes, polish]):
            return None
        return descent.run(
            other.blurred(common_sizes(other, self.picture, least), _MATCH_BLUR), start, precision
        )

    def _patches(self, other: Picture) -> tuple[Patches, Patches] | None:
        """The same patches, blurred and sharp."""
        if (sizes := common_sizes(self.picture, other)) not in self._judges:
            soft, sharp = self.picture.blurred(sizes, _JUDGE_BLUR), self.picture.blurred(sizes, 0)
            indices = on_edges(soft, 5 if len(soft.axes) == 3 else 7, _JUDGE_PATCHES, 0.14)
            enough = len(indices) >= FEWEST_PATCHES
            self._judges[sizes] = (Patches(soft, indices), Patches(sharp, indices)) if enough else None
        return self._judges[sizes]

    def _judged(self, other: Picture, found: tuple[np.ndarray, float] | None) -> Motion | None:
        if not found or not (patches := self._patches(other)):
            return None
        (matrix, error), (soft, sharp), sizes = found, patches, common_sizes(other, self.picture)
        blurred = other.blurred(sizes, _JUDGE_BLUR)
        if (fits := soft.fits(blurred, matrix)).size < FEWEST_PATCHES:
            return None
        # Blur mixes tissues, which misleads where their contrast is reversed: the sharp images have a say.
        unblurred = other.blurred(sizes, 0)
        gain = sharp.score(unblurred, matrix) - sharp.score(unblurred, np.eye(4))
        information = soft.information(blurred, matrix)
        return Motion(matrix, soft.centres, float(np.median(fits)), error, gain, information)

    def _coarse_start(self, other: Picture) -> np.ndarray:
        """Where the coarser scales lead from rest, if that is clearly better than rest."""
        matrix, size = np.eye(4), finest_size(self.picture, other)
        extent = float(np.median((self.picture.grid.spacing * self.picture.values.shape)[self.picture.axes]))
        for least in (4 * size, 2 * size):
            if extent >= _COARSEST_VOXELS * least and (found := self._descend(other, matrix, 0.03, least)):
                matrix = found[0]
        patches, blurred = self._patches(other), other.blurred(common_sizes(other, self.picture), _JUDGE_BLUR)
        return matrix if patches and patches[0].information(blurred, matrix) > CLEARLY else np.eye(4)

    def match(self, other: Picture, start: np.ndarray | None = None) -> Motion | None:
        """Without `start`, from rest or from the match at a coarser scale. There must be no `obstacle`."""
        start = self._coarse_start(other) if start is None else start
        return self._judged(other, self._descend(other, start, 0.01))

    def polish(self, other: Picture, motion: Motion) -> Motion | None:
        """With many more patches, and cubic interpolation."""
        return self._judged(other, self._descend(other, motion.matrix, 0.004, polish=True))

    def judge(self, other: Picture, matrix: np.ndarray) -> Motion | None:
        """A motion that was found some other way, as it is."""
        return self._judged(other, self._descend(other, matrix, np.inf))
