"""--denoise and --unring against the truth and against MRtrix's dwidenoise and mrdegibbs.

python benchmarks/cleaning.py FOLDER [--labels FILE --label-names TSV] [--speed]
"""

import argparse
import json
import logging
import shutil
import subprocess
import sys
from pathlib import Path

import nibabel as nib
import numpy as np
from timing import timed

import qmrifit
from qmrifit.simulate import LABELS, Anatomy, Phantom, Scanner, template_head
from qmrifit.simulate.susceptibility import HERTZ_PER_PPM_AND_TESLA, dipole_field, write_image

SNR = 20
_TISSUES = [name for name, number in LABELS.items() if number]
# Each program reads a file, cleans it and writes one.
_OURS = """
import sys, nibabel, numpy, qmrifit.fit
image = nibabel.load(sys.argv[2])
done = getattr(qmrifit.fit, sys.argv[1])(numpy.asarray(image.dataobj))
values = done["signals"] if isinstance(done, dict) else done
nibabel.save(nibabel.Nifti1Image(values, image.affine), sys.argv[3])
"""


def read(path: Path) -> np.ndarray:
    return np.asarray(nib.load(path).dataobj)


def stack(raw: Path, pattern: str) -> np.ndarray:
    return np.concatenate(
        [np.reshape(v := read(p), (*v.shape[:3], -1)) for p in sorted(raw.rglob(pattern))], -1
    )


def mrtrix(program: str, values: np.ndarray, folder: Path) -> np.ndarray:
    nib.save(nib.Nifti1Image(values, np.eye(4)), folder / "in.nii")
    subprocess.run([program, "-quiet", "-force", folder / "in.nii", folder / "peer.nii"], check=True)
    return read(folder / "peer.nii").copy()


def rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.abs(values) ** 2)))


def scan(folder: Path, phantom: Phantom, voxel_size: float) -> Scanner:
    """An MPM of 22 echoes and a diffusion series of 31 volumes, without noise and with it."""
    for name, snr in (("clean", None), ("noisy", SNR)):
        shutil.rmtree(folder / name, ignore_errors=True)
        scanner = Scanner(folder / name, voxel_size=voxel_size, snr=snr, phantom=phantom, compress=False)
        scanner.mpm()
        scanner.dwi()
    return scanner


def add_phase(folder: Path, scanner: Scanner, noise: float) -> None:
    """The clean MPM as complex data, in the unshimmed field that air makes around the head at 3 T."""
    generator, tissue = np.random.default_rng(0), scanner.tissue
    hertz = 3 * HERTZ_PER_PPM_AND_TESLA * dipole_field(9.4 * (1 - tissue.fraction(*_TISSUES)), (1, 1, 1))
    shutil.rmtree(folder / "complex", ignore_errors=True)
    for path in sorted((folder / "clean").rglob("*_MPM.nii")):
        image, fields = nib.load(path), json.loads(path.with_suffix(".json").read_text())
        values = read(path) * np.exp(2j * np.pi * hertz * fields["EchoTime"])
        values += noise * generator.standard_normal((*values.shape, 2)).view(complex)[..., 0]
        for part, data in (("mag", np.abs(values)), ("phase", np.angle(values))):
            target = folder / "complex/sub-01/anat" / path.name.replace("_MPM", f"_part-{part}_MPM")
            write_image(target, data.astype(np.float32), image.affine, **fields)


def r2star(folder: Path, name: str, **options: bool) -> np.ndarray:
    qmrifit.run(folder / name, folder / "out", method=["MPM-ME"], no_report=True, overwrite=True, **options)
    values = read(folder / "out/sub-01/anat/sub-01_R2starmap.nii.gz")
    shutil.rmtree(folder / "out")
    return values


def accuracy(folder: Path, phantom: Phantom, voxel_size: float) -> None:
    scanner = scan(folder, phantom, voxel_size)
    brain = scanner.tissue.fraction("GM", "deepGM", "WM") > 0.9
    print("| images | noise left | by dwidenoise | noise SD found / true |\n|---|---|---|---|")
    noise = {}
    for name, pattern in (("MPM", "*_MPM.nii"), ("diffusion", "*_dwi.nii")):
        clean, noisy = stack(folder / "clean", pattern), stack(folder / "noisy", pattern)
        ours, noise[name] = qmrifit.fit.denoise(noisy), rms((noisy - clean)[brain])
        found = np.median(ours["noise"][brain]) / noise[name]
        left = [
            rms((v - clean)[brain]) / noise[name]
            for v in (ours["signals"], mrtrix("dwidenoise", noisy, folder))
        ]
        print(f"| {name} | {left[0]:.3f} | {left[1]:.3f} | {found:.3f} |")

    add_phase(folder, scanner, noise["MPM"])
    truth = r2star(folder, "clean")[brain]
    print("\n| R2* from | RMS error (1/s) | bias of the mean (%) |\n|---|---|---|")
    for label, name, denoise in (
        ("the images", "noisy", False),
        ("denoised magnitudes", "noisy", True),
        ("denoised complex data", "complex", True),
    ):
        found = r2star(folder, name, denoise=denoise)[brain]
        print(f"| {label} | {rms(found - truth):.2f} | {100 * (found.mean() / truth.mean() - 1):+.2f} |")

    first = stack(folder / "noisy", "*_MPM.nii")[..., :1]
    gap = np.abs(qmrifit.fit.unring(first) - mrtrix("mrdegibbs", first, folder).reshape(first.shape)).max()
    print(f"\nUnringing differs from mrdegibbs by at most {100 * gap / np.ptp(first):.1g} % of the range.")


def speed(folder: Path, phantom: Phantom, voxel_size: float) -> None:
    scan(folder, phantom, voxel_size)
    mpm = stack(folder / "noisy", "*_MPM.nii")
    print(
        f"\n| {' × '.join(map(str, mpm.shape))} | qmrifit | MRtrix | ratio | target |\n|---|---|---|---|---|"
    )
    for function, program, target in (("denoise", "dwidenoise", 0.5), ("unring", "mrdegibbs", 1.0)):
        files = (folder / "in.nii", folder / "timed.nii")
        # A small run first, so that compiling is not timed.
        for values in (mpm[:12, :12, :12], mpm):
            nib.save(nib.Nifti1Image(values, np.eye(4)), files[0])
            ours = timed(sys.executable, "-c", _OURS, function, *files)
        peer = timed(program, "-quiet", "-force", *files)
        cells = [f"{run.seconds:.1f} s, {run.gigabytes:.2f} GB" for run in (ours, peer)]
        print(f"| {function} | {' | '.join(cells)} | {ours.seconds / peer.seconds:.2f} | {target} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--labels", type=Path, help="a label volume; by default the template's head")
    parser.add_argument("--label-names", type=Path)
    parser.add_argument("--voxel-size", type=float, default=2.0)
    parser.add_argument("--speed", action="store_true", help="time, in place of the accuracy")
    given = parser.parse_args()
    logging.disable(logging.WARNING)
    anatomy = Anatomy.read(given.labels, given.label_names) if given.labels else template_head(0)
    (speed if given.speed else accuracy)(given.folder, Phantom(anatomy=anatomy), given.voxel_size)


if __name__ == "__main__":
    main()
