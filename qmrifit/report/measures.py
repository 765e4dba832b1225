"""The rows of the group table: exact statistics of one fit's maps, whole and by region."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from qmrifit.engine import status
from qmrifit.errors import CollectionError
from qmrifit.images.grid import Grid
from qmrifit.images.volume import Storage, Stored
from qmrifit.report.fits import Fit, MapEntry, has_estimate, zero_counts
from qmrifit.report.regions import TISSUES, Segmentation

Row = dict[str, Any]
WHOLE = "all"


def measure_fit(
    fit: Fit,
    segmentations: Sequence[Segmentation],
    new_storage: Callable[[], Storage],
    fail: Callable[[str], None],
) -> tuple[list[Row], dict[str, Any]]:
    """The rows, and the geometry of the maps as protocol parameters. `fail` hears of unusable regions."""
    rows: list[Row] = []
    geometry: dict[str, Any] = {}
    with new_storage() as kept:
        status_map = fit.status_map(kept)
        placed: list[tuple[Segmentation, Stored]] = []
        last_grid = None
        for output in fit.maps():
            if output["suffix"] in ("colFA", "T2spectrum"):
                continue
            shared = _describe(fit, output)
            with new_storage() as storage:
                volume, *others = fit.read(output, storage)
                if others:
                    continue
                grid, zeros = volume.grid, zero_counts(output["suffix"], shared["units"])
                geometry = geometry or {
                    "Matrix": list(grid.shape),
                    "VoxelSize": grid.spacing.round(2).tolist(),
                }
                # A fit's maps share their grid as a rule, so each segmentation is placed once.
                if not (last_grid and last_grid.matches(grid)):
                    placed, last_grid = list(_place(segmentations, fit, grid, kept, fail)), grid
                codes = status_map if status_map and status_map.grid.matches(grid) else None
                whole = {"region": WHOLE, "relative_rmse": fit.record["quality"].get("relative_rmse")}
                rows.append(shared | whole | _whole(volume, codes, zeros))
                for segmentation, labels in placed:
                    rows += [shared | row for row in _by_region(volume, codes, zeros, labels, segmentation)]
                del volume  # Before the next one is read.
    return rows, geometry


def unrepresentative(rows: Sequence[Row]) -> Iterator[str]:
    """Where a method cannot measure a tissue, the voxels that it did fit are those of something else."""
    thin: dict[str, list[str]] = defaultdict(list)
    for row in rows:
        if row.get("segmentation") == TISSUES and 0 < (row["fitted_fraction"] or 0) < 0.5:
            thin[row["region"]].append(row["suffix"])
    for tissue, suffixes in thin.items():
        yield (
            f"most of the {tissue} has no estimate in {', '.join(dict.fromkeys(suffixes))}, so the table's "
            f"{tissue} rows for that do not stand for the tissue. See their fitted_fraction."
        )


def _describe(fit: Fit, output: MapEntry) -> Row:
    return {
        "participant_id": f"sub-{fit.record['participant']}",
        "session_id": fit.record["session"] and f"ses-{fit.record['session']}",
        # A noise map bears the suffix of the fit's first map, and must not be mistaken for it.
        "suffix": "noise" if output["kind"] == "noise" else output["suffix"],
        "method": fit.method,
        "units": fit.units(output),
        "entities": "_".join(fit.map_entities(output)),
        "b1_corrected": fit.b1_state == "corrected",
        "n_warnings": len(fit.warnings(output)),
        "path": output["path"],
    }


def _place(
    segmentations: Sequence[Segmentation], fit: Fit, grid: Grid, storage: Storage, fail: Callable[[str], None]
) -> Iterator[tuple[Segmentation, Stored]]:
    for segmentation in segmentations:
        try:
            yield segmentation, segmentation.place(fit, grid, storage)
        except CollectionError as error:
            fail(str(error))


def _slabs(
    volume: Stored, codes: Stored | None, zeros: bool
) -> Iterator[tuple[tuple[int, int], np.ndarray, np.ndarray, np.ndarray]]:
    """Each slab with its values, where they are estimates, and where a fit was tried."""
    for slab in volume.grid.slabs:
        values, own = volume.read(*slab), codes.raw(*slab) if codes else None
        good = has_estimate(values, own, zeros)
        yield slab, values, good, good if own is None else own != status.OUTSIDE_MASK


def _whole(volume: Stored, codes: Stored | None, zeros: bool) -> Row:
    # Only the part that is filled takes memory.
    kept, filled, count = np.empty(volume.grid.size, np.float32), 0, 0
    for _, values, good, tried in _slabs(volume, codes, zeros):
        own = values[good]
        kept[filled : filled + own.size] = own
        filled, count = filled + own.size, count + int(np.count_nonzero(tried))
    return _statistics(kept[:filled], count)


def _by_region(
    volume: Stored, codes: Stored | None, zeros: bool, labels: Stored, segmentation: Segmentation
) -> Iterator[Row]:
    parts: dict[int, list[np.ndarray]] = defaultdict(list)
    counts = {label: 0 for label in segmentation.names if label > 0}
    for slab, values, good, tried in _slabs(volume, codes, zeros):
        found = np.nan_to_num(labels.read(*slab)[tried]).clip(0, 2**24).round().astype(np.int32)
        order = np.argsort(found, kind="stable")
        present, starts = np.unique(found[order], return_index=True)
        pieces = (np.split(array[tried][order], starts[1:]) for array in (values, good))
        for label, own, estimated in zip(present.tolist(), *pieces):
            if label:
                counts[label] = counts.get(label, 0) + own.size
                parts[label].append(own[estimated])
    for label, count in sorted(counts.items()):
        region = {"region": segmentation.names.get(label) or f"label-{label}", "region_index": label}
        values = np.concatenate([np.empty(0, np.float32), *parts.pop(label, [])])
        yield region | {"segmentation": segmentation.name} | _statistics(values, count)


def _statistics(values: np.ndarray, tried: int) -> Row:
    """Reorders `values`."""
    filled = values.size
    row: Row = {
        "n_voxels": filled,
        "n_mask": tried,
        "fitted_fraction": filled / tried if tried else None,
    }
    if not filled:
        return row | {"median": None, "iqr": None}
    lower, median, upper = map(float, np.percentile(values, (25, 50, 75), overwrite_input=True))
    return row | {"median": median, "iqr": upper - lower}
