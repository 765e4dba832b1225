"""MESE: T2 from spin echoes, with their stimulated echoes modelled where they form a train."""

from collections.abc import Mapping, Sequence
from typing import Any

from qmrifit.bids import units
from qmrifit.bids.collection import Collection, listed
from qmrifit.bids.grouping import Naming
from qmrifit.frozen import frozen
from qmrifit.methods.t2 import decay
from qmrifit.methods.t2.cpmg import EchoTrain, echo_numbers
from qmrifit.methods.t2.echo_train_kernel import ECHO_TRAIN, epg_model
from qmrifit.methods.t2.epg_kernel import EPG
from qmrifit.toolkit.declaration import AUTO, NOISE, RICIAN, Method, Setting, Stage, anatomical
from qmrifit.toolkit.job import Job, Output
from qmrifit.toolkit.quality import Axis
from qmrifit.toolkit.series import pair_parts
from qmrifit.toolkit.session import Session
from qmrifit.toolkit.workspace import Maps, Workspace

_FEWEST_FOR_EPG = 6
_ALGORITHMS = {
    "epg": "nonlinear least squares for T2 and the refocusing angle on an extended phase graph (EPG) model",
    "exponential": "nonlinear least squares on the exponential S = S0 exp(-TE/T2)",
}
T1 = Setting(
    "t1",
    AUTO,
    "T1 in the EPG model, in s; auto takes 1 s, or twice T2 if that is longer.",
    limits=(0, 20),
    old_auto=0,
)


def fixed_t1(settings: Mapping[str, Any]) -> float:
    """The setting as `echo_trains` takes it: 0 lets T1 follow T2."""
    return 0.0 if settings["t1"] == AUTO else settings["t1"]


@frozen
class Protocol:
    echo_times: Sequence[float]
    # None for an exponential fit.
    train: EchoTrain | None


def plan(collection: Collection, session: Session) -> list[Job]:
    series, settings = pair_parts(collection), session.settings["MESE"]
    images, skipped = series.collection, settings["skip_echoes"]
    times = decay.sorted_times(images, "EchoTime", units.SPIN_ECHO_TIME)
    if len(times) - skipped < 2:
        raise images.refuse(
            f"MESE.skip_echoes={skipped} leaves fewer than two of its {len(times)} echoes. Lower it."
        )
    train = echo_numbers(times)
    obstacle = ""
    if train is None:
        obstacle = f"the echoes ({listed(times)} s) are not evenly spaced from time 0"
    elif len(times) - skipped < _FEWEST_FOR_EPG:
        obstacle = f"there are {len(times) - skipped} echoes, fewer than {_FEWEST_FOR_EPG}"
    if obstacle and settings["model"] == "epg":
        raise images.refuse(
            f"the EPG fit is not valid, because {obstacle}. Use --option MESE.model=exponential."
        )
    choice = "exponential" if obstacle or settings["model"] == "exponential" else "epg"
    if obstacle and settings["model"] == "auto":
        images.notes.warn(
            f"An exponential is fitted, because {obstacle}. If they are one echo train, T2 reads high."
        )
    images.members = images.members[skipped:]
    fitted_train = EchoTrain(train.spacing, train.numbers[skipped:]) if train and choice == "epg" else None
    protocol = Protocol(times[skipped:], fitted_train)
    outputs = anatomical("T2map", "R2map", "S0map")
    if choice == "epg":
        text = (
            "The effective refocusing angle. Angles above 180° read as their mirror image, "
            "so it is not a B1 map."
        )
        outputs.append(Output("RefocusingAngle", "RefocusingAngle", "degrees", description=text))
    reason = f"MESE with {len(times)} echoes: {'an EPG' if choice == 'epg' else 'an exponential'} fit."
    if train is None or len(times) < 24:
        reason += " MWF needs 24 evenly spaced ones."
    return [
        session.job("MESE", images, reason, series.inputs(), outputs, protocol, None, len(images.members) > 2)
    ]


def fit(workspace: Workspace[Protocol]) -> Maps:
    times, train, signals = workspace.protocol.echo_times, workspace.protocol.train, workspace.magnitudes()
    workspace.set_mask(signals[:3])
    choice = "epg" if train else "exponential"
    workspace.fields |= {"EstimationAlgorithm": _ALGORITHMS[choice], "FittedModel": choice}
    if train:
        voxel_model = epg_model(train.spacing, train.numbers, fixed_t1(workspace.settings))
    else:
        voxel_model = decay.model(times, "T2map", "R2map")
    return workspace.fit(voxel_model, signals, axis=Axis("Echo time (s)", times))


MESE = Method(
    "MESE",
    "Multi-echo spin-echo T2 mapping",
    takes="an MESE (or MESET2) series of two or more echoes, each with its EchoTime",
    writes="T2map, R2map, S0map; RefocusingAngle from the EPG fit",
    algorithm=f"with six or more evenly spaced echoes, {_ALGORITHMS['epg']}; "
    f"otherwise {_ALGORITHMS['exponential']}",
    references=(
        "Prasloski et al. 2012, Magnetic Resonance in Medicine",
        "Weigel 2015, Journal of Magnetic Resonance Imaging",
    ),
    fit=fit,
    kernels=(EPG, ECHO_TRAIN),
    settings=(
        Setting("model", "auto", "The model of the decay.", ("auto", "epg", "exponential")),
        Setting("skip_echoes", 0, "How many first echoes to leave out."),
        T1,
        NOISE,
        RICIAN,
    ),
    limits="One refocusing angle stands for the whole slice profile. The excitation angle is taken as half "
    "of it, which affects only S0. At a refocusing angle of 120°, a true T1 far from the assumed one moves "
    "a long T2 by up to 6 %. Echoes that were acquired one at a time have no stimulated echoes: fit them "
    "with model=exponential. If T2 is under 2.5 echo spacings, or the first echo is left out, a low angle "
    "can look like a long T2; the fit then takes the higher angle, unless a lower one clearly fits better.",
)
STAGE = Stage(
    "MESE",
    (MESE,),
    plan,
    also_writes=("T2map", "R2map", "S0map"),
    naming=Naming("echo-1_MESE", varying=("echo",), listed=("EchoTime",)),
    may_vary=("EchoTime",),
)
