"""What the B1+ methods share: their output, and smoothing inside the mask."""

import numpy as np

from qmrifit.engine import status
from qmrifit.images.smoothing import error_of_smoothed, scaled_width, smooth_inside
from qmrifit.images.volume import Stored, Volume, finite
from qmrifit.toolkit.declaration import AUTO, Setting
from qmrifit.toolkit.job import Output
from qmrifit.toolkit.workspace import Maps, Workspace

OUTPUTS = [
    Output(
        "TB1map",
        "TB1map",
        "percent",
        "fmap",
        estimated=False,
        description="The actual flip angle, in percent of the nominal.",
    )
]
SMOOTHING = Setting(
    "smoothing",
    AUTO,
    "FWHM in mm; 0 for none; auto takes 8 mm, less in a field of view under 240 mm.",
    limits=(0, 200),
    old_auto=-1,
)
_PLAUSIBLE_PERCENT = (5.0, 300.0)


def smoothing_width(workspace: Workspace, for_head: float) -> float:
    chosen = workspace.settings["smoothing"]
    return scaled_width(workspace.grid, for_head) if chosen == AUTO else chosen


def median_percent(workspace: Workspace, b1: Volume) -> float:
    values = workspace.sample([b1])[0]
    return float(np.median(values[values > 0])) if (values > 0).any() else 0.0


def finish(workspace: Workspace, maps: "Maps", anatomy: Volume) -> Maps:
    """Judge a fitted B1 map, and smooth it. Dim voxels, whose B1 is noisy, count for less."""
    median, grid = median_percent(workspace, maps["TB1map"]), workspace.grid
    if abs(median - 100) > 30:
        workspace.notes.warn(
            f"The median B1 is {median:.0f} %, far from 100. Check FlipAngle and the order of the images."
        )
    if not (width := smoothing_width(workspace, 8.0)):
        return maps
    b1, codes = maps["TB1map"].array(), maps["status"].array().astype(np.uint8)
    brightness = finite(anatomy.array())
    valid = (codes == status.FITTED) & (b1 > _PLAUSIBLE_PERCENT[0]) & (b1 < _PLAUSIBLE_PERCENT[1])
    typical = np.nanmedian(workspace.sample([anatomy])) or 1.0
    weights = np.where(valid, np.clip(3 * brightness / typical, 0.01, 1) ** 2, 0)
    smoothed = smooth_inside(b1, weights, grid, width)
    doubtful = ~valid & (codes != status.OUTSIDE_MASK) & (codes != status.NO_SIGNAL)
    codes[doubtful & (codes == status.FITTED)] = status.AT_BOUND
    codes[doubtful & (smoothed > 0)] = status.FILLED
    workspace.quality["status_counts"] = np.bincount(codes.ravel(), minlength=len(status.LABELS)).tolist()
    workspace.notes.corrected(
        f"The B1+ map was smoothed inside its mask with a Gaussian of {width:g} mm FWHM."
    )
    workspace.fields["SmoothingFWHM"] = width
    results = {"TB1map": smoothed}
    if errors := maps.get("TB1map:stderr"):
        results["TB1map:stderr"] = error_of_smoothed(finite(errors.array()), weights, grid, width)
    kept = (valid | doubtful) & (smoothed > 0)
    finished: Maps = {key: Stored.of(grid, np.where(kept, values, 0)) for key, values in results.items()}
    return finished | {"status": Stored.of(grid, codes)}
