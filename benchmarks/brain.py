"""The accuracy of --brain, as docs/brain.md gives it, and with --cost what it adds to a 1 mm head.

DATA/heads holds T1w images with reference masks or tissues, and label volumes to simulate scans from.
"""

import argparse
import csv
import json
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from nibabel.processing import resample_from_to
from scipy.spatial.transform import Rotation
from timing import fit, median

import qmrifit
from qmrifit.simulate import Anatomy, Phantom, Scanner, template_head

HEADS = ("ixi162", "ixi206", "ixi257", "philips", "uih", "forrest")
PHANTOMS = ("phantom01", "phantom08", "phantom13")
SEQUENCES = ("mpm", "mp2rage", "vfa")
TILT_DEGREES, SHIFT_MM = 15.0, 40.0


def load(path: Path) -> np.ndarray:
    return np.asarray(nib.load(path).dataobj)  # type: ignore[attr-defined]


def output(out: Path, ending: str) -> np.ndarray:
    return load(next(out.glob(f"sub-01/*/sub-01_{ending}.nii.gz")))


def dice(first: np.ndarray, second: np.ndarray) -> float:
    return float(2 * (first & second).sum() / (first.sum() + second.sum()))


def run(folder: Path, out: str = "out", **options: Any) -> Path:
    result = qmrifit.run(folder / "raw", folder / out, brain=True, no_report=True, **options)
    for problem in result.problems:
        print(f"{folder.name}: {problem.message}")
    return folder / out


def checks(out: Path) -> list[float]:
    """The figures by which Brain accepts a head."""
    found = json.loads(next(out.glob("logs/records/*/*_Brain.json")).read_text())["quality"]["brain"]
    return [found["match"], found["agreement"]]


def row(*cells: object) -> None:
    print("| " + " | ".join(f"{cell:.3f}" if isinstance(cell, float) else str(cell) for cell in cells) + " |")


def references(heads: Path, name: str, image: Any) -> dict[str, np.ndarray]:
    """The mask, and GM and WM where there are any, on the image's grid."""

    def read(ending: str, order: int) -> np.ndarray:
        return resample_from_to(nib.load(heads / f"{name}_{ending}.nii.gz"), image, order).get_fdata()

    if (heads / f"{name}_desc-tissue_dseg.nii.gz").exists():
        labels = read("desc-tissue_dseg", 0)
        return {"mask": labels > 0, "GM": labels == 2, "WM": labels == 3}
    found = {"mask": read("mask", 0) > 0}
    if (heads / f"{name}_label-GM_probseg.nii.gz").exists():
        shares = {tissue: read(f"label-{tissue}_probseg", 1) for tissue in ("GM", "WM")}
        found |= {tissue: own > 0.5 * own.max() for tissue, own in shares.items()}
    return found


def real_head(heads: Path, name: str, is_moved: bool, folder: Path, seed: int) -> None:
    """A moved head is tilted about every axis and shifted, each way drawn by lot."""
    image: Any = nib.load(heads / f"{name}_T1w.nii.gz")
    truth, motion = references(heads, name, image), np.eye(4)
    if is_moved:
        tilts, shifts = np.random.default_rng(seed).choice([-1, 1], (2, 3))
        motion[:3, :3] = Rotation.from_euler("xyz", TILT_DEGREES * tilts, degrees=True).as_matrix()
        motion[:3, 3] = SHIFT_MM * shifts / np.sqrt(3)
    (folder / "raw/sub-01/anat").mkdir(parents=True, exist_ok=True)
    moved = nib.Nifti1Image(image.get_fdata(dtype=np.float32), motion @ image.affine)
    nib.save(moved, folder / "raw/sub-01/anat/sub-01_T1w.nii")
    out = run(folder, skip_bids_validation=True, overwrite=True)
    if any(out.glob("sub-01/anat/*tissue_dseg.nii.gz")):
        labels = output(out, "desc-tissue_dseg")
        found = {"mask": labels > 0, "GM": labels == 1, "WM": labels == 2}
        scores = [dice(found[key], truth[key]) if key in truth else "" for key in found]
        row(name + " moved" * is_moved, *scores, *checks(out))


def scanner_of(anatomy: Anatomy, folder: Path, voxel_mm: float) -> Scanner:
    phantom = Phantom(anatomy=anatomy, surface_array=1)
    return Scanner(folder / "raw", voxel_size=voxel_mm, snr=50, phantom=phantom)


def rms_percent(ratio: np.ndarray) -> float:
    return float(100 * np.sqrt(np.mean((ratio - 1) ** 2)))


def phantom(anatomy: Anatomy, sequence: str, folder: Path, voxel_mm: float) -> None:
    scanner = scanner_of(anatomy, folder, voxel_mm)
    if not (folder / "raw/sub-01/fmap").exists():
        getattr(scanner, sequence)()
        scanner.tb1map()
    out, tissue = run(folder), scanner.tissue
    if not any(out.glob("sub-01/anat/*tissue_dseg.nii.gz")):
        return
    grey, white, csf = (
        tissue.fraction(*names) for names in (("GM", "deepGM"), ("WM",), ("CSF", "ventricle"))
    )
    truth, labels = (
        1 + np.argmax([grey, white, csf, 1 - grey - white - csf], axis=0),
        output(out, "desc-tissue_dseg"),
    )
    cells: list[object] = [dice(labels == code, truth == code) for code in (1, 2)]
    true_r1 = 1 / np.median(tissue.t1[white == 1])
    cells += [*checks(out), 100 * float(white_r1_in_table(folder) / true_r1 - 1)]
    row(
        folder.name,
        *cells,
        *([""] * 4 if sequence == "mp2rage" else fields(folder, tissue, grey + white > 0.9)),
    )


def white_r1_in_table(folder: Path) -> float:
    qmrifit.run(folder / "raw", folder / "out", "group", no_report=True)
    with (folder / "out" / "group.tsv").open() as file:
        rows = list(csv.DictReader(file, delimiter="\t"))
    return next(float(row["median"]) for row in rows if (row["region"], row["suffix"]) == ("WM", "R1map"))


def fields(folder: Path, tissue: Any, brain: np.ndarray) -> Iterator[float]:
    """In percent, within grey and white matter: the receive field before and after, MTV, UNICORT's error."""
    out = folder / "out"
    amplitude, density = load(next(out.glob("sub-01/anat/*_M0map.nii.gz"))), output(out, "PDmap")
    where = brain & (density > 0)
    # The amplitude over PD is the field that was removed, free of noise.
    for left in (tissue.receive[where], tissue.receive[where] * density[where] / amplitude[where]):
        yield rms_percent(left / left.mean())
    white = tissue.fraction("WM") == 1
    water = np.median(tissue.pd[tissue.fraction("CSF", "ventricle") == 1])
    has_mtv = any(out.glob("sub-01/anat/*MTVmap.nii.gz"))
    mtv = np.median(output(out, "MTVmap")[white]) if has_mtv else np.nan
    yield 100 * float(mtv - (1 - np.median(tissue.pd[white]) / water))
    b1 = output(run(folder, "unicort", b1="none"), "desc-UNICORT_TB1map")
    where = brain & (b1 > 0)
    yield rms_percent(b1[where] / 100 / (tissue.b1[where] / tissue.b1[where].mean()))


def cost(folder: Path) -> None:
    scanner = scanner_of(template_head(0), folder, 1.0)
    if not (folder / "raw/sub-01/fmap").exists():
        scanner.mpm()
        scanner.tb1map()
    fit(folder, "--nprocs", 2)  # Compiles the kernels.
    plain, brain = (
        median([fit(folder, "--nprocs", 2, *more) for _ in range(3)]) for more in ([], ["--brain"])
    )
    print(f"A 1 mm MPM on two cores: {plain.seconds:.1f} s and {plain.gigabytes:.2f} GB.")
    print(
        f"--brain adds {brain.seconds - plain.seconds:.1f} s and {brain.gigabytes - plain.gigabytes:.2f} GB."
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "names", nargs="*", default=[*HEADS, *PHANTOMS], help="heads and phantoms; default all"
    )
    parser.add_argument("--data", type=Path, default=Path(__file__).resolve().parents[2] / "shared" / "data")
    parser.add_argument("--sequences", nargs="+", default=SEQUENCES, choices=SEQUENCES)
    parser.add_argument("--voxel-size", type=float, default=2.0, help="of the phantoms' scans, in mm")
    parser.add_argument("--keep", type=Path, help="a folder for the images, which are then simulated once")
    parser.add_argument("--cost", action="store_true", help="time a 1 mm head instead; needs no data")
    arguments = parser.parse_args()
    heads = arguments.data / "heads"
    with tempfile.TemporaryDirectory() as scratch:
        work = arguments.keep or Path(scratch)
        if arguments.cost:
            return cost(work / "cost")
        row("head", "Dice mask", "GM", "WM", "match", "agreement")
        for name in (name for name in arguments.names if name in HEADS):
            for is_moved in (False, True):
                real_head(heads, name, is_moved, work / f"{name}{'-moved' * is_moved}", HEADS.index(name))
        row("phantom", "Dice GM", "WM", "match", "agreement", "R1 of WM", "receive", "left", "MTV", "UNICORT")
        for name in (name for name in arguments.names if name in PHANTOMS):
            anatomy = Anatomy.read(heads / f"{name}_dseg.nii.gz", heads / "phantom_dseg.tsv")
            for sequence in arguments.sequences:
                folder = work / f"{name}-{sequence}-{arguments.voxel_size:g}mm"
                phantom(anatomy, sequence, folder, arguments.voxel_size)


if __name__ == "__main__":
    main()
