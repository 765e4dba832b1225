"""Reads a job's images before it asks for them, and keeps those that the next job reads too."""

from collections.abc import Mapping
from concurrent.futures import Future
from copy import copy
from pathlib import Path

from qmrifit.bids.dataset import RAW
from qmrifit.bids.names import IMAGE_EXTENSIONS
from qmrifit.engine.threads import Threads
from qmrifit.images.nifti import count_bytes, read_image
from qmrifit.images.volume import Storage, Stored
from qmrifit.toolkit.job import Input, Job

# Larger jobs keep every core busy by themselves, and would only take more memory.
_MOST_BYTES = 48 << 20


class ReadAhead:
    def __init__(self, roots: Mapping[str, str], threads: Threads, budget: float) -> None:
        self._roots, self._threads, self._limit = roots, threads, min(_MOST_BYTES, budget / 8)
        self._held: dict[str, Future[list[Stored]]] = {}

    def read(self, item: Input, storage: Storage) -> list[Stored]:
        """Each call has volumes of its own, whose scale and grid it may change."""
        held = self._held.get(item.uri)
        if held is None or held.cancel():
            path = self._path(item)
            volumes = read_image(path, item.path if item.dataset == RAW else str(path), storage)
            if volumes[0].buffer.memory is None:
                return volumes
            held = self._held[item.uri] = Future()
            held.set_result(volumes)
        return [copy(volume) for volume in held.result()]

    def expect(self, job: Job | None) -> None:
        """Lets go of what this job will not read, and starts on the rest if it is small."""
        items = job.direct_inputs if job else []
        images = [item for item in items if item.dataset == RAW and item.path.endswith(IMAGE_EXTENSIONS)]
        held = {item.uri: self._held.pop(item.uri) for item in images if item.uri in self._held}
        for unwanted in self._held.values():
            unwanted.cancel()
        self._held = {}
        if sum(count_bytes(self._path(item)) for item in images) <= self._limit:
            self._held = {
                item.uri: held.get(item.uri) or self._threads.aside(read_image, self._path(item), item.path)
                for item in images
                if item.uri in held or self._threads.count > 1
            }

    def _path(self, item: Input) -> Path:
        return Path(self._roots[item.dataset]) / item.path
