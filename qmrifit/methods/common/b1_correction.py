"""Reads the B1+ map that corrects a fit, whatever its scale."""

import numpy as np

from qmrifit.errors import CollectionError
from qmrifit.images.volume import Constant, Volume, scaled
from qmrifit.toolkit.workspace import Workspace


def transmit_ratio(workspace: Workspace) -> Volume:
    """B1+ as a ratio, 1 everywhere if there is no map. The mask must be set."""
    volume = workspace.need("B1")
    if volume is None:
        return Constant(workspace.grid, 1.0)
    source = workspace.job.needs["B1"]
    path, values = source.input.path, workspace.sample([volume])[0]
    if not (covered := values[(values > 0) & np.isfinite(values)]).size:
        raise workspace.refuse(
            f"its B1 map, {path}, covers none of it. Check their affines, or pass --b1 none."
        )
    median, nominal = float(np.median(covered)), workspace.job.needs["B1"].input.metadata.get("nominal")
    if source.job:
        nominal = 100.0
    elif not nominal:
        nominal = 1.0 if median < 10 else 100.0
        if not 0.3 < median / nominal < 2.0 or "deg" in str(source.input.metadata.get("Units", "")).lower():
            raise CollectionError(
                f"{path}: its median inside the object is {median:.4g}, and it is neither a ratio nor in "
                "percent. State the value that means the nominal angle with --option TB1map.nominal=VALUE."
            )
        workspace.notes.assume(
            f"{path} has a median of {median:.3g}: it is read "
            f"{'as a ratio' if nominal == 1 else 'in percent'}."
        )
    if abs(median / nominal - 1) > 0.3:
        workspace.notes.warn(
            f"The median B1 in {path} is {100 * median / nominal:.0f} %, far from 100. Check its scale."
        )
    workspace.notes.corrected(f"Flip angles were corrected for B1+ with {path}.")
    workspace.fields["B1MapNominalValue"] = nominal
    return scaled(volume, 1 / nominal)
