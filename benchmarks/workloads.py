"""The simulated datasets that are timed: gzipped int16 with noise everywhere, and a head in 29 % of the
voxels.
"""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from qmrifit.simulate import Phantom, Scanner

FULL, HALF = (176, 224, 192), (128, 128, 64)
SSFP = {"flips": (10, 20, 35, 60), "increments": (0, 180), "tr": 0.005}
INVERSIONS = (0.05, 0.2, 0.35, 0.5, 0.8, 1.1, 1.5, 2.0, 3.0)


@dataclass(frozen=True)
class Workload:
    shape: tuple[int, int, int]
    acquire: Callable[[Scanner], object]
    # The maps that the baseline writes, and the time to reach as a multiple of the baseline's.
    maps: int
    target: float | None
    # The map that is compared with the truth, and that truth.
    suffix: str
    truth: Callable[[Scanner], np.ndarray]
    b1_spread: float = 0.2
    snr: float = 100

    def make(self, folder: Path) -> None:
        if (folder / "truth.npy").exists():
            return
        phantom = Phantom(b1_spread=self.b1_spread, off_resonance_hz=100)
        scanner = Scanner(folder / "raw", shape=self.shape, snr=self.snr, phantom=phantom, dtype=np.int16)
        self.acquire(scanner)
        np.save(folder / "head.npy", scanner.tissue.label > 0)
        np.save(folder / "truth.npy", self.truth(scanner).astype(np.float32))


WORKLOADS = {
    "DESPOT1": Workload(
        FULL, lambda s: (s.vfa(), s.tb1map(percent=False)), 3, 1.3, "T1map", lambda s: s.tissue.t1
    ),
    "MP2RAGE": Workload(FULL, Scanner.mp2rage, 3, 1.4, "T1map", lambda s: s.tissue.t1, b1_spread=0),
    "MEGRE": Workload(FULL, Scanner.megre, 3, 1.1, "T2starmap", lambda s: s.tissue.t2star),
    "MPM-ME": Workload(
        FULL,
        lambda s: (s.mpm(), s.tb1map(coarse=True)),
        4,
        0.9,
        "R2starmap",
        lambda s: 1 / s.tissue.t2star.clip(1e-6),
    ),
    "DESPOT2-FM": Workload(
        HALF, lambda s: (s.vfa(), s.ssfp(**SSFP)), 6, 3, "T2map", lambda s: s.tissue.t2, b1_spread=0
    ),
    "IRT1": Workload(HALF, lambda s: s.irt1(INVERSIONS), 2, 3.5, "T1map", lambda s: s.tissue.t1),
    "MWF": Workload(
        (96, 96, 32),
        lambda s: s.mese(32, myelin=True),
        4,
        12,
        "MWFmap",
        lambda s: 100 * s.tissue.mwf,
        snr=300,
    ),
    "DTI": Workload(
        (96, 96, 60),
        lambda s: s.dwi(directions=64),
        0,
        None,
        "ADC",
        lambda s: s.diffusion_truth()["ADC"],
        snr=30,
    ),
}
