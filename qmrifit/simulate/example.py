"""The example dataset: one session for each chain of methods, so that each has just one transmit map."""

import json
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from qmrifit.simulate import export
from qmrifit.simulate.dataset import Scanner
from qmrifit.simulate.labels import Anatomy
from qmrifit.simulate.phantom import Phantom
from qmrifit.simulate.template import CREDIT, template_head
from qmrifit.version import __version__

GENERATOR = "qmrifit-example"
SHAPE = (44, 56, 48)
SNR = 100.0
# With real anatomy: the default sessions and voxel size, and a coil and noise as a scanner has them.
ANATOMY_SESSIONS = ("mpm",)
VOXEL_SIZE = 2.0
_SURFACE_ARRAY, _G_FACTOR = 0.5, 1.5

_README = """\
A simulated head, written by qmrifit-example. No person was scanned.

Each session holds one chain of quantitative MRI methods, with the field maps that it needs.
The maps from which the images were simulated are in derivatives/truth.
"""
_GIVEN_LABELS = "\nIts anatomy comes from a label volume, whose terms of use apply to it.\n"


def _vfa(scanner: Scanner) -> None:
    scanner.tb1afi()
    scanner.vfa()
    scanner.ssfp(increments=(0, 180))


def _vfame(scanner: Scanner) -> None:
    scanner.tb1tfl()
    scanner.vfa(flips=(5, 25), trs=0.03, echo_times=(0.003, 0.010, 0.017, 0.024))


def _mp2rage(scanner: Scanner) -> None:
    scanner.tb1srge()
    scanner.mp2rage(unit1=True)


def _mp2rageme(scanner: Scanner) -> None:
    scanner.tb1rfm()
    scanner.mp2rage(echo_times=(0.003, 0.011, 0.019, 0.027))


def _mpm(scanner: Scanner) -> None:
    scanner.tb1epi(distort=True)
    scanner.phasediff()
    scanner.rb1cor()
    scanner.mpm(receive=True)


def _mts(scanner: Scanner) -> None:
    scanner.tb1dam()
    scanner.mts()
    scanner.mtr()


def _irt1(scanner: Scanner) -> None:
    scanner.irt1()


def _megre(scanner: Scanner) -> None:
    scanner.megre(phase=True)


def _mese(scanner: Scanner) -> None:
    scanner.mese(echoes=32, myelin=True)
    scanner.t1rho()


def _dwi(scanner: Scanner) -> None:
    scanner.dwi()


def _qti(scanner: Scanner) -> None:
    scanner.qti(shapes=("linear", "spherical"))


SESSIONS: dict[str, Callable[[Scanner], None]] = {
    "vfa": _vfa,
    "vfame": _vfame,
    "mp2rage": _mp2rage,
    "mp2rageme": _mp2rageme,
    "mpm": _mpm,
    "mts": _mts,
    "irt1": _irt1,
    "megre": _megre,
    "mese": _mese,
    "dwi": _dwi,
    "qti": _qti,
}
# Written only when they are named.
FURTHER_SESSIONS: dict[str, Callable[[Scanner], object]] = {
    "looklocker": Scanner.look_locker,
    "hifi": Scanner.hifi,
    "dream": lambda scanner: (scanner.tb1dream(), scanner.vfa()),
    "qmt": lambda scanner: (scanner.tb1afi(), scanner.phasediff(), scanner.vfa(), scanner.qmt()),
    "ihmt": Scanner.ihmt,
    "dki": lambda scanner: scanner.dwi(shells=(1000, 2000), unweighted=3),
}


def is_example(root: Path) -> bool:
    """Whether `write_example` made this folder."""
    try:
        description = json.loads((root / "dataset_description.json").read_text(encoding="utf-8"))
        return bool(description["GeneratedBy"][0]["Name"] == GENERATOR)
    except (OSError, ValueError, LookupError, TypeError):
        return False


def write_example(
    root: str | Path,
    participants: int = 1,
    sessions: Sequence[str] | None = None,
    shape: Sequence[int] | None = None,
    snr: float | None = SNR,
    seed: int = 0,
    head: bool = False,
    anatomy: Anatomy | None = None,
    voxel_size: float | None = None,
) -> None:
    """Write the sessions and their true maps. Files of the same name are replaced.

    With `head`, each participant has a `template_head`; with `anatomy`, all have that one.
    """
    root, real = Path(root), head or anatomy is not None
    if head:
        anatomy = template_head(1000 * seed + 1)
    if real and not shape:
        voxel_size = voxel_size or VOXEL_SIZE
    export.describe(
        root,
        "qmrifit example",
        License="See the README." if real else "CC0",
        Authors=["The qmrifit developers"],
        GeneratedBy=[{"Name": GENERATOR, "Version": __version__}],
    )
    (root / "README").write_text(
        _README + (f"\n{CREDIT}" if head else _GIVEN_LABELS if real else ""), encoding="utf-8"
    )
    for number in range(1, participants + 1):
        if head and number > 1:
            anatomy = template_head(1000 * seed + number)
        phantom = Phantom(
            # The first participant keeps the phantom's round values.
            variation=0.03 if number > 1 else 0.0,
            seed=1000 * seed + number,
            anatomy=anatomy,
            surface_array=_SURFACE_ARRAY if real else 0.0,
        )
        for session in sessions or (ANATOMY_SESSIONS if real else SESSIONS):
            scanner = Scanner(
                root,
                f"{number:02d}",
                session,
                shape or SHAPE,
                snr,
                seed,
                phantom,
                dtype=np.int16 if snr else np.float32,
                voxel_size=voxel_size,
                g_factor=_G_FACTOR if real else 1.0,
            )
            {**SESSIONS, **FURTHER_SESSIONS}[session](scanner)
            scanner.write_truth()
