"""Fill a layout (real names and sidecars, with its images listed in files.txt) with simulated images."""

import shutil
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from qmrifit.simulate import export
from qmrifit.simulate.grid import Grid
from qmrifit.simulate.head import Head
from qmrifit.simulate.phantom import Phantom, Tissue
from qmrifit.simulate.recording import CONTRASTS, contrast_shading
from qmrifit.simulate.sidecars import Listed

GAIN = 300.0
_TRANSMIT = ("TB1map", "TB1DAM", "TB1AFI", "TB1EPI", "TB1TFL", "TB1RFM", "TB1SRGE")
_FULLY_RELAXED = 100.0
# What sidecars with a missing key, a missing partner or impossible timing raise.
_UNUSABLE = (LookupError, ValueError)


class _Painter:
    """Makes the image of each listed file from its own sidecar and those of its partners."""

    def __init__(self, files: Sequence[Listed], grid: Grid, tissue: Tissue) -> None:
        self.files, self.grid, self.head = files, grid, Head(tissue)
        self._signals: dict[str, Callable[[Listed], np.ndarray]] = {
            **dict.fromkeys(("VFA", "MTR", "MTS", "MPM"), self._gradient_echo),
            **dict.fromkeys(("MEGRE", "magnitude1", "magnitude2", "phase1", "phase2"), self._any_echo),
            **dict.fromkeys(("MP2RAGE", "TB1SRGE"), self._two_block),
            "IRT1": self._inversion_recovery,
            "MESE": self._spin_echo,
            "TB1DAM": self._double_angle,
            "TB1AFI": self._afi,
            "TB1EPI": self._echo_pair,
            "RB1COR": self._coil,
            "phasediff": self._phase_difference,
        }

    def image(self, file: Listed) -> np.ndarray:
        head = self.head
        if file.suffix == "TB1map":
            return head.volume(100 * head.b1)
        if file.suffix == "TB1DREAM" and file.entities["acq"].startswith("famp"):
            return head.volume(10 * file.number("FlipAngle") * head.b1)
        if file.suffix.endswith("mask"):
            return (head.tissue.label > 0).astype(np.uint8)
        if file.suffix == "UNIT1":
            pair = [
                head.volume(self._two_block(inversion)) for inversion in self._inversions(file, "MP2RAGE")
            ]
            return export.uniform_image(*pair)
        if file.suffix in ("TB1TFL", "TB1RFM"):
            plain, prepared = (head.volume(GAIN * s) for s in head.prepared_pair(file.number("FlipAngle")))
            is_map = file.entities["acq"].startswith("famp")
            return export.flip_angle_image(file.suffix, plain, prepared) if is_map else plain

        image = head.volume(GAIN * self._signals[file.suffix](file))
        part = "phase" if file.suffix.startswith("phase") else file.entities.get("part", "mag")
        if part == "phase" and file.sidecar.get("Units") != "rad":
            return export.siemens_phase(image)
        return export.PARTS[part](image)

    def can_make(self, file: Listed) -> bool:
        try:
            self.image(file)
        except _UNUSABLE:
            return False
        return True

    def image_or_stand_in(self, file: Listed) -> np.ndarray:
        try:
            return self.image(file)
        except _UNUSABLE:
            return self.head.volume(GAIN * self.head.spoiled_gre(flip=15, tr=0.02))

    def _partners(self, file: Listed, suffix: str, *roles: str) -> list[Listed]:
        """The files with `suffix` that differ from this one only in the entities `roles`."""

        def identity(listed: Listed) -> dict[str, str]:
            return {key: value for key, value in listed.entities.items() if key not in roles}

        return [other for other in self.files if other.suffix == suffix and identity(other) == identity(file)]

    def _at_echo(self, signal: np.ndarray, echo_time: float) -> np.ndarray:
        return signal * self.head.decay(echo_time) * self.head.phase(echo_time)

    def _shading(self, file: Listed) -> np.ndarray | float:
        """The head coil of the contrast named in acq, if the layout has the scans to correct for it."""
        contrast = file.entities.get("acq", "")[-3:]
        if contrast in CONTRASTS and any(other.suffix == "RB1COR" for other in self.files):
            return self.head.pick(contrast_shading(self.grid, contrast))
        return 1.0

    def _gradient_echo(self, file: Listed) -> np.ndarray:
        flip = file.number("FlipAngle")
        if file.sidecar.get("PulseSequenceType") == "SSFP":
            return self.head.ssfp(flip, file.tr(), file.number("SpoilingRFPhaseIncrement"))
        signal = self.head.spoiled_gre(flip, file.tr(), file.mt()) * self._shading(file)
        return self._at_echo(signal, file.number("EchoTime", default=0.0))

    def _any_echo(self, file: Listed) -> np.ndarray:
        signal = self.head.spoiled_gre(file.number("FlipAngle", default=30.0), file.tr(default=0.2))
        return self._at_echo(signal, file.number("EchoTime"))

    def _phase_difference(self, file: Listed) -> np.ndarray:
        def echo_time(number: int) -> float:
            # Where the two disagree, the magnitudes' echo times are the true ones.
            for magnitude in self._partners(file, f"magnitude{number}"):
                if "EchoTime" in magnitude.sidecar:
                    return magnitude.number("EchoTime")
            return file.number(f"EchoTime{number}")

        return self.head.phase(echo_time(2)) * np.conj(self.head.phase(echo_time(1)))

    def _inversions(self, file: Listed, suffix: str) -> list[Listed]:
        """The first echo of each of the two inversions."""
        partners = self._partners(file, suffix, "inv", "flip", "echo", "part")
        partners.sort(key=lambda other: other.number("EchoTime", default=0.0), reverse=True)
        earliest = {int(other.entities["inv"]): other for other in partners}
        return [earliest[1], earliest[2]]

    def _two_block(self, file: Listed) -> np.ndarray:
        pair = self._inversions(file, file.suffix)
        signals = self.head.two_block(
            file.preparation_tr(),
            [block.number("InversionTime") for block in pair],
            [block.number("FlipAngle") for block in pair],
            [block.block_tr() for block in pair],
            file.shots(),
            saturation=file.suffix == "TB1SRGE",
        )
        echo_time = file.number("EchoTime", default=pair[1].number("EchoTime", default=0.0))
        return self._at_echo(signals[int(file.entities["inv"]) - 1], echo_time)

    def _inversion_recovery(self, file: Listed) -> np.ndarray:
        signal = self.head.inversion_recovery(file.number("InversionTime"), file.tr(default=_FULLY_RELAXED))
        return signal * self.head.phase()

    def _spin_echo(self, file: Listed) -> np.ndarray:
        echo_time = file.number("EchoTime")
        spacing = min(other.number("EchoTime") for other in self._partners(file, "MESE", "echo"))
        number = round(echo_time / spacing)
        # An echo that is off the train's beat is taken as a scan of its own.
        if abs(number * spacing - echo_time) > 1e-6:
            spacing, number = echo_time, 1
        return self.head.cpmg(spacing, number)[-1]

    def _double_angle(self, file: Listed) -> np.ndarray:
        return self.head.spoiled_gre(file.number("FlipAngle"), file.tr(default=_FULLY_RELAXED))

    def _afi(self, file: Listed) -> np.ndarray:
        short, long = sorted(other.tr() for other in self._partners(file, "TB1AFI", "acq"))
        return self.head.afi(file.number("FlipAngle"), short, long)[int(file.tr() == long)]

    def _echo_pair(self, file: Listed) -> np.ndarray:
        spin_echo_time = min(other.number("EchoTime") for other in self._partners(file, "TB1EPI", "echo"))
        pair = self.head.echo_pair(file.number("FlipAngle"), file.number("MixingTime"), spin_echo_time)
        return pair[int(file.number("EchoTime") > spin_echo_time)]

    def _coil(self, file: Listed) -> np.ndarray:
        signal = self.head.spoiled_gre(file.number("FlipAngle", default=6.0), file.tr(default=0.006))
        return signal * self._shading(file) if file.entities["acq"].startswith("head") else signal


def fill_layout(
    layout_dir: str | Path,
    target_dir: str | Path,
    shape: Sequence[int] = (20, 24, 20),
    overrides: Mapping[str, Any] | None = None,
) -> Tissue:
    """Copy a layout and write its images, free of noise, motion and distortion, on `Grid.head(shape)`.

    `overrides` supplies keys that the sidecars lack, to the simulation only: the copies stay as they are.
    """
    layout, target = Path(layout_dir), Path(target_dir)
    listing = layout / "files.txt"
    names = filter(None, map(str.strip, listing.read_text(encoding="utf-8").splitlines()))
    files = [Listed.read(layout, Path(name), overrides or {}) for name in names]
    for source in sorted(layout.rglob("*")):
        if source.is_file() and source != listing:
            copy = target / source.relative_to(layout)
            copy.parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(source, copy)

    grid = Grid.head(shape)
    tissue = Phantom().sample(grid)
    # Echo trains are played with one water pool, so that their T2 has one true value.
    tissue = replace(tissue, mwf=np.zeros_like(tissue.mwf))
    painter = _Painter(files, grid, tissue)
    if not any(file.suffix in _TRANSMIT and painter.can_make(file) for file in files):
        tissue = replace(tissue, b1=np.ones_like(tissue.b1))
        painter = _Painter(files, grid, tissue)
    for file in files:
        export.write_image(target / file.path, painter.image_or_stand_in(file), grid)
    return tissue
