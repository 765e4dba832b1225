"""Tells tissues apart by intensity: a mixture of Gaussians with the template's priors and a smooth gain."""

from collections.abc import Sequence

import numpy as np

from qmrifit.frozen import frozen
from qmrifit.methods.brain.bias import Bias

# The rows of means and SDs: three tissues, the two mixtures of neighbours, then whatever is not brain.
CSF, GREY, WHITE, CSF_GREY, GREY_WHITE = range(5)
_OTHERS = 4
_MIXTURES = {CSF_GREY: (CSF, GREY), GREY_WHITE: (GREY, WHITE)}
# Longer runs drift: grey matter swallows its neighbours.
_ITERATIONS = 6
# Vessels and artefacts must not widen a tissue: voxels this far out are left out of its estimates, and its
# SD is at most this share of the gap between grey and white matter.
_OUTLIER_SDS, _WIDEST = 3.5, 0.4
# No prior rules a tissue out, since no template fits a brain exactly.
_LEAST_PRIOR = 0.02


@frozen
class Prior:
    """The chance of each tissue, and of brain at all, at some voxels."""

    grey: np.ndarray
    white: np.ndarray
    brain: np.ndarray

    def rows(self, others: int) -> np.ndarray:
        csf = np.maximum(self.brain - self.grey - self.white, 0)
        csf, grey, white = (own + _LEAST_PRIOR * self.brain for own in (csf, self.grey, self.white))
        rows = np.array([csf, grey, white, np.sqrt(csf * grey), np.sqrt(grey * white)])
        rows *= self.brain / np.maximum(rows.sum(axis=0), 1e-9)
        return np.concatenate([rows, np.tile((1 - self.brain) / max(others, 1), (others, 1))])


@frozen
class Mixture:
    """Of intensities that are free of the gain, with white matter near 1."""

    means: np.ndarray
    sds: np.ndarray

    def posteriors(self, values: np.ndarray, priors: np.ndarray) -> np.ndarray:
        means, sds = (column[: len(priors), None].astype(np.float32) for column in (self.means, self.sds))
        chances = priors * (np.exp(-0.5 * np.minimum(((values - means) / sds) ** 2, 150)) / sds)
        return chances / np.maximum(chances.sum(axis=0), 1e-37)

    def fractions(self, values: np.ndarray, posteriors: np.ndarray) -> np.ndarray:
        """Rows for CSF, GREY and WHITE. A mixture is shared out by its intensity."""
        fractions = posteriors[:3].copy()
        for mixture, (darker, brighter) in _MIXTURES.items():
            share = np.clip((values - self.means[darker]) / (self.means[brighter] - self.means[darker]), 0, 1)
            fractions[brighter] += posteriors[mixture] * share
            fractions[darker] += posteriors[mixture] * (1 - share)
        return fractions

    def brain_fractions(self, values: np.ndarray, prior: Prior) -> np.ndarray:
        """The same, for voxels that are known to be brain."""
        values = np.clip(values, self.means[CSF], self.means[WHITE])
        return self.fractions(values, self.posteriors(values, prior.rows(0)))


@frozen
class Classes:
    mixture: Mixture
    # On the grid of the image: what to divide it by, and the fractions of CSF, GREY and WHITE.
    gain: np.ndarray
    fractions: np.ndarray


def classify(
    image: np.ndarray, prior: Prior, bias: Bias, order: int, gain: np.ndarray | None = None
) -> Classes:
    """Expectation-maximisation within the region of `bias`. The other arrays cover the whole grid."""
    region, seen = bias.region, image[bias.region]
    priors = Prior(prior.grey[region], prior.white[region], prior.brain[region]).rows(_OTHERS)
    if gain is None:
        lit = seen > 0.2 * np.median(seen[priors[WHITE] > 0.5 * priors[WHITE].max()])
        for _ in range(2):
            gain = bias.fit(priors[WHITE] ** 2 * lit, priors[GREY] ** 2 * lit, 2)
    assert gain is not None
    values = seen / gain[region]
    mixture = _first_guess(values, priors)
    for _ in range(_ITERATIONS):
        posteriors = mixture.posteriors(values, priors)
        usual = posteriors[:3] * (
            np.abs(values - mixture.means[:3, None]) < _OUTLIER_SDS * mixture.sds[:3, None]
        )
        white, grey = (
            usual[row] * np.float32(mixture.means[row] / mixture.sds[row]) ** 2 for row in (WHITE, GREY)
        )
        gain = bias.fit(white, grey, order)
        values = seen / gain[region]
        mixture = _estimate(values, np.concatenate([usual, posteriors[-_OTHERS:]]))
    fractions = mixture.fractions(values, mixture.posteriors(values, priors))
    return Classes(mixture, gain, np.array([bias.spread(row) for row in fractions]))


def _first_guess(values: np.ndarray, priors: np.ndarray) -> Mixture:
    def quantile(row: int, share: float) -> float:
        return float(np.quantile(values[priors[row] >= 0.6 * priors[row].max()], share))

    means = [quantile(CSF, 0.2), quantile(GREY, 0.5), quantile(WHITE, 0.6)]
    contrast = abs(means[WHITE] - means[GREY])
    outside = np.linspace(0.05, 1.3, _OTHERS) * means[WHITE]
    return _with_mixtures([*means, *outside], [0.3 * contrast] * 3 + [0.2 * means[WHITE]] * _OTHERS)


def _estimate(values: np.ndarray, weights: np.ndarray) -> Mixture:
    """`weights` has rows for the three tissues and for the others."""
    totals = weights.sum(axis=1, dtype=float) + 1e-9
    means = (weights * values).sum(axis=1, dtype=float) / totals
    squares = (weights * (values - means[:, None].astype(np.float32)) ** 2).sum(axis=1, dtype=float)
    sds = np.sqrt(squares / totals)
    sds[:3] = np.minimum(sds[:3], _WIDEST * abs(means[WHITE] - means[GREY]))
    return _with_mixtures(means.tolist(), np.maximum(sds, 0.02).tolist())


def _with_mixtures(means: Sequence[float], sds: Sequence[float]) -> Mixture:
    """A mixture lies midway between its tissues, and spans the gap."""
    middles = [(means[first] + means[second]) / 2 for first, second in _MIXTURES.values()]
    widths = [abs(means[second] - means[first]) / 4 + 1e-3 for first, second in _MIXTURES.values()]
    return Mixture(
        np.array([*means[:3], *middles, *means[3:]]), np.array([*sds[:3], *widths, *sds[3:]]) + 1e-6
    )
