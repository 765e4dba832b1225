"""QSM against the truth: analytic spheres, qsm-forward's cylinders, and a head.

python benchmarks/susceptibility.py FOLDER [--labels FILE --label-names TSV] [--speed]
"""

import argparse
import contextlib
import io
import logging
import shutil
from pathlib import Path

import nibabel as nib
import numpy as np
from scipy.ndimage import binary_fill_holes
from timing import fit

import qmrifit
from qmrifit.simulate import LABELS, Anatomy, Phantom, template_head
from qmrifit.simulate import susceptibility as sources
from qmrifit.simulate.susceptibility import Sphere

TIMES = (0.004, 0.009, 0.014, 0.019, 0.024, 0.029)
SIDECAR = {"MagneticFieldStrength": 3, "Manufacturer": "Siemens", "MRAcquisitionType": "3D"}
HERTZ = 3 * sources.HERTZ_PER_PPM_AND_TESLA
AIR, SNR, FULL = 9.4, 50, (176, 224, 192)
# In ppm against water. Other tissues have none.
TISSUES = {"GM": 0.02, "WM": -0.03, "deepGM": 0.1}


def mapped(echoes: np.ndarray, affine: np.ndarray, brain: np.ndarray | None) -> np.ndarray:
    return qmrifit.fit.qsm(echoes, TIMES, 3, affine, mask=brain)["Chimap"]


def nrmse(chi: np.ndarray, truth: np.ndarray, where: np.ndarray) -> float:
    """In percent, with both means removed."""
    return float(100 * np.std((chi - truth)[where]) / np.std(truth[where]))


def spheres() -> None:
    print("| grid | ball (mm) | 0.2 ppm | 0.1 ppm | -0.1 ppm |\n|---|---|---|---|---|")
    inner = [Sphere((-12, 0, 3), 6, 0.2), Sphere((10, 9, -3), 6, 0.1), Sphere((5, -12, 5), 6, -0.1)]
    for name, sides, degrees in (("axial, 1 mm", (1, 1, 1), 0), ("25°, 1 × 1 × 1.5 mm", (1, 1, 1.5), 25)):
        for radius in (40, 32, 26):
            shape = [2 * round((radius + 2) / side) for side in sides]
            affine = sources.tilted_affine(shape, sides, degrees)
            points = sources.voxel_centres(shape, affine)
            brain = np.linalg.norm(points, axis=-1) <= radius
            field = sum(sphere.field(points) for sphere in (*inner, Sphere((0, 8, -radius - 16), 10, AIR)))
            chi = mapped(sources.gradient_echoes(SNR * brain, 20, HERTZ * field, TIMES, 1), affine, brain)
            truth = sum(sphere.ppm * (sphere.distance(points) <= sphere.radius) for sphere in inner)
            cores = [sphere.distance(points) <= sphere.radius - 2 for sphere in inner]
            errors = [chi[core].mean() / (truth[core].mean() - truth[chi != 0].mean()) - 1 for core in cores]
            print(f"| {name} | {radius} | " + " | ".join(f"{100 * error:+.1f} %" for error in errors) + " |")


def cylinders(folder: Path) -> None:
    import qsm_forward

    truth = qsm_forward.generate_susceptibility_phantom([100] * 3, 0, 0.005, [4] * 4, [0.05, 0.1, 0.2, 0.5])
    shutil.rmtree(folder, ignore_errors=True)
    with contextlib.redirect_stdout(io.StringIO()):
        scan = qsm_forward.ReconParams(subject="01", peak_snr=100, random_seed=0)
        qsm_forward.generate_bids(qsm_forward.TissueParams(chi=truth), scan, str(folder / "raw"))
    masks = [folder / "raw/derivatives/qsm-forward"]
    qmrifit.run(folder / "raw", folder / "out", method=["QSM"], derivatives=masks, no_report=True)
    chi = nib.load(folder / "out/sub-01/anat/sub-01_Chimap.nii.gz").get_fdata()
    base = np.median(chi[np.isclose(truth, 0.005) & (chi != 0)]) - 0.005
    found = {
        level: chi[np.isclose(truth, level) & (chi != 0)].mean() - base for level in (0.05, 0.1, 0.2, 0.5)
    }
    levels = ", ".join(f"{level} reads {value:.3f}" for level, value in found.items())
    print(f"\nqsm-forward's cylinders: NRMSE {nrmse(chi, truth, chi != 0):.0f} %; {levels} ppm.")


class Head:
    def __init__(self, phantom: Phantom, shape: tuple[int, ...]) -> None:
        grid = phantom.grid(shape)
        self.tissue, self.affine = phantom.sample(grid), grid.affine
        self.brain = binary_fill_holes(self.tissue.fraction(*TISSUES, "CSF", "ventricle") > 0.5)
        self.truth = sum(ppm * self.tissue.fraction(name) for name, ppm in TISSUES.items())
        air = 1 - self.tissue.fraction(*(name for name, number in LABELS.items() if number))
        field = sources.dipole_field(self.truth + AIR * air, np.linalg.norm(self.affine[:3, :3], axis=0))
        decay = 1 / self.tissue.t2star.clip(1e-3)
        self.echoes = sources.gradient_echoes(SNR * self.tissue.pd / 69, decay, HERTZ * field, TIMES, 1)


def head(phantom: Phantom) -> None:
    scan = Head(phantom, tuple(np.rint(phantom.field_of_view / 1.5).astype(int)))
    print("\n| mask | brain kept | NRMSE | deep GM - WM (0.13) | cortex - WM (0.05) |\n|---|---|---|---|---|")
    for name, brain in (("the brain", scan.brain), ("phase quality alone", None)):
        chi = mapped(scan.echoes, scan.affine, brain)
        kept = scan.brain & (chi != 0)
        means = {tissue: chi[kept & (scan.tissue.fraction(tissue) > 0.9)].mean() for tissue in TISSUES}
        print(
            f"| {name} | {100 * kept.sum() / scan.brain.sum():.0f} % | {nrmse(chi, scan.truth, kept):.0f} % "
            f"| {means['deepGM'] - means['WM']:.3f} | {means['GM'] - means['WM']:.3f} |"
        )


def speed(folder: Path, phantom: Phantom) -> None:
    mask = folder / "masks/sub-01/anat/sub-01_desc-brain_mask.nii.gz"
    if not mask.exists():
        scan = Head(phantom, FULL)
        sources.write_echoes(folder / "raw", scan.echoes, TIMES, scan.affine, SIDECAR)
        sources.write_image(mask, scan.brain.astype(np.uint8), scan.affine)
    qmrifit.fit.b0(np.ones((2, 2), complex), TIMES[:2])  # Compiling is not timed.
    print(f"| {' × '.join(map(str, FULL))}, six echoes | s (target 30) | GB (target 2) |\n|---|---|---|")
    for name, options in (("with a brain mask", ("--derivatives", folder / "masks")), ("without", ())):
        run = fit(folder, "--method", "QSM", *options)
        print(f"| {name} | {run.seconds:.1f} | {run.gigabytes:.2f} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--labels", type=Path, help="a label volume; by default the template's head")
    parser.add_argument("--label-names", type=Path)
    parser.add_argument("--speed", action="store_true", help="time, in place of the accuracy")
    given = parser.parse_args()
    logging.disable(logging.WARNING)
    phantom = Phantom(
        anatomy=Anatomy.read(given.labels, given.label_names) if given.labels else template_head(0)
    )
    if given.speed:
        speed(given.folder / "head", phantom)
        return
    spheres()
    cylinders(given.folder / "cylinders")
    head(phantom)


if __name__ == "__main__":
    main()
