"""Reads the B1+ map that corrects a fit, whatever its scale."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from qmrifit.errors import CollectionError
from qmrifit.images.volume import Constant, Volume, scaled
from qmrifit.toolkit.job import Input, Source
from qmrifit.toolkit.workspace import Workspace


def transmit_ratio(workspace: Workspace[Any]) -> Volume:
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
    median = float(np.median(covered))
    nominal = 100.0 if source.job else _nominal_value(workspace, source.input, median)
    gain = _match_transmitter(workspace, source)
    if abs(gain * median / nominal - 1) > 0.3:
        workspace.notes.warn(
            f"The median B1 from {path} is {100 * gain * median / nominal:.0f} %, far from 100. Check its "
            f"scale."
        )
    workspace.notes.corrected(f"Flip angles were corrected for B1+ with {path}.")
    workspace.fields["B1MapNominalValue"] = nominal
    return scaled(volume, gain / nominal)


def _nominal_value(workspace: Workspace[Any], ready: Input, median: float) -> float:
    """The value of a ready map that means the nominal angle."""
    if stated := ready.metadata.get("nominal"):
        return float(stated)
    nominal = 1.0 if median < 10 else 100.0
    if not 0.3 < median / nominal < 2.0:
        raise CollectionError(
            f"{ready.path}: its median inside the object is {median:.4g}, and it is neither a ratio nor in "
            "percent. State the value that means the nominal angle with --option TB1map.nominal=VALUE."
        )
    if nominal == 1 or ready.metadata.get("Units", "").lower() not in ("percent", "%"):
        workspace.notes.assume(
            f"{ready.path} has a median of {median:.3g}: it is read "
            f"{'as a ratio' if nominal == 1 else 'in percent'}."
        )
    return nominal


def _shared(images: Sequence[Input], key: str) -> Any:
    """The one value that those of the images which state a field give it, or None."""
    values = {item.metadata[key] for item in images if key in item.metadata}
    return values.pop() if len(values) == 1 else None


def voltage_ratio(images: Sequence[Input], b1_images: Sequence[Input]) -> float:
    """B1 is proportional to the transmitter's reference voltage, which may be adjusted between scans."""
    own, other = _shared(images, "TxRefAmp"), _shared(b1_images, "TxRefAmp")
    return own / other if own and other and own > 0 and other > 0 else 1.0


def _match_transmitter(workspace: Workspace[Any], source: Source) -> float:
    """The factor that carries a B1 map over to the job's images."""
    images, path = workspace.job.inputs, source.input.path
    behind = source.job.inputs if source.job else [source.input]
    behind = [item for item in behind if not item.role.startswith("companion")]
    for key in ("TransmitCoilName", "B1ShimmingTechnique"):
        own, other = _shared(images, key), _shared(behind, key)
        if own and other and own != other:
            workspace.notes.warn(f"{key} is {own}, but {other} for {path}: that B1 map may not apply.")
    gain = voltage_ratio(images, behind)
    if abs(gain - 1) > 1e-3:
        text = (
            f"TxRefAmp is {_shared(images, 'TxRefAmp'):g} V, but was {_shared(behind, 'TxRefAmp'):g} V for "
            f"{path}: B1 was multiplied by {gain:.3f}."
        )
        workspace.notes.corrected(text)
        workspace.fields["B1MapVoltageRatio"] = round(gain, 6)
        # A new calibration moves the voltage by a few percent. More means a hand's work, or another load.
        if abs(gain - 1) > 0.1:
            workspace.notes.warn(f"{text} That is right only if the head lay in the coil as before.")
    return gain
