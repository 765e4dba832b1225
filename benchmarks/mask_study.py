"""How much tissue the automatic mask keeps, and how much air it drops, with one real image as its source.

    python benchmarks/mask_study.py DATA

DATA holds the public test data: heads/ and scans/.
"""

import re
import sys
from collections.abc import Iterator
from pathlib import Path

import nibabel as nib
import numpy as np
from scipy import ndimage

from qmrifit.images.grid import Grid
from qmrifit.images.mask import find_air, mask_slab
from qmrifit.images.volume import Stored

Cut = tuple[slice, ...]
SLAB = 10
_NO_ANATOMY = re.compile(r"phase|map\.nii|osipi|qmt|UNIT1")


def automatic_mask(image: np.ndarray) -> np.ndarray:
    x, y, z = image.shape
    volumes = [Stored.of(Grid((x, y, z), np.eye(4)), image.astype(np.float32))]
    return mask_slab(volumes, find_air(volumes), 0, image.size).reshape(image.shape, order="F") > 0


def read(path: Path) -> np.ndarray:
    values = np.abs(np.nan_to_num(np.asarray(nib.Nifti1Image.from_filename(path).dataobj, np.float32)))
    return values.reshape(*(*values.shape, 1)[:3], -1)[..., 0]


def solid(image: np.ndarray, share: float) -> np.ndarray:
    """The largest piece above a share of the bright tissue, with the holes of its planes filled."""
    pieces = ndimage.label(image > share * np.quantile(image, 0.98))[0]
    largest = pieces == np.argmax(np.bincount(pieces[pieces > 0]))
    return ndimage.binary_fill_holes(largest, ndimage.generate_binary_structure(2, 1)[..., None])


def cuts(tissue: np.ndarray) -> dict[str, Cut]:
    box = ndimage.find_objects(tissue.astype(np.uint8))[0]
    found = {"whole": np.s_[:, :, :], "halved": np.s_[::2, ::2, ::2], "cropped": box}
    for axis, span in enumerate(box if tissue.shape[2] > 1 else ()):
        for start in np.unique(np.linspace(span.start, max(span.start, span.stop - SLAB), 5).astype(int)):
            found[f"slab {'ijk'[axis]}{start}"] = (*[slice(None)] * axis, slice(start, start + SLAB))
    return found


def sources(data: Path) -> Iterator[tuple[str, np.ndarray, np.ndarray, np.ndarray]]:
    """Each image with its name, the tissue to keep and the air to drop."""
    for path in sorted(data.glob("heads/*_T1w.nii.gz")):
        name, image = path.name.partition("_")[0], read(path)
        (reference,) = [*path.parent.glob(f"{name}_mask.nii.gz"), *path.parent.glob(f"{name}_*dseg.nii.gz")]
        yield name, image, read(reference) > 0, ~ndimage.binary_dilation(solid(image, 0.15), iterations=2)
    for folder in sorted(data.glob("scans/*/sub-*/*")):
        paths = [path for path in sorted(folder.glob("*.nii.gz")) if not _NO_ANATOMY.search(str(path))]
        images = {path: read(path) for path in paths}
        for path, image in images.items():
            # These have no reference. The object is taken from all the images on that grid together.
            alike = sum(other / other.mean() for other in images.values() if other.shape == image.shape)
            tissue = solid(np.asarray(alike), 0.1 if "b0_body" in path.parts else 0.25)
            air = ~ndimage.binary_dilation(solid(np.asarray(alike), 0.1), iterations=2)
            yield f"{path.parts[-4]} {path.name.partition('.')[0]}", image, tissue, air


def main(data: Path) -> None:
    print("image\tleast tissue kept, %\tin\tair dropped from the whole, %")
    for name, image, tissue, air in sources(data):
        kept = {
            label: automatic_mask(image[cut])[wanted].mean()
            for label, cut in cuts(tissue).items()
            if (wanted := (tissue & (image > 0))[cut]).any()
        }
        kept["masked"] = automatic_mask(image * tissue)[tissue & (image > 0)].mean()
        worst = min(kept, key=kept.__getitem__)
        dropped = f"{100 * (1 - automatic_mask(image)[air].mean()):.0f}" if air.any() else "n/a"
        print(f"{name}\t{100 * kept[worst]:.2f}\t{worst}\t{dropped}")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
