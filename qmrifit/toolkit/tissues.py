"""The maps of tissues that --derivatives supplies."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from qmrifit.bids.collection import Collection
from qmrifit.bids.segmentation import label_names
from qmrifit.errors import CollectionError
from qmrifit.images.labels import standard_names
from qmrifit.images.nifti import read_image
from qmrifit.images.phase import value_range
from qmrifit.images.resample import resample
from qmrifit.images.volume import Formula, Volume, scaled
from qmrifit.toolkit.job import Source
from qmrifit.toolkit.session import Session
from qmrifit.toolkit.workspace import Workspace

_NAMES = {"GM": "grey matter", "WM": "white matter", "CSF": "CSF"}
_LABELS = {
    "GM": r"(?i)((left|right).)?((cortical|subcortical|deep).?)?(gm|gr[ae]y.?matter)",
    "WM": r"(?i)wm|((left|right).)?(cerebral.)?white.?matter",
    "CSF": r"(?i)csf|cerebro.?spinal.?fluid",
}


def plan_tissue(images: Collection, session: Session, tissue: str) -> Source | None:
    """The probseg of "GM", "WM" or "CSF", else its mask, else a dseg that names it."""
    cure, pattern = "Keep one in --derivatives.", _LABELS[tissue]
    labelled = [
        file for file in session.derived if re.fullmatch(pattern, file.name.entities.get("label", ""))
    ]
    session.mention_other_spaces(images, labelled)
    for suffix in ("probseg", "mask"):
        candidates = session.ready(file for file in labelled if file.name.suffix == suffix)
        if source := session.choose(images, candidates, f"{_NAMES[tissue].replace(' ', '-')} map", cure):
            return source
    codes, unnamed = {}, set()
    for file in (file for file in session.derived if file.name.suffix == "dseg"):
        try:
            dataset = session.datasets[file.dataset]
            if not (names := label_names(dataset, file)) and session.ready([file]):
                names = standard_names(read_image(dataset.root / file.path)[0])
                unnamed.add(file.path)
        except CollectionError as error:
            images.notes.warn(f"{error} It is not used to calibrate PD.")
            continue
        codes[file.path] = [index for index, name in names.items() if re.fullmatch(pattern, name)]
    candidates = session.ready(file for file in session.derived if codes.get(file.path))
    candidates.sort(key=lambda item: item.path in unnamed)
    if source := session.choose(images, candidates[:1], "segmentation", cure):
        if source.input.path in unnamed:
            images.notes.warn(
                f"{source.input.path} has no dseg.tsv, so it is read by BIDS's standard labels: 1 is grey "
                "matter, 2 white matter and 3 CSF. If it numbers them otherwise, as FSL does, add the table."
            )
        return Source(ready=replace(source.input, metadata={"labels": codes[source.input.path]}))
    return None


def read_tissue(workspace: Workspace[Any], tissue: str) -> Volume:
    """The share of each of the job's voxels that it takes up. The job needs it under the role `tissue`."""
    item = workspace.job.needs[tissue].input
    share = workspace.inputs.native(item)
    if labels := item.metadata.get("labels"):
        share = Formula(lambda codes: np.isin(codes.round(), labels), share)
    elif (top := value_range([share])[1]) > 1.5:
        workspace.notes.assume(f"{item.path} reaches {top:g}, which is taken as pure {_NAMES[tissue]}.")
        share = scaled(share, 1 / top)
    return resample(share, workspace.grid)
