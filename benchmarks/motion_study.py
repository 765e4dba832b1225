"""False alarms of the motion check, and the errors of --register, on simulated scans.

python benchmarks/motion_study.py alarms
python benchmarks/motion_study.py registration
"""

import sys
import tempfile
from collections import Counter
from pathlib import Path

import numpy as np

from qmrifit.images.nifti import read_image
from qmrifit.images.patches import Reference
from qmrifit.images.picture import Picture
from qmrifit.images.registration import Unregistrable, one_itk_thread, register
from qmrifit.images.stillness import Judge
from qmrifit.images.volume import Stored
from qmrifit.simulate import Phantom, Scanner, rigid_motion, template_head

# 3 mm and 3 degrees, in two directions.
MOTIONS = (rigid_motion((2, -1, 2), (2, -2, 1)), rigid_motion((-1, 2, 2), (-1, 2, -2)))
VOXELS_MM = ((2, 2, 2), (3, 3, 3), (4, 4, 4), (5.5, 5.5, 5.5), (2, 2, 5))


def read(path: Path) -> Stored:
    return read_image(path, path.name, None)[0]


def alarms(folder: Path) -> None:
    """Still scans whose contrasts are hardest to compare, on small grids."""
    verdicts: Counter[str] = Counter()
    for seed, size in enumerate([*range(16, 46, 2), 48, 52, 56]):
        phantom = Phantom(receive_spread=0.3 * (seed % 2), partial_volume=seed % 3 == 0)
        for shape, snr in (((size, size, size), 100), ((size, round(1.27 * size), round(1.09 * size)), 30)):
            scanner = Scanner(folder, shape=shape, snr=snr, seed=seed, phantom=phantom, compress=False)
            for scan in (
                scanner.irt1((0.05, 0.3, 0.4, 0.5, 0.65, 0.8, 1.1, 2.5)),
                scanner.ssfp((12, 60), (0, 180)),
                scanner.tb1dam(coarse=False),
            ):
                reference, *others = map(read, scan.files)
                judge = Judge(reference)
                verdicts.update(judge.compare(other).verdict.name.lower() for other in others)
    print(dict(verdicts))


def registration(folder: Path) -> None:
    """Two flip angles at SNR 40: the larger error of the two motions, and what the check says of them."""
    print("head\tvoxel, mm\terror, mm\terror, degrees\tcheck")
    heads = {
        "hard-edged": Phantom(receive_spread=0.3),
        "template": Phantom(anatomy=template_head(), surface_array=1),
    }
    for name, phantom in heads.items():
        for voxel in VOXELS_MM:
            shape = np.rint(phantom.field_of_view / voxel).astype(int).tolist()
            scanner = Scanner(folder, shape=shape, snr=40, phantom=phantom, compress=False)
            still, *moved = map(read, scanner.vfa((3, 20, 20), motion=[None, *MOTIONS]).files)
            errors = [error_of_registration(still, other, truth) for other, truth in zip(moved, MOTIONS)]
            verdicts = " ".join(Judge(still).compare(other).verdict.name.lower() for other in moved)
            mm, degrees = np.max(errors, axis=0)
            print(f"{name}\t{voxel}\t{mm:.2f}\t{degrees:.2f}\t{verdicts}", flush=True)


def error_of_registration(still: Stored, moved: Stored, truth: np.ndarray) -> tuple[float, float]:
    """In mm and degrees; NaN if it is refused."""
    try:
        with one_itk_thread():
            motion = register(Reference(Picture.of(still)), Picture.of(moved))
    except Unregistrable:
        return np.nan, np.nan
    left = np.linalg.inv(truth) @ (
        motion.matrix if motion.is_sure(motion.voxels(still.grid.affine)) else np.eye(4)
    )
    return float(np.linalg.norm(left[:3, 3])), np.degrees(np.arccos(min(1, (np.trace(left[:3, :3]) - 1) / 2)))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        {"alarms": alarms, "registration": registration}[sys.argv[1]](Path(scratch))
