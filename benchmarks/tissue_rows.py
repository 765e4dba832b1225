"""The error of white matter's median R1 in group.tsv, on heads that are simulated from label volumes.

python benchmarks/tissue_rows.py NAMES.tsv LABELS.nii.gz...
"""

import csv
import logging
import sys
import tempfile
from pathlib import Path

import numpy as np

import qmrifit
from qmrifit.simulate import Anatomy, Phantom, Scanner

VOXEL_MM = 2


def r1_error(anatomy: Anatomy, sequence: str, folder: Path) -> str:
    raw, out = folder / "raw", folder / "out"
    scanner = Scanner(raw, voxel_size=VOXEL_MM, snr=50, phantom=Phantom(anatomy=anatomy, surface_array=1))
    getattr(scanner, sequence)()
    scanner.tb1map()
    if problems := qmrifit.run(raw, out, brain=True, no_report=True).problems:
        return problems[0].message
    qmrifit.run(raw, out, "group", no_report=True)
    with (out / "group.tsv").open(newline="", encoding="utf-8") as file:
        rows = {(row["suffix"], row["region"]): row for row in csv.DictReader(file, delimiter="\t")}
    true_t1 = np.median(scanner.tissue.t1[scanner.tissue.fraction("WM") > 0.99])
    return f"{100 * (float(rows['R1map', 'WM']['median']) * true_t1 - 1):+.2f} %"


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    names, *label_files = map(Path, sys.argv[1:])
    for path in label_files:
        anatomy = Anatomy.read(path, names)
        for sequence in ("mpm", "mp2rage", "vfa"):
            with tempfile.TemporaryDirectory() as folder:
                print(path.name, sequence, r1_error(anatomy, sequence, Path(folder)), flush=True)
