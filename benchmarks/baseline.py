"""baseline.py DATASET N: what plain nibabel needs to read a dataset's images and write N maps, with
no fit.
"""

import sys
import tempfile
from pathlib import Path

import nibabel
import numpy as np


def main(dataset: Path, maps: int) -> None:
    images = [nibabel.load(path) for path in sorted(dataset.glob("sub-*/**/*.nii*"))]
    first, *_ = [image.get_fdata(dtype=np.float32, caching="unchanged") for image in images]
    # Like a real map: noisy floats in the head, and zeros round it.
    fractions = np.random.default_rng(1).random(first.size, np.float32).reshape(first.shape, order="F")
    stand_in = nibabel.Nifti1Image((first + fractions) * (first > first.mean()), images[0].affine)
    with tempfile.TemporaryDirectory() as folder:
        for number in range(maps):
            stand_in.to_filename(Path(folder, f"map{number}.nii.gz"))


if __name__ == "__main__":
    main(Path(sys.argv[1]), int(sys.argv[2]))
