"""The accuracy of Look-Locker, DESPOT1-HIFI, TB1DREAM, qMT and DKI; with --speed, their speed."""

import argparse
import logging
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import nibabel as nib
import numpy as np
from scipy.ndimage import binary_erosion

import qmrifit
from qmrifit.engine.resources import allowed_cores
from qmrifit.simulate import Scanner, sequences_prepared, two_pools
from qmrifit.simulate.diffusion import spread_directions
from qmrifit.simulate.further import BOUND_FRACTION

OFFSETS, AMPLITUDES = np.tile([443, 1088, 2732, 6862, 17235], 2), np.repeat([1.3, 3.9], 5)
DURATION = 0.01
TISSUES = {
    "white": two_pools.Pools(0.13, 20.0, 0.9, 0.03, 11e-6),
    "grey": two_pools.Pools(0.065, 20.0, 1.4, 0.055, 10e-6),
}
BVALS, BVECS = np.repeat([0, 1000, 2000], [1, 30, 30]), np.r_[[[0, 0, 0]], *[spread_directions(30)] * 2]
QMT_TARGET, DKI_TARGET = 30_000, 5


def fitted(raw: Path, out: Path, **options: object) -> Callable[[str], np.ndarray]:
    result = qmrifit.run(raw, out, no_report=True, **options)
    if result.exit_status:
        raise SystemExit("\n".join(problem.message for problem in result.problems))
    return lambda suffix: nib.load(next(out.glob(f"sub-01/*/sub-01_{suffix}.nii.gz"))).get_fdata()


def percent_off(found: np.ndarray, truth: np.ndarray, where: np.ndarray) -> np.ndarray:
    return 100 * np.abs(found[where] / truth[where] - 1)


def crossing_tracts(count: int, noise: float = 0.0) -> np.ndarray:
    """In each voxel, a slow and a fast pool with axes and diffusivities of their own."""
    random = np.random.default_rng(0)
    axes = random.normal(size=(count, 2, 3))
    cosines = axes @ BVECS.T / np.linalg.norm(axes, axis=-1, keepdims=True)
    along = random.uniform(1.2, 2.2, (count, 2, 1))
    across = random.uniform([[0.1], [0.6]], [[0.3], [1.0]], (count, 2, 1))
    clean = np.exp(-1e-3 * BVALS * (across + (along - across) * cosines**2)).mean(axis=1)
    return np.abs(clean + random.normal(0, noise, clean.shape))


def dipys_kurtosis(signals: np.ndarray) -> dict[str, np.ndarray]:
    from dipy.core.gradients import gradient_table
    from dipy.reconst.dki import DiffusionKurtosisModel

    fit = DiffusionKurtosisModel(gradient_table(BVALS, bvecs=BVECS)).fit(signals)
    return {name: getattr(fit, name)() for name in ("mk", "ak", "rk", "mkt")}


def noise_free(folder: Path) -> Iterator[tuple[str, np.ndarray]]:
    """Errors in percent. Smoothed fields are judged three voxels from the head's edge."""
    scans: dict[str, list[Callable[[Scanner], object]]] = {
        "train": [lambda scanner: scanner.look_locker(flip=8)],
        "hifi": [Scanner.hifi],
        "dream": [lambda scanner: scanner.tb1dream(coarse=False)],
        "qmt": [Scanner.tb1map, Scanner.irt1, Scanner.phasediff, Scanner.qmt],
    }
    maps = {}
    for name, steps in scans.items():
        scanner = Scanner(folder / name, shape=(44, 56, 48))
        for step in steps:
            step(scanner)
        maps[name] = fitted(folder / name, folder / f"{name}-maps")
    truth = scanner.tissue
    head = truth.label > 0
    inner = binary_erosion(head, iterations=3)
    yield "LookLocker T1", percent_off(maps["train"]("T1map"), truth.t1, head)
    yield "DESPOT1-HIFI T1", percent_off(maps["hifi"]("T1map"), truth.t1, inner)
    yield "DESPOT1-HIFI B1", percent_off(maps["hifi"]("TB1map"), 100 * truth.b1, inner)
    yield "TB1DREAM B1", percent_off(maps["dream"]("TB1map"), 100 * truth.b1, inner)
    yield "qMT MPF", percent_off(maps["qmt"]("MPFmap"), 100 * BOUND_FRACTION * truth.mt_saturation, head)
    signals = crossing_tracts(2000)
    ours, theirs = qmrifit.fit.dki(signals, BVALS, BVECS), dipys_kurtosis(signals)
    for name, values in theirs.items():
        yield f"DKI {name} against DIPY", percent_off(ours[name], values, values != 0)


def pulsed_bias(pools: two_pools.Pools, flip: float, tr: float) -> list[float]:
    """In percent: of MPF, the exchange rate, and the bound and the free pool's T2, with Gaussian pulses."""
    shape = np.exp(-0.5 * np.linspace(-2.5, 2.5, 400) ** 2)
    envelopes = np.outer(shape / np.sqrt(np.mean(shape**2)), 1e-6 * np.r_[0, AMPLITUDES])
    off, *on = two_pools.pulsed_gre(pools, envelopes, DURATION, np.r_[1e5, OFFSETS], np.radians(flip), tr)
    maps = qmrifit.fit.qmt(off, on, OFFSETS, AMPLITUDES, DURATION, tr, pools.t1)
    truths = {
        "MPFmap": 100 * pools.fraction,
        "ExchangeRate": pools.exchange,
        "bound_T2map": pools.bound_t2,
        "free_T2map": pools.free_t2,
    }
    return [100 * (float(maps[key]) / truth - 1) for key, truth in truths.items()]


def molli_bias(t1: float) -> float:
    """In percent, for five and three heartbeats of 1 s, each read by 60 spoiled pulses of 5 degrees."""
    trains = [(0.12, 5), (0.20, 3)]
    times = [first + beat for first, count in trains for beat in range(count)]
    signals = [sequences_prepared.molli(t1, np.radians(5), 0.003, 60, ti, 1.0, count) for ti, count in trains]
    return 100 * (float(qmrifit.fit.look_locker(np.abs(np.concatenate(signals)), times)["T1map"]) / t1 - 1)


def real_scans(data: Path, folder: Path) -> None:
    for name, suffix in (("qmt", "MPFmap"), ("dream", "TB1map")):
        raw = data / "scans" / name
        found = fitted(raw, folder / f"real-{name}", derivatives=list(raw.glob("derivatives/*")))(suffix)
        reference = nib.load(data / "reference" / f"{name}_{suffix}.nii.gz").get_fdata()
        errors = percent_off(found, reference, reference > 0)
        print(f"  {name:6} median {np.median(errors):.2f} %; {np.mean(errors < 3):.1%} of voxels within 3 %")


def accuracy(data: Path | None) -> None:
    with tempfile.TemporaryDirectory() as folder:
        print("Without noise, 99 % of the voxels are within")
        for name, errors in noise_free(Path(folder)):
            print(f"  {name:22} {np.percentile(errors, 99):.3f} %")
        if data:
            print("Real scans, against their references")
            real_scans(data, Path(folder))
    print("qMT against pulsed saturation, bias in %: MPF, rate, bound T2, free T2")
    for flip, tr in ((3, 0.025), (7, 0.025), (10, 0.025), (7, 0.05)):
        for name, pools in TISSUES.items():
            figures = "".join(f"{bias:+8.1f}" for bias in pulsed_bias(pools, flip, tr))
            print(f"  {flip:2} degrees, TR {1000 * tr:.0f} ms, {name:5} {figures}")
    print("MOLLI, bias in %:", ", ".join(f"{molli_bias(t1):+.1f} at T1 {t1} s" for t1 in (0.5, 1.1, 1.6)))


def voxels_a_second(fit: Callable[[np.ndarray], object], signals: np.ndarray) -> float:
    """The best of three, after one call that compiles."""
    fit(signals[:50])
    seconds = []
    for _ in range(3):
        start = time.perf_counter()
        fit(signals)
        seconds.append(time.perf_counter() - start)
    return len(signals) / min(seconds)


def speed() -> None:
    random, pools = np.random.default_rng(0), TISSUES["white"]
    pools = pools._replace(fraction=random.uniform(0.04, 0.16, (500, 1)))
    clean = two_pools.continuous_wave(pools, 1e-6 * AMPLITUDES * np.sqrt(DURATION / 0.025), OFFSETS)
    noisy = np.tile(clean, (400, 1)) + random.normal(0, 0.01, (200_000, OFFSETS.size))
    qmt = voxels_a_second(
        lambda y: qmrifit.fit.qmt(1, y, OFFSETS, AMPLITUDES, DURATION, 0.025, pools.t1), noisy
    )
    print(f"On {allowed_cores()} cores, at an SNR of 100:")
    print(f"  qMT, 10 pulses: {qmt:,.0f} voxels/s (target {QMT_TARGET:,} on two cores)")
    signals = crossing_tracts(100_000, noise=0.01)
    ours = voxels_a_second(lambda y: qmrifit.fit.dki(y, BVALS, BVECS), signals)
    theirs = voxels_a_second(dipys_kurtosis, signals[:5000])
    print(
        f"  DKI, 61 volumes: {ours:,.0f} voxels/s; DIPY {theirs:,.0f}; {ours / theirs:.0f} times as fast "
        f"(target {DKI_TARGET})"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--speed", action="store_true", help="time qMT, and DKI beside DIPY's")
    parser.add_argument("--data", type=Path, help="the folder of public test data, for the real scans")
    arguments = parser.parse_args()
    logging.disable(logging.WARNING)
    if arguments.speed:
        speed()
    else:
        accuracy(arguments.data)


if __name__ == "__main__":
    main()
