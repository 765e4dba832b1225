"""DKI: the kurtosis of diffusion, from two or more shells.

    ln S = ln S0 - b D(n) + b² V(n) / 6

D is a quadratic form in the direction n, and V a quartic one. The kurtosis along n is V(n) / D(n)².
"""

from qmrifit.bids.collection import Collection
from qmrifit.bids.gradients import B_UNIT, b_values, is_linear
from qmrifit.errors import CollectionError
from qmrifit.methods.diffusion import kurtosis_design
from qmrifit.methods.diffusion.dti import UNCORRECTED, derived_by_scanner, is_reference_scan
from qmrifit.methods.diffusion.joins import series_to_fit
from qmrifit.methods.diffusion.kurtosis_kernel import KURTOSIS
from qmrifit.methods.diffusion.protocol import DiffusionProtocol, describe
from qmrifit.methods.diffusion.series import DiffusionSeries
from qmrifit.methods.diffusion.signals import fit_series
from qmrifit.toolkit.declaration import NOISE, Method, Setting, Stage
from qmrifit.toolkit.job import Job, Output
from qmrifit.toolkit.session import Session
from qmrifit.toolkit.workspace import Maps, Workspace

MAX_B = Setting("max_b", 3000.0, "The highest b-value used, in s/mm²; 0 uses all.")
# In s/mm². Below it, kurtosis bends the signal too little to be measured well.
_WEAK_B = 1500.0
_MAPS = [
    Output(key, "dwimap", "1", "dwi", description=text, entities={"model": "dki", "param": key})
    for key, text in {
        "mk": "Mean kurtosis: its mean over all directions.",
        "ak": "Axial kurtosis: along the principal direction of diffusion.",
        "rk": "Radial kurtosis: its mean across the principal direction of diffusion.",
        "mkt": "Mean of the kurtosis tensor. It is steadier than the mean kurtosis.",
    }.items()
]


def _job(series: DiffusionSeries) -> Job:
    images, tensors = series.collection, series.encoding.tensors
    b, max_b = b_values(tensors) / B_UNIT, series.session.settings["DKI"]["max_b"]
    used = kurtosis_design.usable(tensors, max_b)
    if cause := kurtosis_design.obstacle(tensors, max_b, "--option DKI.max_b"):
        raise images.refuse(f"{cause} Shells in separate files are joined if they share a MultipartID.")
    if not used.all():
        images.notes.assume(
            f"Kurtosis is fitted to the linear encodings with b up to {b[used].max():.0f} s/mm² (DKI.max_b)."
        )
    if b[used].max() < _WEAK_B:
        images.notes.warn(f"With b only up to {b[used].max():.0f} s/mm², kurtosis is very noisy.")
    protocol, spare = DiffusionProtocol.of(series, used), used.any(axis=0).sum() > kurtosis_design.PARAMETERS
    return series.session.job(
        "DKI", images, describe(series), series.inputs, _MAPS, protocol, has_residuals=bool(spare)
    )


def plan(collection: Collection, session: Session) -> list[Job]:
    """Unasked, it takes up only linear encoding in several shells."""
    asked = "DKI" in (name.upper() for name in session.options.method) and not derived_by_scanner(collection)
    try:
        every = series_to_fit(collection, session)
    except CollectionError:
        if asked:
            raise
        return []  # DTI reports it.
    jobs = []
    for series in (series for series in every if not series.is_part):
        tensors = series.encoding.tensors
        suits = is_linear(tensors) and len(kurtosis_design.shells(b_values(tensors))) > 1
        if suits or (asked and not is_reference_scan(tensors, session)):
            jobs.append(_job(series))
    return jobs


def fit(workspace: Workspace[DiffusionProtocol]) -> Maps:
    return fit_series(workspace, kurtosis_design.model)


DKI = Method(
    "DKI",
    "Diffusion kurtosis imaging",
    takes=f"dwi: {kurtosis_design.NEEDS}",
    writes="model-dki_param-mk, -ak, -rk and -mkt dwimap: the mean, axial and radial kurtosis, and the mean "
    "of the kurtosis tensor",
    algorithm="least squares on ln S = ln S0 - b D(n) + b² D(n)² K(n)/6, weighted by the squared signal of "
    "an unweighted fit, with kurtosis limited to -3/7 to 10",
    references=("Jensen et al. 2005, doi:10.1002/mrm.20508", "Hansen et al. 2013, doi:10.1002/mrm.24743"),
    fit=fit,
    settings=(MAX_B, NOISE),
    kernels=(KURTOSIS,),
    limits=f"{UNCORRECTED} Ringing and noise give negative kurtosis, and the Rician floor raises it: "
    "--denoise and --unring help.",
)
STAGE = Stage("dwi", (DKI,), plan, addition=True)
