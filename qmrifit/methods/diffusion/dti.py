"""DTI and QTI: the diffusion tensor, and microscopic anisotropy where the b-tensors have several shapes."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from qmrifit.bids import clues
from qmrifit.bids.collection import Collection
from qmrifit.bids.gradients import B_UNIT, B_ZERO, b_values, is_linear, to_world
from qmrifit.bids.grouping import Naming
from qmrifit.errors import CollectionError
from qmrifit.methods.diffusion import encoding_tables, tensor_design
from qmrifit.methods.diffusion.joins import JOIN_NEEDS, companions, join, series_to_fit
from qmrifit.methods.diffusion.protocol import DiffusionProtocol, describe
from qmrifit.methods.diffusion.series import DiffusionSeries
from qmrifit.methods.diffusion.signals import fit_series
from qmrifit.toolkit.declaration import NOISE, Method, Setting, Stage
from qmrifit.toolkit.fitted import Content
from qmrifit.toolkit.job import Job, Output
from qmrifit.toolkit.session import Session
from qmrifit.toolkit.workspace import Workspace

MAX_B = Setting(
    "max_b", 1500.0, "The highest b-value used, in s/mm², where that leaves enough directions; 0 uses all."
)
QTI_NEEDS = (
    "linear with planar or spherical encoding, at two or more b-values above 0, in 15 or more directions"
)
THIRD_ORDER_NEEDS = "about four b-values above 0 for each shape, spread evenly up to 2000 s/mm² or so"
_MAPS = [
    Output("FA", "FA", "1", "dwi", description="Fractional anisotropy of the diffusion tensor."),
    Output("ADC", "ADC", "mm^2/s", "dwi", description="Mean diffusivity."),
    Output(
        "colFA",
        "colFA",
        "1",
        "dwi",
        estimated=False,
        description="FA times the size of the principal direction's left-right, anterior-posterior and "
        "inferior-superior components.",
    ),
    Output("S0map", "S0map", "arbitrary", "dwi", description="The fitted signal at b = 0."),
]
_MICRO = Output("microFA", "FA", "1", "dwi", "micro", description="Microscopic fractional anisotropy.")


def _job(method: str, series: DiffusionSeries, collection: Collection) -> Job:
    session, tensors = series.session, series.encoding.tensors
    order, b = session.settings[method].get("order", 1), b_values(tensors)
    if order == 3 and not tensor_design.determines(tensors, order):
        raise collection.refuse(
            f"QTI.order is 3, which takes {THIRD_ORDER_NEEDS}. Pass --option QTI.order=2."
        )
    if order == 3:
        collection.notes.corrected("The three isotropic terms of third order in b were fitted too.")
    elif order == 2:
        collection.notes.assume(
            f"The log signal is taken to be quadratic in b up to {b.max() / B_UNIT:.0f} s/mm², so "
            "microscopic FA reads low where tracts cross. QTI.order=3 has less of that bias, and more noise."
        )
    if method == "DTI":
        used = tensor_design.low_b(tensors, session.settings["DTI"]["max_b"], collection.notes)
    else:
        used = np.ones(b.shape, bool)
    outputs = [*_MAPS, *[_MICRO] * (method == "QTI"), *encoding_tables.planned(tensors)]
    parameters = tensor_design.model(tensors, used, order, np.eye(3)).parameters
    return session.job(
        method,
        collection,
        describe(series),
        series.inputs,
        outputs,
        DiffusionProtocol.of(series, used),
        has_residuals=bool(used.any(axis=0).sum() > parameters),
    )


def is_reference_scan(tensors: np.ndarray, session: Session) -> bool:
    """Unweighted images that accompany another series, usually with reversed phase encoding."""
    accompanies = sum(file.name.suffix == "dwi" for file in session.present) > 1
    highest, directions = b_values(tensors).max(), np.linalg.matrix_rank(tensors.reshape(-1, 9))
    # Scanners write 5 or more for an unweighted image. Less, in many directions, is b in ms/µm².
    return bool(accompanies and highest <= B_ZERO and (directions < 6 or highest > 4.5 * B_UNIT))


def derived_by_scanner(collection: Collection) -> clues.Clue | None:
    """Trace images and the scanner's own ADC and FA maps are often filed as dwi."""
    return clues.derived(collection.members[0].metadata)


def _plan_series(series: DiffusionSeries, collection: Collection, session: Session) -> list[Job]:
    tensors, own, path = series.encoding.tensors, series.collection, collection.members[0].file.path
    asked = {name.upper() for name in session.options.method}
    if tensor_design.determines(tensors, order=2):
        jobs = [_job("QTI", series, own)]
        if "DTI" in asked:  # The plain names stay QTI's.
            apart = replace(own.subset(own.members), entities=own.entities | {"desc": "DTI"})
            jobs.append(_job("DTI", series, apart))
        return jobs
    has_tensor = tensor_design.determines(tensors, order=1)
    if parts := companions(collection, session):
        jobs = [_job("DTI", series, own)] if has_tensor else []
        if path == next(iter(parts)):
            labels = {key: label for key, label in own.entities.items() if key != "acq"}
            joined = join(list(parts.values()), labels)
            jobs.append(_job("QTI", joined, joined.collection))
        return jobs
    if is_reference_scan(tensors, session):
        session.remarks.append(f"{path} is not fitted: none of its volumes is diffusion-weighted.")
        return []
    if not has_tensor:
        raise own.refuse(tensor_design.why_no_tensor(tensors) + f" {JOIN_NEEDS}" * (not is_linear(tensors)))
    if not is_linear(tensors):
        cause = f"encodings do not determine microscopic FA, which takes {QTI_NEEDS}."
        if "QTI" in asked and "DTI" not in asked:
            raise own.refuse(f"its {cause} --method DTI fits the tensor.")
        own.notes.warn(f"The {cause} {JOIN_NEEDS}")
    return [_job("DTI", series, own)]


def plan(collection: Collection, session: Session) -> list[Job]:
    try:
        every = series_to_fit(collection, session)
        return [job for series in every for job in _plan_series(series, collection, session)]
    except CollectionError:
        if not (clue := derived_by_scanner(collection)):
            raise
    path = collection.members[0].file.path
    session.remarks.append(f"{path} is not fitted: {clue} shows that the scanner derived it.")
    return []


def fit(workspace: Workspace[DiffusionProtocol]) -> Mapping[str, Content]:
    protocol, rotation = workspace.protocol, to_world(workspace.grid.affine)
    model = partial(tensor_design.model, order=workspace.settings.get("order", 1), rotation=rotation)
    maps = fit_series(workspace, model, keep=tensor_design.COLOURS)
    colours = [maps.pop(colour) for colour in tensor_design.COLOURS]
    tables = encoding_tables.texts(np.array(protocol.btensors), protocol.vectors, protocol.volume_numbers)
    return {**maps, "colFA": colours, **tables}


UNCORRECTED = (
    "qmrifit corrects no eddy currents, motion or distortion: pass a desc-preproc series with --derivatives."
)
DTI = Method(
    "DTI",
    "Diffusion tensor imaging",
    takes="dwi: bval and bvec, or aDWI-BIDS denc files",
    writes="FA, ADC (mean diffusivity), colFA, S0map; the b-tensors, and bval and bvec if they are linear",
    algorithm="least squares on ln S = ln S0 - B:D, weighted by the squared signal of an unweighted fit, "
    "with negative eigenvalues set to 0",
    references=("Basser et al. 1994, Biophysical Journal 66:259", "Veraart et al. 2013, NeuroImage 81:335"),
    fit=fit,
    settings=(MAX_B, NOISE),
    limits=f"{UNCORRECTED} FA is low where fibres cross, and noise raises it where it is near 0.",
)
QTI = Method(
    "QTI",
    "Q-space trajectory imaging",
    takes=f"dwi with denc files, in one series or one for each shape: {QTI_NEEDS}",
    writes="FA, ADC (mean diffusivity), colFA, S0map, desc-micro FA; the b-tensors",
    algorithm="least squares on ln S = ln S0 - B:D + (B⊗B):C/2, weighted by the squared signal of an "
    "unweighted fit, with negative eigenvalues set to 0 and microscopic FA limited to 0 to 1",
    references=("Westin et al. 2016, NeuroImage 135:345",),
    fit=fit,
    settings=(
        Setting(
            "order",
            2,
            "3 adds the isotropic terms of third order in b: less bias, and three to four times the noise.",
            limits=(2, 3),
        ),
        NOISE,
    ),
    limits=f"{UNCORRECTED} At second order, microscopic FA is up to 0.03 too low where two tracts cross "
    "and 0.09 where three do, with b up to 2000 s/mm². It is noisy where it is low.",
)
STAGE = Stage("dwi", (DTI, QTI), plan, naming=Naming("dwi"))
