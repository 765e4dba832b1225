"""The simulated datasets that are timed: gzipped int16 with noise everywhere, and a head in 29 % of the
voxels.
"""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from qmrifit.simulate import Phantom, Scanner, template_head

FULL, HALF = (176, 224, 192), (128, 128, 64)
SSFP = {"flips": (10, 20, 35, 60), "increments": (0, 180), "tr": 0.005}
INVERSIONS = (0.05, 0.2, 0.35, 0.5, 0.8, 1.1, 1.5, 2.0, 3.0)


class Targets(NamedTuple):
    """The times to reach, as multiples of the floor."""

    default: float
    bare: float
    uncertainty: float


@dataclass(frozen=True, kw_only=True)
class Workload:
    shape: tuple[int, int, int] = FULL
    acquire: Callable[[Scanner], object]
    targets: Targets | None = None
    # The map that is compared with the truth, and that truth.
    suffix: str
    truth: Callable[[Scanner], np.ndarray]
    b1_spread: float = 0.2
    snr: float = 100
    # A head with the template's tissues and partial volume, under a surface array.
    real_anatomy: bool = False

    def make(self, folder: Path) -> None:
        if (folder / "truth.npy").exists():
            return
        real = {"anatomy": template_head(0), "surface_array": 1} if self.real_anatomy else {}
        phantom = Phantom(b1_spread=self.b1_spread, off_resonance_hz=100, **real)
        grid = {"voxel_size": 1} if self.real_anatomy else {"shape": self.shape}
        scanner = Scanner(folder / "raw", snr=self.snr, phantom=phantom, dtype=np.int16, **grid)
        self.acquire(scanner)
        np.save(folder / "head.npy", scanner.tissue.label > 0)
        np.save(folder / "truth.npy", self.truth(scanner).astype(np.float32))


WORKLOADS = {
    "DESPOT1": Workload(
        acquire=lambda s: (s.vfa(), s.tb1map(percent=False)),
        targets=Targets(default=3.0, bare=1.7, uncertainty=2.8),
        suffix="T1map",
        truth=lambda s: s.tissue.t1,
    ),
    "MP2RAGE": Workload(
        acquire=Scanner.mp2rage,
        targets=Targets(default=2.8, bare=1.7, uncertainty=2.4),
        suffix="T1map",
        truth=lambda s: s.tissue.t1,
        b1_spread=0,
    ),
    "MEGRE": Workload(
        acquire=Scanner.megre,
        targets=Targets(default=3.5, bare=2.0, uncertainty=3.5),
        suffix="T2starmap",
        truth=lambda s: s.tissue.t2star,
    ),
    "MPM-ME": Workload(
        acquire=lambda s: (s.mpm(), s.tb1map(coarse=True)),
        targets=Targets(default=3.0, bare=2.0, uncertainty=4.0),
        suffix="R2starmap",
        truth=lambda s: 1 / s.tissue.t2star.clip(1e-6),
    ),
    "DESPOT2-FM": Workload(
        shape=HALF,
        acquire=lambda s: (s.vfa(), s.ssfp(**SSFP)),
        targets=Targets(default=8, bare=3.2, uncertainty=6),
        suffix="T2map",
        truth=lambda s: s.tissue.t2,
        b1_spread=0,
    ),
    "IRT1": Workload(
        shape=HALF,
        acquire=lambda s: s.irt1(INVERSIONS),
        targets=Targets(default=7, bare=2.7, uncertainty=5),
        suffix="T1map",
        truth=lambda s: s.tissue.t1,
    ),
    "MWF": Workload(
        shape=(96, 96, 32),
        acquire=lambda s: s.mese(32, myelin=True),
        targets=Targets(default=9.5, bare=6.5, uncertainty=9),
        suffix="MWFmap",
        truth=lambda s: 100 * s.tissue.mwf,
        snr=300,
    ),
    "DTI": Workload(
        shape=(96, 96, 60),
        acquire=lambda s: s.dwi(directions=64),
        suffix="ADC",
        truth=lambda s: s.diffusion_truth()["ADC"],
        snr=30,
    ),
    "head": Workload(
        acquire=lambda s: (s.mpm(), s.tb1map(coarse=True)),
        suffix="R1map",
        truth=lambda s: 1 / s.tissue.t1.clip(1e-6),
        real_anatomy=True,
    ),
}
