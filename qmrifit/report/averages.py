"""Mean and SD maps of the group, from the maps that were taken to a template's space."""

import json
import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

import numpy as np

from qmrifit.atomic import temporary_name, write_file
from qmrifit.bids.names import build_name
from qmrifit.derivatives import layout
from qmrifit.derivatives.nifti_writer import write_image
from qmrifit.engine.threads import Threads
from qmrifit.errors import CollectionError
from qmrifit.frozen import frozen
from qmrifit.images.grid import Grid
from qmrifit.images.volume import Formula, Storage, Stored, Volume, finite
from qmrifit.report.fits import Fit, MapEntry, name_entities, quantity, read_object
from qmrifit.report.panels import Canvas, Panel
from qmrifit.report.planes import View
from qmrifit.version import __version__

FOLDER = "group"
_FORMAT = 1
_DESCRIPTIONS = {
    "mean": "The mean over the participants who have an estimate in each voxel.",
    "sd": "The sample standard deviation over the same participants; 0 where there are fewer than two.",
    "count": "The number of participants who have an estimate in each voxel.",
}
Member = tuple[Fit, MapEntry]


@frozen
class Kind:
    """What like maps share."""

    entities: tuple[tuple[str, str], ...]
    suffix: str
    method: str
    units: str


class _Moments:
    """Welford's running mean and sum of squared deviations, in each voxel."""

    def __init__(self, grid: Grid, storage: Storage) -> None:
        self.grid = grid
        self.count, self.mean, self.squares = (
            Stored(grid, storage.allocate(grid.size, np.float32)) for _ in range(3)
        )

    def add(self, volume: Volume) -> None:
        for slab in self.grid.slabs:
            values = finite(volume.read(*slab))
            count = self.count.read(*slab) + (values != 0)
            change = np.where(values != 0, values - self.mean.read(*slab), 0)
            mean = self.mean.read(*slab) + change / np.maximum(count, 1)
            self.squares.buffer.put(slab[0], self.squares.read(*slab) + change * (values - mean))
            self.mean.buffer.put(slab[0], mean)
            self.count.buffer.put(slab[0], count)

    @property
    def sd(self) -> Volume:
        return Formula(
            lambda squares, count: np.sqrt(np.maximum(squares, 0) / np.maximum(count - 1, 1)),
            self.squares,
            self.count,
        )


class Averager:
    """`fail` is told of each map that cannot be used."""

    def __init__(
        self,
        out_dir: Path,
        new_storage: Callable[[], Storage],
        threads: Threads,
        fail: Callable[[Fit, str], None],
    ) -> None:
        self.out_dir, self.new_storage, self.threads, self.fail = out_dir, new_storage, threads, fail
        self.written: list[Path] = []
        self.panels: list[Panel] = []

    def write(self, fits: Iterable[Fit]) -> None:
        """Like the table, they replace those of an earlier run."""
        kinds = _like_maps(fits)
        for kind, members in kinds.items():
            entities = dict(kind.entities)
            if sum((other.entities, other.suffix) == (kind.entities, kind.suffix) for other in kinds) > 1:
                entities["desc"] = re.sub("[^A-Za-z0-9]", "", kind.method) + entities.get("desc", "")
            with self.new_storage() as storage:
                moments, used = self._accumulate(members, storage)
                if moments:
                    self._write_maps(kind, entities, moments, used)
        for sidecar in (self.out_dir / FOLDER).glob("*.json"):
            image = sidecar.with_suffix(".nii.gz")
            if image not in self.written and "GroupMapFormat" in read_object(sidecar):
                image.unlink(missing_ok=True)
                sidecar.unlink()

    def _accumulate(self, members: Sequence[Member], kept: Storage) -> tuple[_Moments | None, list[Member]]:
        """A participant's sessions and runs are averaged first, so that each person counts once."""
        group, used = None, []
        by_participant = defaultdict(list)
        for fit, output in members:
            by_participant[fit.record["participant"]].append((fit, output))
        for scans in by_participant.values():
            with self.new_storage() as own_storage:
                own = None
                for fit, output in scans:
                    with self.new_storage() as storage:
                        if volume := self._read(fit, output, group.grid if group else None, storage):
                            group = group or _Moments(volume.grid, kept)
                            own = own or (_Moments(volume.grid, own_storage) if len(scans) > 1 else group)
                            own.add(volume)
                            used.append((fit, output))
                if group and own and own is not group:
                    group.add(own.mean)
        return group, used

    def _read(self, fit: Fit, output: MapEntry, grid: Grid | None, storage: Storage) -> Stored | None:
        try:
            volume, *others = fit.read(output, storage)
        except CollectionError as error:
            self.fail(fit, f"{error} Running the participant level again restores it.")
            return None
        if grid and not grid.matches(volume.grid):
            self.fail(
                fit,
                f"{output['path']}: is not on the grid of the other participants' maps, and is left out of "
                "the mean. Fit everyone with the same template and --output-spaces.",
            )
            return None
        return None if others else volume

    def _write_maps(
        self, kind: Kind, entities: dict[str, str], moments: _Moments, used: list[Member]
    ) -> None:
        participants = len({fit.record["participant"] for fit, _ in used})
        volumes = {"mean": moments.mean, "sd": moments.sd, "count": moments.count}
        if participants < 2:
            del volumes["sd"]
        canvas = Canvas(View(moments.grid, moments.count))
        for statistic, volume in volumes.items():
            stem = f"{FOLDER}/{build_name(entities, f'stat-{statistic}_{kind.suffix}')}"
            sidecar = {
                "Description": _DESCRIPTIONS[statistic],
                "Units": "1" if statistic == "count" else kind.units,
                "EstimationMethod": kind.method,
                "EstimationSoftwareName": "qmrifit",
                "EstimationSoftwareVer": __version__,
                "Sources": [f"bids::{output['path']}" for _, output in used],
                "Warnings": list(
                    dict.fromkeys(text for fit, output in used for text in fit.warnings(output))
                ),
                "GroupMapFormat": _FORMAT,
            }
            path = layout.inside(self.out_dir, f"{stem}.nii.gz")
            path.parent.mkdir(exist_ok=True)
            write_file(self.out_dir / f"{stem}.json", json.dumps(sidecar, indent=2) + "\n")
            temporary = temporary_name(path)
            try:
                write_image(temporary, [volume], self.threads)
                temporary.replace(path)
            finally:
                temporary.unlink(missing_ok=True)
            self.written.append(path)
            if statistic != "count":
                title = f"{'Mean' if statistic == 'mean' else 'SD'} of {kind.suffix} ({kind.method})"
                note = f"{path.name}, from {participants} participant{'s' * (participants > 1)}"
                panel = Panel(
                    title, f"{stem}.nii.gz", "map" if statistic == "mean" else "stderr", kind.units, note
                )
                self.panels.append(canvas.paint_map(panel, quantity(used[0][1]), volume))


def _like_maps(fits: Iterable[Fit]) -> dict[Kind, list[Member]]:
    """Maps in arbitrary units follow each receiver's gain, so their mean would say nothing."""
    kinds = defaultdict(list)
    for fit in fits:
        for output in fit.maps():
            if fit.in_template and (units := fit.units(output)) != "arbitrary":
                entities = tuple(
                    item for item in name_entities(output).items() if item[0] not in ("sub", "ses", "run")
                )
                method = str(fit.sidecar(output).get("EstimationMethod", fit.method))
                kinds[Kind(entities, output["suffix"], method, units)].append((fit, output))
    return kinds
