"""MWF: the myelin water fraction of a regularised T2 spectrum."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from qmrifit.bids import units
from qmrifit.bids.collection import Collection, listed
from qmrifit.engine.voxels import VoxelModel
from qmrifit.errors import CollectionError
from qmrifit.frozen import frozen
from qmrifit.methods.t2.cpmg import EchoTrain, echo_numbers
from qmrifit.methods.t2.decay import sorted_times
from qmrifit.methods.t2.epg_kernel import EPG
from qmrifit.methods.t2.mese import T1, fixed_t1
from qmrifit.methods.t2.spectrum_kernel import SPECTRUM, spectrum_model
from qmrifit.toolkit.declaration import Method, Setting, Stage
from qmrifit.toolkit.job import Job, Output
from qmrifit.toolkit.quality import Axis
from qmrifit.toolkit.series import pair_parts
from qmrifit.toolkit.session import Session
from qmrifit.toolkit.workspace import Workspace

FEWEST_ECHOES = 24
_RULES = ("none", "chi2", "lcurve")


def t2_grid(settings: Mapping[str, Any]) -> np.ndarray:
    return np.geomspace(*settings["t2_range"], num=settings["t2_nodes"])  # type: ignore[call-overload]


def model(spacing: float, numbers: Sequence[int], settings: Mapping[str, Any]) -> VoxelModel:
    passed = ("myelin_t2", "middle_t2", "regularisation", "chi2_factor", "spectrum")
    return spectrum_model(
        spacing, numbers, t2_grid(settings), t1=fixed_t1(settings), **{key: settings[key] for key in passed}
    )


@frozen
class Protocol:
    echo_times: Sequence[float]
    train: EchoTrain


def plan(collection: Collection, session: Session) -> list[Job]:
    settings = session.settings["MWF"]
    try:
        series = pair_parts(collection)
        times = sorted_times(series.collection, "EchoTime", units.SPIN_ECHO_TIME)
        if len(times) < FEWEST_ECHOES or (train := echo_numbers(times)) is None:
            raise collection.refuse(
                f"MWF needs {FEWEST_ECHOES} or more echoes, evenly spaced from time 0, but EchoTime is "
                f"{listed(times)}. --method MESE fits one T2."
            )
    except CollectionError:
        # MESE reports what is wrong with the collection, so this is news only to those who asked for MWF.
        if "mwf" in map(str.lower, session.options.method):
            raise
        return []
    if not settings["t2_range"][0] <= settings["myelin_t2"] < settings["t2_range"][1]:
        raise collection.refuse(
            "MWF.myelin_t2 lies outside MWF.t2_range. Change one of them; both are in seconds."
        )
    outputs = [Output("MWFmap", "MWFmap", "percent", estimated=False)]
    if settings["spectrum"]:
        outputs.append(
            Output(
                "spectrum",
                "T2spectrum",
                "arbitrary",
                estimated=False,
                description="The amplitude at each T2 of SpectrumT2.",
            )
        )
        for key in ("myelin", "middle"):
            text = f"The geometric mean T2 of the {key} window; 0 where the window is empty."
            outputs.append(Output(key, "T2map", "s", desc=key, estimated=False, description=text))
    reason = f"MESE with {len(times)} evenly spaced echoes."
    protocol, inputs = Protocol(times, train), series.inputs()
    return [session.job("MWF", series.collection, reason, inputs, outputs, protocol, has_residuals=True)]


def fit(workspace: Workspace[Protocol]) -> Mapping[str, Any]:
    signals, train = workspace.magnitudes(), workspace.protocol.train
    workspace.set_mask(signals[:3])
    voxel_model = model(train.spacing, train.numbers, workspace.settings)
    axis = Axis("Echo time (s)", workspace.protocol.echo_times)
    nodes = [name for name in voxel_model.outputs if name.startswith("spectrum")]
    maps: dict[str, Any] = workspace.fit(voxel_model, signals, axis=axis, keep=nodes)
    if nodes:
        maps["spectrum"] = [maps.pop(node) for node in nodes]
        workspace.map_fields["spectrum"] = {"SpectrumT2": t2_grid(workspace.settings).tolist()}
    return maps


MWF = Method(
    "MWF",
    "Myelin water imaging",
    takes="an MESE (or MESET2) series of 24 or more evenly spaced echoes, each with its EchoTime",
    writes="MWFmap; with spectrum=true also T2spectrum, and the T2map of each window (desc-myelin, "
    "desc-middle)",
    algorithm="regularised non-negative least squares over a spectrum of EPG echo trains, "
    "with the refocusing angle fitted",
    references=(
        "Whittall and MacKay 1989, doi:10.1016/0022-2364(89)90011-5",
        "Prasloski et al. 2012, Magnetic Resonance in Medicine",
        "Doucette et al. 2020, doi:10.1016/j.zemedi.2020.04.001",
    ),
    fit=fit,
    kernels=(SPECTRUM, EPG),
    settings=(
        Setting("t2_range", [0.01, 2.0], "The ends of the logarithmic T2 grid, in s.", limits=(1e-4, 20)),
        Setting("t2_nodes", 40, "The size of that grid.", limits=(4, 256)),
        Setting("myelin_t2", 0.04, "The upper end of the myelin window, in s.", limits=(1e-4, 20)),
        Setting(
            "middle_t2",
            0.2,
            "The upper end of the window of intra- and extracellular water, in s.",
            limits=(1e-4, 20),
        ),
        Setting("regularisation", "chi2", "How the penalty on the spectrum is chosen.", _RULES),
        Setting("chi2_factor", 1.02, "The factor by which chi2 lets the misfit grow.", limits=(1.0001, 2)),
        Setting("spectrum", False, "Also write the spectrum and each window's mean T2."),
        T1,
    ),
    limits="Regularisation lowers MWF, the more so at low SNR: compare only maps made with the same "
    "settings. MWF has no standard error.",
)
STAGE = Stage("MESE", (MWF,), plan, may_vary=("EchoTime",))
