"""Where a fit's images come from: memory while its job still holds them, and otherwise their files."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import field
from pathlib import Path

from qmrifit.errors import CollectionError
from qmrifit.frozen import frozen
from qmrifit.images.nifti import read_image
from qmrifit.images.volume import Storage, Volume
from qmrifit.report.fits import Fit, MapEntry

# The first volume of a longer series is not worth inflating the whole file for.
_LARGEST_INPUT_BYTES = 1 << 28


@frozen
class Sources:
    fit: Fit
    # The folders of the datasets, by their keys in BIDS URIs.
    roots: Mapping[str, str]
    new_storage: Callable[[], Storage]
    # The volumes of the files that are in memory, by BIDS URI.
    held: Mapping[str, Sequence[Volume]] = field(default_factory=dict)

    def output(self, output: MapEntry, storage: Storage) -> Sequence[Volume]:
        return self.held.get(f"bids::{output['path']}") or self.fit.read(output, storage)

    def input(self, uri: str, storage: Storage, volume: int = 0) -> Volume | None:
        """None if it cannot be read: an input is only a backdrop."""
        _, dataset, path = uri.split(":", 2)
        with suppress(OSError, CollectionError, LookupError):
            if uri in self.held:
                return self.held[uri][volume]
            file = Path(self.roots[dataset], path)
            if file.stat().st_size < _LARGEST_INPUT_BYTES:
                return read_image(file, path, storage)[volume]
        return None
