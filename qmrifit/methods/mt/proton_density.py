"""Calibrates an amplitude map to proton density, by white matter."""

from typing import Any

import numpy as np

from qmrifit.bids.collection import Collection
from qmrifit.images.volume import Volume, scaled
from qmrifit.toolkit.job import Source
from qmrifit.toolkit.session import Session
from qmrifit.toolkit.tissues import plan_tissue, read_tissue
from qmrifit.toolkit.workspace import Maps, Workspace

WHITE_MATTER_PERCENT = 69.0
# The share of a voxel that counts as pure white matter.
PURE = 0.95


def plan_white_matter(images: Collection, session: Session) -> dict[str, Source | None]:
    return {"WM": source} if (source := plan_tissue(images, session, "WM")) else {}


def calibrate(workspace: Workspace[Any], maps: Maps) -> Maps:
    """By the white matter of --derivatives, if there is one."""
    if "WM" not in workspace.job.needs:
        workspace.map_fields["PDmap"] = {
            "Description": "Uncalibrated: the signal amplitude, in the units of the images."
        }
        return maps
    return calibrate_by(
        workspace, maps, "WM", read_tissue(workspace, "WM"), "a receive profile probably remains"
    )


def calibrate_by(workspace: Workspace[Any], maps: Maps, role: str, share: Volume, why_uneven: str) -> Maps:
    """`share` is the white matter of the needed map `role`, on the job's grid."""
    item = workspace.job.needs[role].input

    def sums(slab: tuple[int, int]) -> tuple[int, float, float]:
        values = maps["PDmap"].read(*slab)[share.read(*slab) >= PURE].astype(float)
        return int(np.count_nonzero(values)), values.sum(), (values**2).sum()

    count, total, squares = np.sum(workspace.threads.each(sums, workspace.grid.slabs), axis=0)
    if count == 0:
        raise workspace.refuse(
            f"{item.path} marks no fitted voxel as white matter. Give one in the space of these images."
        )
    mean = total / count
    if (spread := np.sqrt(max(squares / count - mean**2, 0)) / mean) > 0.06:
        workspace.notes.warn(f"PD varies by {100 * spread:.0f} % within white matter: {why_uneven}.")
    workspace.notes.corrected("PD was calibrated to a mean of 69 % in white matter.")
    how = f"Scaled so that its mean is 69 % in the {count:.0f} voxels that {item.uri} marks as white matter."
    for key in {"PDmap", "PDmap:stderr"} & maps.keys():
        maps[key] = scaled(maps[key], WHITE_MATTER_PERCENT / mean)
        workspace.map_fields[key] = {
            "Units": "percent",
            "Calibration": how,
            "CalibrationFactor": WHITE_MATTER_PERCENT / mean,
        }
    return maps
