"""QSM: magnetic susceptibility from the phase of multi-echo gradient echoes."""

from dataclasses import replace

import numpy as np

from qmrifit.bids.collection import Collection, Member
from qmrifit.bids.dataset import RAW
from qmrifit.engine import status
from qmrifit.errors import CollectionError
from qmrifit.frozen import frozen
from qmrifit.images.nifti import holds_complex
from qmrifit.images.volume import Stored
from qmrifit.methods.brain import needs as brain_needs
from qmrifit.methods.common.vfa import spoiled_series
from qmrifit.methods.fields.phase_slope_kernel import PHASE_SLOPE
from qmrifit.methods.susceptibility import acquisition
from qmrifit.methods.susceptibility.field import Echoes
from qmrifit.methods.susceptibility.pipeline import Parameters, Unmappable, map_susceptibility
from qmrifit.methods.susceptibility.shrink_kernel import SHRINK
from qmrifit.toolkit.declaration import AUTO, Method, Setting, Stage
from qmrifit.toolkit.job import Job, Output, Source
from qmrifit.toolkit.series import Series, pair_parts
from qmrifit.toolkit.session import Session
from qmrifit.toolkit.workspace import Maps, Workspace

_BRAIN = "brain:mask"
_OUTPUTS = (
    Output(
        "Chimap",
        "Chimap",
        "ppm",
        estimated=False,
        description="Magnetic susceptibility, less its mean over desc-QSM_mask. Paramagnetic is positive.",
    ),
    Output(
        "mask",
        "mask",
        "n/a",
        desc="QSM",
        estimated=False,
        kind="mask",
        description="Where the Chimap has a value, and the region that it is referred to.",
    ),
)


@frozen
class Protocol:
    # For each scan, by the role of its inputs.
    echo_times: dict[str, list[float]]
    parameters: Parameters
    # Whether --method names QSM. If not, images that do not suit it are no failure.
    asked: bool


def plan(collection: Collection, session: Session) -> list[Job]:
    asked = any(name.upper() == "QSM" for name in session.options.method)
    # Of MP2RAGE, the first inversion passes through zero in tissue.
    members = [member for member in collection.members if member.file.name.suffix != "UNIT1"]
    if collection.family == "MP2RAGE":
        members = [member for member in members if (member.entity("inv") or "").lstrip("0") == "2"]
    paths = (session.datasets[RAW].root / member.file.path for member in members)
    complex_files = bool(members) and all(map(holds_complex, paths))
    if not complex_files and not any(member.part in ("phase", "imag") for member in members):
        if asked and collection.family == "MEGRE":
            cause = collection.refuse("it has no phase. Add its part-phase images.")
            session.remarks.append(f"QSM is left out. {cause}")
        return []
    series = _with_phase(replace(collection.subset(members), complex_files=complex_files))
    scans = acquisition.multi_echo_scans(series.collection)
    return [_job(series, scans, session, asked)] if scans else []


def _job(series: Series, scans: list[list[Member]], session: Session, asked: bool) -> Job:
    images = series.collection
    brain = _brain_mask(images, session)
    if not brain and not asked:
        own = "Add a T1w, which --brain needs" if session.options.brain else "Pass --brain"
        raise images.refuse(
            f"it needs a brain mask. {own}, or pass a desc-brain_mask with --derivatives; "
            "or --method QSM, to mask by the quality of the phase alone."
        )
    if not brain:
        images.notes.warn(
            "There is no brain mask, so the quality of the phase alone sets the mask. Scalp left in it "
            "causes streaks and shifts the reference: check desc-QSM_mask, or pass --brain."
        )
    role_of = {member: f"echoes{number}" for number, scan in enumerate(scans, 1) for member in scan}
    images.members = list(role_of)
    acquisition.check_phase(images, [series.partners.get(member, member) for member in images.members])
    settings = session.settings["QSM"]
    parameters = Parameters(
        acquisition.megahertz(images),
        acquisition.phase_sign(images, settings["sign"]),
        settings["radius"],
        settings["regularisation"],
    )
    times = {role_of[scan[0]]: images.view(scan).numbers("EchoTime") for scan in scans}
    reason = (
        f"{images.family} with the phase of {len(role_of)} echoes, "
        f"{'and a brain mask' if brain else 'masked by its quality'}."
    )
    inputs = series.inputs(role_of.__getitem__, role_of.__getitem__)
    protocol = Protocol(times, parameters, asked)
    job = session.job("QSM", images, reason, inputs, _OUTPUTS, protocol, brain)
    return replace(job, dependent=not asked and any(source.job for source in brain.values()))


def _with_phase(collection: Collection) -> Series:
    """Without the contrasts that have no phase at all."""

    def contrast(entities: dict[str, str]) -> frozenset[tuple[str, str]]:
        return frozenset(item for item in entities.items() if item[0] not in ("echo", "part"))

    contrasts = {member: contrast(dict(member.file.name.entities)) for member in collection.members}
    phased = {contrasts[member] for member in collection.members if member.part in ("phase", "imag")}
    kept = [member for member in collection.members if contrasts[member] in phased or not phased]
    series = pair_parts(replace(collection, members=kept), use_phase=True)
    if not series.is_complex:
        raise collection.refuse("some echoes have no part-phase image, which QSM needs. Add them.")
    return series


def _brain_mask(images: Collection, session: Session) -> dict[str, Source]:
    """The needs for a supplied mask, or else for that of --brain. Empty if there is neither."""
    supplied = [
        file
        for file in session.derived
        if file.name.suffix == "mask" and file.name.entities.get("desc") == "brain"
    ]
    beside = [file for file in supplied if file.path.split("/")[-2] == "anat"]
    if mask := session.choose(
        images, session.ready(beside or supplied), "brain mask", "Keep one mask there."
    ):
        return {_BRAIN: mask}
    return brain_needs.plan(session, (member.file.path for member in images.members), "mask")


def fit(workspace: Workspace[Protocol]) -> Maps:
    try:
        return _fit(workspace)
    except (CollectionError, Unmappable) as error:
        refusal = error if isinstance(error, CollectionError) else workspace.refuse(str(error))
        if workspace.protocol.asked:
            raise refusal from None
        workspace.notes.warn(f"QSM is left out. {refusal}")
        return {}


def _fit(workspace: Workspace[Protocol]) -> Maps:
    protocol, grid = workspace.protocol, workspace.grid
    scans = [
        Echoes(workspace.magnitudes(role), workspace.phases(role), times)
        for role, times in protocol.echo_times.items()
    ]
    if brain := brain_needs.on_grid(workspace, "mask"):
        region = brain.array() >= 0.5
        workspace.fields["Mask"] = workspace.job.needs[_BRAIN].input.uri
    else:
        workspace.set_mask(scans[0].magnitudes[:3])
        region = workspace.mask.array() > 0
    result = map_susceptibility(
        scans, region, brain is not None, protocol.parameters, workspace.threads, workspace.notes
    )
    workspace.fields["SkullStripped"] = brain is not None
    workspace.map_fields["Chimap"] = {
        "SusceptibilityReference": f"the mean over bids::{workspace.job.output('mask').path}",
        "PhaseSign": protocol.parameters.sign,
        "LarmorFrequencyMHz": round(protocol.parameters.megahertz, 6),
        "B0Direction": (np.round(grid.affine[2, :3] / grid.spacing, 6) + 0).tolist(),
        "InversionPasses": result.passes,
    }
    workspace.map_fields["mask"] = {"Type": "Brain" if brain else "ROI"}
    codes = result.mask * np.uint8(status.FITTED)
    workspace.quality["status_counts"] = np.bincount(codes.ravel("K"), minlength=len(status.LABELS)).tolist()
    return {
        "Chimap": Stored.of(grid, result.ppm),
        "mask": Stored.of(grid, result.mask.view(np.uint8)),
        "status": Stored.of(grid, codes),
    }


QSM = Method(
    "QSM",
    "Quantitative susceptibility mapping",
    takes="MEGRE, or multi-echo MPM, VFA or MP2RAGE, with phase: EchoTime, MagneticFieldStrength, "
    "Manufacturer; and a brain mask, unless --method names it",
    writes="Chimap, desc-QSM_mask",
    algorithm="the field from a weighted line through the unwrapped phases of all echoes, a mask refined by "
    "phase quality, V-SHARP, dipole inversion with total variation by ADMM, and the mask's mean as reference",
    references=(
        "QSM Consensus Organization Committee 2024, doi:10.1002/mrm.30006",
        "Wu et al. 2012, doi:10.1002/mrm.23000",
        "Bilgic et al. 2014, doi:10.1002/mrm.25029",
    ),
    fit=fit,
    kernels=(PHASE_SLOPE, SHRINK),
    settings=(
        Setting(
            "sign",
            AUTO,
            "-1 negates the phase and 1 does not; auto negates GE's alone.",
            choices=(AUTO, "1", "-1"),
        ),
        Setting("radius", 12.0, "V-SHARP's largest radius, in mm.", limits=(2.0, 40.0)),
        Setting(
            "regularisation", 2e-4, "The weight of total variation; more is smoother.", limits=(1e-6, 0.1)
        ),
    ),
    limits="Values are relative to the mask's mean, and read low in large or thin structures and near the "
    "mask's edge. There are no error bars. No real whole-brain scan has checked it: see susceptibility.md.",
)
STAGES = (
    *(Stage(family, (QSM,), plan, addition=True) for family in ("MEGRE", "MPM", "MP2RAGE")),
    Stage("VFA", (QSM,), plan, select=spoiled_series, addition=True),
)
