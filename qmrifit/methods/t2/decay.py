"""MEGRE and T1rho: one exponential decay."""

from collections.abc import Sequence

from qmrifit.bids import units
from qmrifit.bids.collection import Collection
from qmrifit.bids.grouping import Naming
from qmrifit.errors import CollectionError
from qmrifit.frozen import frozen
from qmrifit.methods.common.decay_kernel import DECAY, model
from qmrifit.methods.fields import b0
from qmrifit.toolkit.declaration import NOISE, RICIAN, Method, Setting, Stage, anatomical
from qmrifit.toolkit.job import Job
from qmrifit.toolkit.quality import Axis
from qmrifit.toolkit.series import pair_parts
from qmrifit.toolkit.session import Session
from qmrifit.toolkit.workspace import Maps, Workspace


@frozen
class MegreProtocol:
    echo_times: Sequence[float]
    # Whether a field map is made too.
    with_phase: bool


@frozen
class T1rhoProtocol:
    spin_lock_times: Sequence[float]


def sorted_times(images: Collection, key: str, limits: units.Range) -> list[float]:
    """Sorts a series by a time that must vary."""
    images.sort(images.times(key, limits, zero=key == "SpinLockTime"))
    times = images.numbers(key)
    images.varying(key, times, max(2, len(times)) if key == "EchoTime" else 2)
    return times


def plan_megre(collection: Collection, session: Session) -> list[Job]:
    wanted = session.settings["MEGRE"]["fieldmap"]
    series = pair_parts(collection, use_phase=wanted)
    times = sorted_times(series.collection, "EchoTime", units.GRADIENT_ECHO_TIME)
    with_phase = series.is_complex and wanted
    outputs = anatomical("T2starmap", "R2starmap", "S0map") + (b0.OUTPUTS if with_phase else [])
    reason = f"MEGRE with {len(times)} echoes" + (" and their phase." if with_phase else ".")
    protocol, inputs = MegreProtocol(times, with_phase), series.inputs()
    return [
        session.job(
            "MEGRE", series.collection, reason, inputs, outputs, protocol, has_residuals=len(times) > 2
        )
    ]


def fit_megre(workspace: Workspace[MegreProtocol]) -> Maps:
    times, signals = workspace.protocol.echo_times, workspace.magnitudes()
    workspace.set_mask(signals[:3])
    maps = workspace.fit(model(times, "T2starmap", "R2starmap"), signals, axis=Axis("Echo time (s)", times))
    if workspace.protocol.with_phase:
        try:
            field = b0.fit_field(workspace, signals, workspace.phases(), times, assess=False)
            maps |= {key: field[key] for key in ("fieldmap", "magnitude")}
            workspace.map_fields["fieldmap"] |= {"EstimationAlgorithm": b0.B0.algorithm}
        except CollectionError as error:
            workspace.failures.append(f"{error} T2* was written, but no field map.")
    return maps


def plan_t1rho(collection: Collection, session: Session) -> list[Job]:
    series = pair_parts(collection)
    times = sorted_times(series.collection, "SpinLockTime", units.SPIN_LOCK_TIME)
    if series.collection.has(key := "SpinLockFrequency"):
        series.collection.constant(key, series.collection.numbers(key))
    inputs = series.inputs(scan=lambda member: f"tsl{member.metadata['SpinLockTime']:g}")
    reason = f"A tsl- series with {len(times)} spin-lock times."
    outputs, protocol = anatomical("T1rho"), T1rhoProtocol(times)
    return [
        session.job(
            "T1rho", series.collection, reason, inputs, outputs, protocol, has_residuals=len(times) > 2
        )
    ]


def fit_t1rho(workspace: Workspace[T1rhoProtocol]) -> Maps:
    times, signals = workspace.protocol.spin_lock_times, workspace.magnitudes()
    workspace.set_mask(signals[:3])
    return workspace.fit(model(times, "T1rho", "R1rho"), signals, axis=Axis("Spin-lock time (s)", times))


MEGRE = Method(
    "MEGRE",
    "Multi-echo gradient-echo R2* mapping",
    takes="an MEGRE series of two or more echoes, each with its EchoTime",
    writes="T2starmap, R2starmap and S0map; with phase also a fieldmap and its magnitude, made as the method "
    "B0 makes them",
    algorithm="nonlinear least squares on S = S0 exp(-TE/T2*)",
    references=("Weiskopf et al. 2014, doi:10.3389/fnins.2014.00278",),
    fit=fit_megre,
    kernels=(DECAY,),
    settings=(Setting("fieldmap", True, "Also make a field map, where there is phase."), NOISE, RICIAN),
    limits="Field gradients across a voxel raise R2*. A voxel whose signal does not fall has no "
    "estimate, and the status 'at a bound'.",
)
T1RHO = Method(
    "T1rho",
    "Spin-lock T1rho mapping",
    takes="images of any suffix that have a tsl- entity, each with its SpinLockTime",
    writes="T1rho",
    algorithm="nonlinear least squares on S = S0 exp(-TSL/T1rho)",
    references=("Redfield 1955, Physical Review 98:1787",),
    fit=fit_t1rho,
    kernels=(DECAY,),
    settings=(NOISE, RICIAN),
    limits="T1rho depends on the spin-lock frequency: give SpinLockFrequency, and it is passed on.",
)
MEGRE_STAGE = Stage(
    "MEGRE",
    (MEGRE,),
    plan_megre,
    also_writes=("T2starmap", "R2starmap", "S0map"),
    naming=Naming("echo-1_MEGRE", varying=("echo",), listed=("EchoTime",)),
    uses_phase=True,
    may_vary=("EchoTime",),
)
T1RHO_STAGE = Stage(
    "T1rho",
    (T1RHO,),
    plan_t1rho,
    naming=Naming("tsl-1_<any suffix>", varying=("tsl",), marker="tsl", listed=("SpinLockTime",)),
    may_vary=("SpinLockTime",),
)
