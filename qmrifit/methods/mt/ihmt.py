"""ihMT: how much more signal is lost to saturation on both sides of resonance than on one side.

ihMTR = 200 (S_single - S_dual) / S_nosat,   S_single = (S_singlepos + S_singleneg) / 2
"""

from collections.abc import Sequence

from qmrifit.bids.collection import Collection, Member
from qmrifit.bids.grouping import Naming
from qmrifit.engine.dialect import (
    Cells,
    Integers,
    LaneArray,
    Lanes,
    Nothing,
    Status,
    declared,
    jit,
    where,
)
from qmrifit.engine.status import AT_BOUND, FITTED, NO_SIGNAL
from qmrifit.engine.voxel_loop import VoxelKernel
from qmrifit.engine.voxels import VoxelModel
from qmrifit.frozen import frozen
from qmrifit.methods.mt.mtr import protocol_difference, warn_if_swapped
from qmrifit.toolkit.declaration import NOISE, Method, Stage
from qmrifit.toolkit.job import Job, Output
from qmrifit.toolkit.quality import Axis
from qmrifit.toolkit.series import edges, pair_parts
from qmrifit.toolkit.session import Session
from qmrifit.toolkit.workspace import Maps, Workspace

ROLES = ("nosat", "singlepos", "singleneg", "dual")
_OUTPUTS = [
    Output("ihMTR", "ihMTR", "percent", description="200 (single - dual) / unsaturated: with the factor 2."),
    Output("MTRmap", "MTRmap", "percent", description="The mean MT ratio of the two single offsets."),
]


@frozen
class Saturations:
    # That of each image, in the order of ROLES. Repeats are averaged.
    roles: Sequence[str]


@declared
class Groups:
    # Where the images of each role begin, and where the last ends.
    edges: Integers


class Means(Cells):
    nosat: Lanes
    singlepos: Lanes
    singleneg: Lanes
    dual: Lanes


class Ratios(Cells):
    ihMTR: Lanes
    MTRmap: Lanes


@jit
def estimate(y: LaneArray, _known: Nothing, groups: Groups, _work: Nothing, found: Means) -> Status:
    least = y[0]
    for role in range(found.flat.size):
        total, start, stop = 0.0, groups.edges[role], groups.edges[role + 1]
        for i in range(start, stop):
            total, least = total + y[i], min(least, y[i])
        found.flat[role] = total / (stop - start)
    return where(least > 0.0, FITTED, NO_SIGNAL)


@jit
def signal(means: Means, _known: Nothing, groups: Groups, _work: Nothing, curve: LaneArray) -> None:
    for role in range(means.flat.size):
        for i in range(groups.edges[role], groups.edges[role + 1]):
            curve[i] = means.flat[role]


@jit
def derive(means: Means, _known: Nothing, _groups: Groups, _work: Nothing, out: Ratios) -> Status:
    single = 0.5 * (means.singlepos + means.singleneg)
    out.ihMTR = 200.0 * (single - means.dual) / means.nosat
    out.MTRmap = 100.0 * (means.nosat - single) / means.nosat
    return where(max(single, means.dual) < 2.0 * means.nosat, FITTED, AT_BOUND)


RATIOS = VoxelKernel("ihmt", estimate, signal, derive)


def model(roles: Sequence[str]) -> VoxelModel:
    return VoxelModel(RATIOS, Groups(edges=edges([roles.count(role) for role in ROLES])), len(ROLES))


def _role(member: Member) -> str:
    return member.role.rstrip("0123456789")


def _with_their_duals(collections: Sequence[Collection]) -> list[Collection]:
    """Any word may follow "dual", as in acq-dualAlt. It parts such an image from the rest until here."""

    def is_host(host: Collection, duals: Collection) -> bool:
        acq, own = (item.entities.get("acq", "") for item in (host, duals))
        return own.endswith(acq) and host.entities | {"acq": ""} == duals.entities | {"acq": ""}

    lone = [item for item in collections if all(_role(member) == "dual" for member in item.members)]
    chosen = [item.subset(item.members) for item in collections if item not in lone]
    longest_first = sorted(chosen, key=lambda item: -len(item.entities.get("acq", "")))
    for duals in lone:
        if host := next((item for item in longest_first if is_host(item, duals)), None):
            host.members += duals.members
        else:
            chosen.append(duals)
    return chosen


def plan(collection: Collection, session: Session) -> list[Job]:
    series = pair_parts(collection)
    images, labels = series.collection, "acq-nosat, acq-singlepos, acq-singleneg and acq-dual"
    for member in images.members:
        if _role(member) not in ROLES:
            raise images.refuse(f"its name gives no saturation. Use the labels {labels}.", member)
    images.sort([ROLES.index(_role(member)) for member in images.members])
    roles = [_role(member) for member in images.members]
    if missing := [f"acq-{role}" for role in ROLES if role not in roles]:
        raise images.refuse(f"ihMT needs {labels}, but has no {' and no '.join(missing)}. Add it.")
    for member in images.members:
        if difference := protocol_difference(images.members[0], member):
            raise images.refuse(
                f"it and acq-nosat differ in {difference}, so their ratio is no MTR. Correct the sidecars.",
                member,
            )
    inputs = series.inputs(scan=lambda member: f"{_role(member)}{images.members.index(member)}")
    reason = f"ihMT from {len(roles)} images, {roles.count('dual')} of them with dual saturation."
    has_repeats = len(roles) > len(ROLES)
    return [session.job("ihMT", images, reason, inputs, _OUTPUTS, Saturations(roles), None, has_repeats)]


def fit(workspace: Workspace[Saturations]) -> Maps:
    roles, signals = workspace.protocol.roles, workspace.magnitudes()
    unsaturated, single, dual = (signals[roles.index(role)] for role in ("nosat", "singlepos", "dual"))
    workspace.set_mask([unsaturated])
    warn_if_swapped(workspace, unsaturated, single)
    if (ratio := workspace.median_ratio(dual, single)) > 1.01:
        workspace.notes.warn(
            f"acq-dual is brighter than acq-singlepos ({ratio:.2f} times), so ihMTR is negative. "
            "Check their labels, and that both had the same power."
        )
    return workspace.fit(model(roles), signals, axis=Axis("Image", range(1, len(roles) + 1), roles))


IHMT = Method(
    "ihMT",
    "Inhomogeneous magnetisation transfer",
    takes="ihMT or ihMTRAGE: acq-nosat, acq-singlepos, acq-singleneg and one or more acq-dual…",
    writes="ihMTR, MTRmap",
    algorithm="200 (S_single - S_dual) / S_nosat, with S_single the mean of the two offsets",
    references=("Varma et al. 2015, doi:10.1002/mrm.25174",),
    fit=fit,
    settings=(NOISE,),
    kernels=(RATIOS,),
    limits="ihMTR is a small difference, so use --register and --denoise. It depends on T1, B1 and the "
    "protocol. Some authors leave out the factor 2.",
)
_NAMING = Naming("acq-nosat_ihMT", ("mt",), rf"({'|'.join(ROLES)})\d*", suffixes=("ihMT", "ihMTRAGE"))
STAGES = (Stage("ihMT", (IHMT,), plan, select=_with_their_duals, naming=_NAMING, addition=True),)
