"""The signals of a sampled head under each sequence, with angles in degrees as in sidecars."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline

from qmrifit.simulate import sequences
from qmrifit.simulate.phantom import LABELS, MYELIN_T2, Tissue

_B1_STEP = 0.004
_CHUNK = 16384


class Samples(NamedTuple):
    """Each tissue along the first axis, against a table of b1 along the second."""

    t1: np.ndarray
    t2: np.ndarray
    t1rho: np.ndarray
    mt_saturation: np.ndarray
    mwf: np.ndarray
    b1: np.ndarray


class Head:
    """The pools of water of a `Tissue`: one a voxel or, with partial volume, one for each tissue in it.

    Signals are flat arrays over the pools, times pd and receive.
    """

    def __init__(self, tissue: Tissue) -> None:
        self.tissue = tissue
        # Sorted by tissue, so that each is one run of pools.
        if mixture := tissue.mixture:
            self.index, self.label, kinds = mixture.voxel, mixture.label, mixture.matter
            self._fraction = mixture.fraction
        else:
            label = tissue.label.ravel()
            inside = np.flatnonzero(label)
            self.index = inside[np.argsort(label[inside], kind="stable")]
            self.label = kinds = label[self.index]
            self._fraction = np.ones(inside.size, np.float32)
        if not self.index.size:
            raise ValueError("No voxel of the grid lies in the head.")
        self._starts = np.unique(kinds, return_index=True)[1]
        self._own: dict[str, np.ndarray] = {}
        self.b1 = self.pick(tissue.b1)
        self.weight = self.own("pd") * self._fraction * self.pick(tissue.receive)

    def pick(self, volume: np.ndarray) -> np.ndarray:
        """The value of each pool's voxel."""
        return np.take(volume, self.index)

    def own(self, name: str) -> np.ndarray:
        """A property of each pool's own tissue, such as t2."""
        if name not in self._own:
            mixture = self.tissue.mixture
            self._own[name] = mixture.column(name) if mixture else self.pick(getattr(self.tissue, name))
        return self._own[name]

    def volume(self, signal: np.ndarray) -> np.ndarray:
        """The image: the sum of each voxel's pools."""
        volume = np.zeros(self.tissue.label.size, np.complex64 if np.iscomplexobj(signal) else np.float32)
        if self.tissue.mixture:
            np.add.at(volume, self.index, signal.astype(volume.dtype))
        else:
            volume[self.index] = signal
        return volume.reshape(self.tissue.label.shape)

    def white_matter_level(self, signal: np.ndarray) -> float:
        white = self.label == LABELS["WM"]
        chosen = white if white.any() else slice(None)
        return float(np.abs(signal[chosen]).mean(dtype=float) / self._fraction[chosen].mean(dtype=float))

    def play(self, sequence: Callable[[Samples], Sequence[np.ndarray] | np.ndarray]) -> np.ndarray:
        """One row for each image of a sequence, which must be real and smooth in b1 (so not a magnitude).

        The pulses are played once for each tissue on a fine table of b1, however many voxels there are.
        """
        nodes = np.arange(float(self.b1.min()) - 2 * _B1_STEP, float(self.b1.max()) + 3 * _B1_STEP, _B1_STEP)
        columns = [self.own(name)[self._starts, None].astype(float) for name in Samples._fields[:-1]]
        images = sequence(Samples(*np.broadcast_arrays(*columns, nodes)))
        tables = np.stack(list(images), axis=-1)

        signals = np.empty((tables.shape[-1], self.index.size), np.float32)
        for table, start, stop in zip(tables, self._starts, [*self._starts[1:], self.index.size]):
            spline = CubicSpline(nodes, table)
            for low in range(start, stop, _CHUNK):
                part = slice(low, min(low + _CHUNK, stop))
                signals[:, part] = spline(self.b1[part]).T * self.weight[part]
        return signals

    def decay(self, echo_time: float) -> np.ndarray:
        return np.exp(-float(echo_time) / self.own("t2star"))

    def phase(self, echo_time: float = 0.0) -> np.ndarray:
        """The unit phasor at an echo: precession, on top of a smooth receiver phase."""
        precession = 2 * np.pi * float(echo_time) * self.pick(self.tissue.off_resonance)
        return np.exp(1j * (0.7 + 3 * (self.b1 - 1) + precession))

    def spoiled_gre(self, flip: float, tr: float, mt: bool = False) -> np.ndarray:
        def sequence(s: Samples) -> list[np.ndarray]:
            # The MT pulse deposits b1 squared, less the share that the bound pool is too saturated to take.
            saturation = s.mt_saturation * s.b1**2 * (1 - 0.4 * s.b1) / (1 - 0.4) if mt else 0.0
            return [sequences.spoiled_gre(s.t1, s.b1 * np.radians(flip), tr, saturation)]

        return self.play(sequence)[0]

    def ssfp(self, flip: float, tr: float, increment: float) -> np.ndarray:
        """Played voxel by voxel, as the dark bands are too sharp to tabulate."""
        signal = np.empty(self.index.size, np.complex64)
        fields = (self.own("t1"), self.own("t2"), self.pick(self.tissue.off_resonance), self.b1)
        for low in range(0, self.index.size, _CHUNK):
            part = slice(low, low + _CHUNK)
            t1, t2, hz, b1 = (field[part].astype(float) for field in fields)
            signal[part] = sequences.balanced_ssfp(
                t1, t2, hz, b1 * np.radians(flip), tr, np.radians(increment)
            )
        return signal * self.weight

    def inversion_recovery(self, ti: float, tr: float, angle: float | None = None) -> np.ndarray:
        if ti > tr:
            raise ValueError(f"The inversion time, {ti} s, is longer than the repetition time, {tr} s.")
        return self.play(lambda s: [sequences.inversion_recovery(s.t1, ti, tr, _half_turn(s, angle))])[0]

    def two_block(
        self,
        preparation_tr: float,
        inversion_times: Sequence[float],
        flips: Sequence[float],
        trs: Sequence[float],
        shots: float | Sequence[float],
        efficiency: float = 0.96,
        saturation: bool = False,
    ) -> np.ndarray:
        protocol = (preparation_tr, inversion_times, np.radians(flips), trs, shots, efficiency, saturation)
        return self.play(lambda s: sequences.two_block(s.t1, s.b1, *protocol))

    def cpmg(
        self, spacing: float, echoes: int, myelin: bool = False, refocusing: float | None = None
    ) -> np.ndarray:
        def sequence(s: Samples) -> np.ndarray:
            def pool(t2: float | np.ndarray) -> np.ndarray:
                train = sequences.signed_cpmg(s.t1, t2, _half_turn(s, refocusing), spacing, echoes)
                return np.moveaxis(train, -1, 0)

            return (1 - s.mwf) * pool(s.t2) + s.mwf * pool(MYELIN_T2) if myelin else pool(s.t2)

        return self.play(sequence)

    def spin_lock(self, tsl: float) -> np.ndarray:
        return self.play(lambda s: [sequences.spin_lock(s.t1rho, tsl)])[0]

    def afi(self, flip: float, tr1: float, tr2: float) -> np.ndarray:
        return self.play(lambda s: sequences.afi(s.t1, s.b1 * np.radians(flip), tr1, tr2))

    def echo_pair(self, flip: float, mixing_time: float, echo_time: float) -> np.ndarray:
        angle = np.radians(flip)
        return self.play(
            lambda s: sequences.signed_echo_pair(s.t1, s.t2, s.b1 * angle, mixing_time, echo_time)
        )

    def prepared_pair(self, preparation: float) -> np.ndarray:
        """A small-angle readout without, and then with, a preparation pulse."""
        angles, readout = np.radians([0, preparation]), np.radians(8)
        return self.play(lambda s: [sequences.prepared_readout(s.b1 * a, s.b1 * readout) for a in angles])


def _half_turn(samples: Samples, degrees: float | None) -> float | np.ndarray:
    """A nominal 180 degree pulse as b1 leaves it, unless its actual angle is given."""
    return np.pi * samples.b1 if degrees is None else np.radians(degrees)
