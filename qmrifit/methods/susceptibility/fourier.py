"""Fourier transforms of a padded box, in single precision and on all threads.

The pieces that threads take depend on the shape alone, so the results do not depend on the threads' number.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from qmrifit.engine.threads import Threads

# A piece of this many voxels stays in a core's cache from one step to the next.
_PIECE_VOXELS = 1 << 17


class FourierBox:
    def __init__(self, shape: Sequence[int], spacing: np.ndarray, threads: Threads) -> None:
        """`spacing` is in mm."""
        self.shape, self.spacing, self.threads = tuple(shape), spacing, threads
        depth, height, width = self.shape
        self.planes = _pieces(depth, height * width)
        self._rows = _pieces(height, depth * width)
        self._spectrum = self.empty_spectrum()

    @classmethod
    def around(cls, shape: Sequence[int], spacing: np.ndarray, gap: float, threads: Threads) -> "FourierBox":
        """Large enough to leave `gap` mm between an array of `shape` and its periodic copies."""
        from scipy.fft import next_fast_len

        sizes = (size + math.ceil(gap / side) for size, side in zip(shape, spacing))
        return cls([next_fast_len(size, real=True) for size in sizes], spacing, threads)

    def pad(self, values: np.ndarray) -> np.ndarray:
        return np.pad(values, [(0, size - own) for size, own in zip(self.shape, values.shape)])

    def frequencies(self) -> tuple[np.ndarray, ...]:
        """In cycles/mm, along each axis, in shapes that broadcast to a spectrum's."""
        tables = (np.fft.fftfreq, np.fft.fftfreq, np.fft.rfftfreq)
        axes = (table(size, side) for table, size, side in zip(tables, self.shape, self.spacing))
        return np.ix_(*(axis.astype(np.float32) for axis in axes))

    def laplacian(self) -> np.ndarray:
        """The spectrum of G'G, where G takes the differences between neighbours, per mm."""
        sides = zip(self.frequencies(), self.spacing.tolist())
        return np.asarray(sum((2 * np.sin(np.pi * side * k) / side) ** 2 for k, side in sides))

    def empty_spectrum(self) -> np.ndarray:
        depth, height, width = self.shape
        return np.empty((depth, height, width // 2 + 1), np.complex64)

    def forward(self, values: np.ndarray) -> np.ndarray:
        from scipy.fft import fft

        spectrum = self.empty_spectrum()

        def across_planes(rows: slice) -> None:
            spectrum[:, rows] = fft(self._spectrum[:, rows], axis=0)

        self._transform_planes(values.__getitem__)
        self.threads.each(across_planes, self._rows)
        return spectrum

    def filtered(self, spectrum: np.ndarray, gain: np.ndarray) -> np.ndarray:
        """The image whose spectrum is `gain * spectrum`."""
        return self._back(lambda rows: spectrum[:, rows] * gain[:, rows], np.empty(self.shape, np.float32))

    def convolve(
        self, planes_of: Callable[[slice], np.ndarray], gain: np.ndarray, offset: np.ndarray, out: np.ndarray
    ) -> None:
        """Sets `out` to the image whose spectrum is `gain * FT(x) + offset`. `planes_of` computes x."""
        from scipy.fft import fft

        def rows_of(rows: slice) -> np.ndarray:
            spectrum: np.ndarray = fft(self._spectrum[:, rows], axis=0)
            spectrum *= gain[:, rows]
            spectrum += offset[:, rows]
            return spectrum

        self._transform_planes(planes_of)
        self._back(rows_of, out)

    def _transform_planes(self, planes_of: Callable[[slice], np.ndarray]) -> None:
        from scipy.fft import rfft2

        def transform(planes: slice) -> None:
            self._spectrum[planes] = rfft2(planes_of(planes).astype(np.float32, copy=False))

        self.threads.each(transform, self.planes)

    def _back(self, rows_of: Callable[[slice], np.ndarray], out: np.ndarray) -> np.ndarray:
        from scipy.fft import ifft, irfft

        def across_planes(rows: slice) -> None:
            self._spectrum[:, rows] = ifft(rows_of(rows), axis=0, overwrite_x=True)

        def within_planes(planes: slice) -> None:
            out[planes] = irfft(ifft(self._spectrum[planes], axis=1, overwrite_x=True), self.shape[2])

        self.threads.each(across_planes, self._rows)
        self.threads.each(within_planes, self.planes)
        return out


def _pieces(count: int, voxels_each: int) -> list[slice]:
    step = max(1, _PIECE_VOXELS // voxels_each)
    return [slice(start, min(start + step, count)) for start in range(0, count, step)]
