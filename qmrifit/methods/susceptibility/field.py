"""The field, unsmoothed, from all echoes of all scans."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from qmrifit.engine.threads import Threads
from qmrifit.engine.voxels import evaluate
from qmrifit.frozen import frozen
from qmrifit.images.unwrapping import unwrap_volume
from qmrifit.images.volume import Volume
from qmrifit.methods.fields import b0
from qmrifit.methods.susceptibility.box import Box
from qmrifit.methods.susceptibility.wraps import mend_wraps
from qmrifit.notes import Notes

_BATCH_VOXELS = 1 << 15


@frozen
class Echoes:
    """One scan, by rising echo time (s). The phases are in radians."""

    magnitudes: Sequence[Volume]
    phases: Sequence[Volume]
    times: Sequence[float]


@frozen
class Field:
    """Arrays in the shape of the box."""

    hertz: np.ndarray
    # The share of the signal's energy that a phase linear in time leaves unexplained.
    misfit: np.ndarray
    # A rough R2*, in 1/s.
    decay: np.ndarray


@frozen
class _TrainFit:
    """One value for each voxel of the mask, as in `Field`."""

    hertz: np.ndarray
    misfit: np.ndarray
    decay: np.ndarray
    # Proportional to 1 / variance of the field in a typical voxel.
    precision: float


def advance(box: Box, scan: Echoes, first: int = 0, second: int = 1) -> np.ndarray:
    """The phase gained between two echoes, still wrapped. The coil's phase cancels in it."""
    return np.asarray(box.read(scan.phases[second]) - box.read(scan.phases[first]))


def fit_field(box: Box, scans: Sequence[Echoes], mask: np.ndarray, threads: Threads, notes: Notes) -> Field:
    """Each train of echoes has one weight for all voxels: only then do their backgrounds stay removable."""
    means, total = np.zeros((3, np.count_nonzero(mask))), 0.0
    for scan in scans:
        for train in _fit_trains(box, scan, mask, threads, notes):
            for mean, values in zip(means, (train.hertz, train.misfit, train.decay)):
                mean += train.precision * values.astype(float)
            total += train.precision
    return Field(*(_fill(mask, mean / (total or 1.0)) for mean in means))


def _fill(mask: np.ndarray, values: np.ndarray) -> np.ndarray:
    image = np.zeros(mask.shape, np.float32)
    image[mask] = values
    return image


def _fit_trains(
    box: Box, scan: Echoes, mask: np.ndarray, threads: Threads, notes: Notes
) -> Iterator[_TrainFit]:
    """A bipolar readout's odd and even echoes have their own offsets, and so are trains of their own."""
    middle = slice(max(0, len(mask) // 2 - 3), len(mask) // 2 + 3)
    planes = [
        box.read(magnitude)[middle] * np.exp(1j * box.read(phase)[middle]) * mask[middle]
        for magnitude, phase in zip(scan.magnitudes, scan.phases)
    ]
    if bipolar := b0.is_bipolar(planes[:3], scan.times):
        notes.assume("Odd and even echoes differ in phase, as with a bipolar readout: they are fitted apart.")
    for first, echoes in enumerate(b0.trains(len(scan.times), bipolar)):
        if len(echoes) < 2:
            continue
        order = [echoes[place] for place in b0.echo_order([scan.times[echo] for echo in echoes], False)]
        train = _fit_train(box, scan, order, mask, threads)
        if first == 0:
            b0.warn_if_nonlinear(planes, scan.times, _fill(mask, train.hertz)[middle], bipolar, notes)
        yield train


def _fit_train(box: Box, scan: Echoes, order: Sequence[int], mask: np.ndarray, threads: Threads) -> _TrainFit:
    wrapped = box.as_volume(advance(box, scan, *order[:2]))
    unwrapped = unwrap_volume(wrapped, box.as_volume(mask.view(np.uint8))).array().T
    unwrapped = mend_wraps(unwrapped, mask, threads)[mask]
    magnitudes, phases = (
        np.array(threads.each(lambda volume: box.read(volume)[mask], [series[echo] for echo in order]))
        for series in (scan.magnitudes, scan.phases)
    )
    times = np.array([scan.times[echo] for echo in order], np.float32)[:, None]
    model, peak = b0.model([scan.times[echo] for echo in order]), float(magnitudes.max()) or 1.0

    def fit_batch(start: int) -> tuple[np.ndarray, ...]:
        batch = slice(start, start + _BATCH_VOXELS)
        sizes, angles = np.maximum(magnitudes[:, batch] / peak, 1e-9), phases[:, batch]
        hertz = evaluate(model, np.vstack([sizes, angles, unwrapped[batch]]))["fieldmap"]
        energy = (sizes**2).sum(axis=0)
        weights, left = sizes**2 / energy, angles - 2 * math.pi * times * hertz
        agreement = np.hypot((weights * np.cos(left)).sum(axis=0), (weights * np.sin(left)).sum(axis=0))
        offsets = times - (weights * times).sum(axis=0)
        spread = np.maximum((weights * offsets**2).sum(axis=0), 1e-20)
        decay = -(weights * offsets * np.log(sizes)).sum(axis=0) / spread
        return hertz, 2 * (1 - agreement), decay, energy * spread

    batches = threads.each(fit_batch, range(0, unwrapped.size, _BATCH_VOXELS))
    hertz, misfit, decay, precision = map(np.concatenate, zip(*batches))
    return _TrainFit(hertz, misfit, decay, float(np.median(precision)) * peak**2)
