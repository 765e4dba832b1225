"""Makes the workloads and times qmrifit on them, as whole processes. Prints Markdown."""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import nibabel
import numpy as np
import peers
from timing import BARE, QMRIFIT, fit, floor, median, timed
from workloads import WORKLOADS

from qmrifit.engine.resources import allowed_cores
from qmrifit.simulate import Scanner

HERE = Path(__file__).parent


def median_error(path: Path, folder: Path) -> str:
    truth = np.load(folder / "truth.npy")
    where = np.load(folder / "head.npy") & (truth > 0)
    return (
        f"{100 * np.median(np.abs(nibabel.load(path).get_fdata().squeeze()[where] / truth[where] - 1)):.2f} %"
    )


def kernel_speed(folder: Path, threads: int, processes: int = 1) -> float:
    command = [sys.executable, HERE / "kernel_speed.py", folder, str(threads)]
    running = [
        subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) for _ in range(processes)
    ]
    for process in running:
        process.stdout.readline()
    for process in running:
        process.stdin.close()
    speed = sum(float(process.stdout.read()) for process in running)
    for output in folder.glob("kernel-*"):
        shutil.rmtree(output)
    return speed


def whole_runs(root: Path, names: list[str], repeats: int) -> None:
    """Each time is followed by its multiple of the floor, and the target for that."""
    ways = {"uncertainty": (*BARE, "--uncertainty"), "bare": BARE, "default": ()}
    print("| workload | floor | no option | bare | bare, `--uncertainty` | peak memory | error |")
    print("|---" * 7 + "|")
    for name in names:
        workload, folder = WORKLOADS[name], root / name
        fit(folder, "--uncertainty")
        runs, floors = {way: [] for way in ways}, []
        for _ in range(repeats):
            for way, options in ways.items():
                runs[way].append(fit(folder, *options))
            floors.append(floor(folder))
        least = float(np.median(floors))
        cells = [name, f"{least:.2f} s"]
        for way in ("default", "bare", "uncertainty"):
            seconds = median(runs[way]).seconds
            target = f" ({getattr(workload.targets, way):g})" if workload.targets else ""
            cells.append(f"{seconds:.2f} s, {seconds / least:.1f}{target}")
        cells.append(f"{max(run.gigabytes for run in runs['default']):.2f} GB")
        cells.append(median_error(next(folder.glob(f"out/sub-01/*/sub-01_{workload.suffix}.nii.gz")), folder))
        print("| " + " | ".join(cells) + " |", flush=True)


def against_peers(root: Path, names: list[str], repeats: int) -> None:
    for name in names:
        folder = root / name
        line = f"- {name}: the kernel fits {kernel_speed(folder, allowed_cores()):,.0f} voxels/s"
        if peer := peers.prepare(name, folder, allowed_cores()):
            theirs = [timed("sh", "-c", peer.command, cwd=folder / "peer")]
            while len(theirs) < repeats and theirs[0].seconds < 8:
                theirs.append(timed("sh", "-c", peer.command, cwd=folder / "peer"))
            error = median_error(folder / "peer" / peer.output, folder)
            line += f"; {peer.name} takes {median(theirs).seconds:.2f} s, with an error of {error}"
        print(line, flush=True)


def start_up(root: Path, names: list[str], repeats: int) -> None:
    dry = [root / names[0] / "raw", root / "unused", "participant", "--dry-run"]
    for words in (["--version"], ["--help"], dry):
        print(f"- `{words[-1]}`: {median([timed(QMRIFIT, *words) for _ in range(repeats)]).seconds:.2f} s")
    if not (example := root / "example").exists():
        timed(QMRIFIT.with_name("qmrifit-example"), example / "raw")
    for folder in (example, root / names[0]):
        with tempfile.TemporaryDirectory() as cache:
            first, later = (fit(folder, env=os.environ | {"QMRIFIT_CACHE_DIR": cache}) for _ in range(2))
        print(
            f"- {folder.name}: {first.seconds:.1f} s the first time, then {later.seconds:.1f} s", flush=True
        )


def scaling(root: Path, names: list[str], repeats: int) -> None:
    for name in {"DESPOT2-FM", "MWF"}.intersection(names):
        pairs = [kernel_speed(root / name, 2) / kernel_speed(root / name, 1, 2) for _ in range(repeats)]
        share = np.median(pairs)
        print(f"- {name}: two threads reach {100 * share:.0f} % of two processes", flush=True)
    many = root / "many"
    if not many.exists():
        for number in range(200):
            Scanner(many / "raw", participant=f"{number:03}", snr=50, seed=number, dtype=np.int16).vfa()
    one, every = fit(many, *BARE, "--nprocs", 1), fit(many, *BARE)
    print(
        f"- 200 small participants: {one.seconds:.1f} s on one core, "
        f"{every.seconds:.1f} s on {allowed_cores()}, "
        f"which are {100 * every.cpu_seconds / every.seconds / allowed_cores():.0f} % busy"
    )
    crowd = root / "crowd"
    if not crowd.exists():
        Scanner(crowd / "raw").vfa()
        for number in range(5000):
            (crowd / "raw" / f"sub-x{number}" / "anat").mkdir(parents=True)
    for folder in (root / names[0], crowd):
        words = [
            QMRIFIT,
            folder / "raw",
            root / "unused",
            "participant",
            "--dry-run",
            "--participant-label",
            "01",
        ]
        count = len(list(folder.glob("raw/sub-*")))
        print(
            f"- planning one participant of {count}: "
            f"{median([timed(*words) for _ in range(5)]).seconds:.2f} s"
        )


def large(root: Path, names: list[str], _repeats: int) -> None:
    """Ten times the voxels, by splitting each slice into ten."""
    for name in {"DESPOT1", "MPM-ME"}.intersection(names):
        folder = root / f"{name}-large"
        if not folder.exists():
            shutil.copytree(root / name / "raw", folder / "raw")
            for path in folder.rglob("*.nii.gz"):
                image = nibabel.load(path)
                thinner = image.affine @ np.diag([1, 1, 0.1, 1])
                if "TB1map" in path.name and name == "MPM-ME":
                    continue
                nibabel.Nifti1Image(np.repeat(np.asarray(image.dataobj), 10, axis=2), thinner).to_filename(
                    path
                )
        pairs = [(fit(root / name, *BARE), fit(folder, *BARE, "--mem-mb", 2000)) for _ in range(3)]
        usual, tenfold = (median(list(runs)) for runs in zip(*pairs))
        print(
            f"- {name} at ten times the voxels, with `--mem-mb 2000`: "
            f"{tenfold.seconds / usual.seconds:.1f} times "
            f"the time, {tenfold.gigabytes:.2f} GB",
            flush=True,
        )


def main() -> None:
    parts = {
        "runs": whole_runs,
        "peers": against_peers,
        "start-up": start_up,
        "scaling": scaling,
        "large": large,
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="where the workloads are kept between runs (about 4 GB)")
    parser.add_argument("--workloads", nargs="+", choices=WORKLOADS, default=list(WORKLOADS))
    parser.add_argument("--parts", nargs="*", choices=parts, default=list(parts))
    parser.add_argument("--repeats", type=int, default=5)
    arguments = parser.parse_args()
    root = arguments.folder.absolute()
    for name in arguments.workloads:
        WORKLOADS[name].make(root / name)
    for part in arguments.parts:
        parts[part](root, arguments.workloads, arguments.repeats)
        print()


if __name__ == "__main__":
    main()
