"""floor.py DATASET MAPS: the seconds that no run can avoid, which the runs are measured against.

That is starting Python with NumPy; then, on two threads, hashing and inflating the dataset's images, and
deflating, hashing and writing the maps that a finished run left in MAPS. Nothing is fitted.
"""

import hashlib
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy  # noqa: F401 (its import is part of the floor)
from isal import igzip, isal_zlib

PIECE_BYTES = 1 << 21


def take_in(image: Path) -> None:
    content = image.read_bytes()
    hashlib.sha256(content).digest()
    igzip.decompress(content)


def put_out(voxels: memoryview) -> None:
    content = isal_zlib.compress(voxels, 1)
    hashlib.sha256(content).digest()
    with tempfile.TemporaryFile() as scratch:
        scratch.write(content)


def main(dataset: Path, maps: Path) -> None:
    starting = time.process_time()
    pieces = []
    for path in maps.glob("sub-*/**/*.nii.gz"):
        whole = memoryview(igzip.decompress(path.read_bytes()))
        pieces += [whole[first : first + PIECE_BYTES] for first in range(0, len(whole), PIECE_BYTES)]
    begun = time.perf_counter()
    with ThreadPoolExecutor(2) as threads:
        list(threads.map(take_in, dataset.glob("sub-*/**/*.nii.gz")))
        list(threads.map(put_out, pieces))
    print(starting + time.perf_counter() - begun)


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
