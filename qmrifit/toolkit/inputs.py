"""A job's images: read in parallel, in radians where they are phase, and brought onto one grid."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

import numpy as np

from qmrifit.bids.dataset import RAW
from qmrifit.bids.names import IMAGE_EXTENSIONS, parse_name
from qmrifit.engine.threads import Threads
from qmrifit.errors import CollectionError
from qmrifit.images.grid import Grid
from qmrifit.images.phase import phase_scale, value_range
from qmrifit.images.resample import resample, resample_phase
from qmrifit.images.volume import Constant, Formula, Storage, Stored, Volume, scaled
from qmrifit.notes import Notes
from qmrifit.toolkit.clipping import find_clipped
from qmrifit.toolkit.harmonise import to_one_scale, to_one_space, warn_of_copies
from qmrifit.toolkit.job import Input, Job
from qmrifit.toolkit.read_ahead import ReadAhead

_COMPLEX_PARTS: dict[str, Callable[..., np.ndarray]] = {
    "mag": np.abs,
    "phase": np.angle,
    "real": np.real,
    "imag": np.imag,
}


class Inputs:
    def __init__(
        self,
        job: Job,
        roots: Mapping[str, str],
        storage: Storage,
        threads: Threads,
        notes: Notes,
        ahead: ReadAhead,
    ) -> None:
        self.job, self.roots, self.storage, self.threads, self.notes = job, roots, storage, threads, notes
        self._ahead = ahead
        images = [item for item in job.direct_inputs if item.path.endswith(IMAGE_EXTENSIONS)]
        images.sort(key=self._length, reverse=True)  # The longest first, to end together.
        self._files = dict(zip((item.uri for item in images), threads.each(self._read, images)))
        to_one_space(job, self._files, notes)
        own = list({item.uri: item for item in job.inputs if item.uri in self._files}.values())
        found = threads.each(lambda item: find_clipped(item, self.series(item), storage), own)
        self.clipped = [clipped for clipped in found if clipped]
        to_one_scale(job, self._files, notes)
        warn_of_copies(job, self._files, notes)
        self.grid: Grid = self._files[job.inputs[0].uri][0].grid
        # For each scan label, or role of a needed map: where the grid's points lie in that image.
        self.motion: dict[str, np.ndarray] = {}
        # Where every scan has data, once some have moved.
        self._covered: Volume | None = None
        # What --denoise and --unring made of the images, by URI, volume and part.
        self.cleaned: dict[tuple[str, int, str], Volume] = {}
        # Once they are denoised: the SD of the noise whose Rician floor they still have, or 0.
        self.denoised_floor: float | None = None
        self._phase_scales: dict[str, tuple[float, float]] = {}

    def path(self, item: Input) -> Path:
        return Path(self.roots[item.dataset]) / item.path

    def _length(self, item: Input) -> int:
        try:
            return self.path(item).stat().st_size
        except OSError:  # Reading it says why.
            return 0

    def _read(self, item: Input) -> list[Stored]:
        shown = item.path if item.dataset == RAW else str(self.path(item))
        volumes = self._ahead.read(item, self.storage)
        if item.volumes and len(volumes) != item.volumes:
            raise CollectionError(
                f"{shown}: has {len(volumes)} volume(s), but its sidecar describes {item.volumes}. "
                "For a 4-D file, give the field that varies as an array with a value a volume; or split it "
                "into 3-D files."
            )
        return volumes

    def series(self, item: Input) -> Sequence[Stored]:
        """Every volume of a file, as it is stored."""
        return self._files[item.uri]

    def name_of(self, volume: Volume) -> str:
        """The file that a volume was made from, for messages; empty if that is not known."""
        while origin := next(iter(getattr(volume, "volumes", ())), getattr(volume, "source", None)):
            volume = origin
        for (uri, index, _), cleaned in self.cleaned.items():
            volume = self._files[uri][index] if cleaned is volume else volume
        for uri, volumes in self._files.items():
            if volume in volumes:
                place = f" (volume {volumes.index(volume) + 1} of {len(volumes)})" if len(volumes) > 1 else ""
                return uri.rpartition("/")[2] + place
        return ""

    def is_complex(self, item: Input) -> bool:
        return self.series(item)[0].buffer.dtype.kind == "c"

    def native(self, item: Input, part: str | None = None) -> Volume:
        """On its own grid. A file of complex numbers gives whichever `part` is asked for."""
        if cleaned := self.cleaned.get((item.uri, item.volume, part or item.part)):
            return cleaned
        volume = self.series(item)[item.volume]
        if self.is_complex(item):
            return Formula(
                _COMPLEX_PARTS[part or (item.part if item.part in _COMPLEX_PARTS else "mag")], volume
            )
        return scaled(volume, *self._phase_scale(item)) if item.part == "phase" else volume

    def aligned(self, item: Input, part: str | None = None) -> Volume:
        """On the grid of the maps."""
        volume, motion = self.native(item, part), self.motion.get(item.scan)
        if not volume.grid.matches(self.grid) and not item.role.startswith("companion"):
            self.notes.corrected(f"{item.path} lies on another grid, and was resampled through the affines.")
        if (part or item.part) == "phase":
            volume = resample_phase(volume, self.grid, motion)
        else:
            # Masked and bad voxels must not dim their neighbours.
            signed = item.part != "mag" or "_IRT1." in item.path or "UNIT1" in item.path
            volume = resample(volume, self.grid, motion, positive_only=not signed, nonzero_only=True)
        if self._covered is None:
            return volume
        return Formula(lambda values, covered: np.where(covered, values, 0), volume, self._covered)

    def move(self, motion: Mapping[str, np.ndarray]) -> None:
        """Set `motion`. A voxel that left one scan's field of view is 0 in all, and so is not fitted."""
        self.motion = dict(motion)
        moved = {
            item.scan: self.series(item)[0].grid
            for item in self.job.inputs
            if item.scan in motion and not item.role.startswith("companion")
        }
        if not moved:
            return
        reaches = [resample(Constant(grid, 1), self.grid, motion[scan]) for scan, grid in moved.items()]
        covered = Stored(self.grid, self.storage.allocate(self.grid.size, np.uint8))

        def cover(slab: tuple[int, int]) -> None:
            covered.buffer.put(slab[0], np.all([reach.read(*slab) > 0 for reach in reaches], axis=0))

        self.threads.each(cover, self.grid.slabs)
        self._covered = covered

    def _phase_scale(self, item: Input) -> tuple[float, float]:
        """One scale for a collection's phase images: together they show more of their range."""
        units = str(item.metadata.get("Units", ""))
        if units not in self._phase_scales:
            alike = [other for other in self.job.images_read if other.part == "phase"]
            alike = [other for other in alike if other.metadata.get("Units", "") == units]
            ranges = self.threads.each(lambda other: value_range([self.series(other)[other.volume]]), alike)
            low, high = min(ends[0] for ends in ranges), max(ends[1] for ends in ranges)
            name = parse_name(item.path.rpartition("/")[2])
            seen = f"phase runs from {low:.4g} to {high:.4g}"
            cure = (
                f"State it with --set {name.suffix if name else 'SUFFIX'}.Units=rad, mrad, deg, "
                "siemens (-4096 to 4094) or unsigned (0 to 4095)."
            )
            if (scale := phase_scale(low, high, units, item.metadata.get("Manufacturer", ""))) is None:
                raise CollectionError(f"{item.path}: the {seen}, which shows no known scale. {cure}")
            if not scale.is_certain:
                self.notes.warn(
                    f"The {seen}, which fits several scales: {scale.name} is the likeliest. {cure}"
                )
            elif scale.name != units and (not scale.is_filled or units.lower() not in ("", "arbitrary")):
                self.notes.assume(f"The {seen}: its scale is taken as {scale.name}.")
            self._phase_scales[units] = scale.factor, scale.offset
        return self._phase_scales[units]
