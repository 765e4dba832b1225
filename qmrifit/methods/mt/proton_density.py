"""Calibrates an amplitude map to proton density, by white matter."""

import re
from dataclasses import replace

import numpy as np

from qmrifit.bids.collection import Collection
from qmrifit.bids.segmentation import label_names
from qmrifit.errors import CollectionError
from qmrifit.images.phase import value_range
from qmrifit.images.resample import resample
from qmrifit.images.volume import Formula, scaled
from qmrifit.toolkit.job import Source
from qmrifit.toolkit.session import Session
from qmrifit.toolkit.workspace import Maps, Workspace

_WHITE_MATTER_PERCENT = 69.0
_WHITE_MATTER = re.compile(r"wm|((left|right).)?(cerebral.)?white.?matter", re.IGNORECASE)


def plan_white_matter(images: Collection, session: Session) -> dict[str, Source | None]:
    cure = "Keep one in --derivatives."
    labelled = [
        file for file in session.derived if _WHITE_MATTER.fullmatch(file.name.entities.get("label", ""))
    ]
    session.mention_other_spaces(images, labelled)
    for suffix in ("probseg", "mask"):
        candidates = session.ready(file for file in labelled if file.name.suffix == suffix)
        if source := session.choose(images, candidates, "white-matter map", cure):
            return {"WM": source}
    codes = {}
    for file in (file for file in session.derived if file.name.suffix == "dseg"):
        try:
            names = label_names(session.datasets[file.dataset], file)
        except CollectionError as error:
            images.notes.warn(f"{error} It is not used to calibrate PD.")
            continue
        codes[file.path] = [index for index, name in names.items() if _WHITE_MATTER.fullmatch(name)]
    candidates = session.ready(file for file in session.derived if codes.get(file.path))
    if source := session.choose(images, candidates[:1], "segmentation", cure):
        return {"WM": Source(ready=replace(source.input, metadata={"labels": codes[source.input.path]}))}
    return {}


def calibrate(workspace: Workspace, maps: "Maps") -> Maps:
    if "WM" not in workspace.job.needs:
        workspace.map_fields["PDmap"] = {
            "Description": "Uncalibrated: the signal amplitude, in the units of the images."
        }
        return maps
    item = workspace.job.needs["WM"].input
    share = workspace.inputs.native(item)
    if labels := item.metadata.get("labels"):
        share = Formula(lambda codes: np.isin(codes.round(), labels), share)
    elif (top := value_range([share])[1]) > 1.5:
        workspace.notes.assume(f"{item.path} reaches {top:g}, which is taken as pure white matter.")
        share = scaled(share, 1 / top)
    share = resample(share, workspace.grid)

    def sums(slab: tuple[int, int]) -> tuple[int, float, float]:
        values = maps["PDmap"].read(*slab)[share.read(*slab) >= 0.95].astype(float)
        return int(np.count_nonzero(values)), values.sum(), (values**2).sum()

    count, total, squares = np.sum(workspace.threads.each(sums, workspace.grid.slabs), axis=0)
    if count == 0:
        raise workspace.refuse(
            f"{item.path} marks no fitted voxel as white matter. Give one in the space of these images."
        )
    mean = total / count
    if (spread := np.sqrt(max(squares / count - mean**2, 0)) / mean) > 0.06:
        workspace.notes.warn(
            f"PD varies by {100 * spread:.0f} % within white matter: a receive profile probably remains."
        )
    workspace.notes.corrected("PD was calibrated to a mean of 69 % in white matter.")
    how = f"Scaled so that its mean is 69 % in the {count:.0f} voxels that {item.uri} marks as white matter."
    for key in {"PDmap", "PDmap:stderr"} & maps.keys():
        maps[key] = scaled(maps[key], _WHITE_MATTER_PERCENT / mean)
        workspace.map_fields[key] = {
            "Units": "percent",
            "Calibration": how,
            "CalibrationFactor": _WHITE_MATTER_PERCENT / mean,
        }
    return maps
