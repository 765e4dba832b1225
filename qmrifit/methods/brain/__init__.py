"""The brain, its tissues and template space: the declarations of the methods of --brain.

Each method is planned and run by the module that it names here. Without --brain, none of these is imported.
"""

from collections.abc import Callable
from dataclasses import replace
from importlib import import_module
from typing import Any

from qmrifit.toolkit.declaration import AUTO, Method, Setting
from qmrifit.toolkit.job import Job
from qmrifit.toolkit.session_stage import SessionStage


def _late(module: str, function: str) -> Callable[..., Any]:
    return lambda *arguments: getattr(import_module(f"{__name__}.{module}"), function)(*arguments)


def leaving_pd_to_its_job(job: Job) -> Job:
    """The tissues come from MPM's maps, and PD from the tissues. So MPM writes its amplitude as an M0map."""
    renamed = (
        replace(output, suffix="M0map", desc="MPM") if output.suffix == "PDmap" else output
        for output in job.outputs
    )
    return replace(job, outputs=tuple(renamed))


# An array of 32 loops takes order 8. The transmit field is smoother, and R1 truly varies more than PD.
RECEIVE_ORDER, TRANSMIT_ORDER = 8, 4
_ICBM = "Fonov et al. 2011, doi:10.1016/j.neuroimage.2010.07.033"
BRAIN = Method(
    "Brain",
    "Brain extraction and tissue segmentation",
    takes="with --brain, the best anatomy of each session: MTsat, MP2RAGE, VFA, else a T1w",
    writes="desc-brain mask, GM, WM and CSF probseg, desc-tissue dseg, transforms to and from each template",
    algorithm="affine and demons registration to the symmetric ICBM152 2009a template, and a mixture of "
    "Gaussians with its priors, partial-volume classes and a smooth bias field",
    references=(_ICBM, "Lowekamp et al. 2013, doi:10.3389/fninf.2013.00045"),
    fit=_late("session_brain", "fit"),
    settings=(
        Setting(
            "anatomy",
            AUTO,
            "The image to segment; auto takes the first of these that spans a whole head.",
            (AUTO, "MTsat", "MP2RAGE", "VFA", "T1w"),
        ),
    ),
    limits="For whole, myelinated human brains without large lesions. The tissues serve to pick voxels, "
    "not to measure volumes.",
)
PLACEMENT = Method(
    "Placement",
    "Alignment with the anatomy",
    takes="with --brain and --register, each other collection of the session",
    writes="a rigid transform",
    algorithm="rigid registration of each further collection to the image that was segmented",
    references=BRAIN.references[1:],
    # The registration that every job gets under --register is all its work.
    fit=lambda _workspace: {},
)
PD = Method(
    "PD",
    "Proton density and macromolecular tissue volume",
    takes="with --brain, the amplitude of MPM, MTS or DESPOT1",
    writes="PDmap, MTVmap",
    algorithm="the receive field as a robust polynomial in the logarithm of the amplitude of "
    "grey and white matter; PD scaled to 69 % in white matter; MTV as 1 less the amplitude over that of "
    "ventricular CSF",
    references=(
        "Weiskopf et al. 2013, doi:10.3389/fnins.2013.00095",
        "Mezer et al. 2013, doi:10.1038/nm.3390",
    ),
    fit=_late("density", "fit"),
    settings=(
        Setting(
            "order",
            RECEIVE_ORDER,
            "Of the polynomial. A lower one keeps more regional differences, and more of the field.",
            limits=(0, 10),
        ),
    ),
    limits="True smooth changes of PD go with the field. An error of 2 % in the amplitude of CSF is 5 % "
    "in the MTV of white matter.",
)
UNICORT = Method(
    "UNICORT",
    "R1 correction without a B1 map (UNICORT)",
    takes="with --brain, the R1map of MPM, MTS or DESPOT1 that has no B1 map",
    writes="desc-UNICORT R1map and TB1map",
    algorithm="B1+ from a robust polynomial in the logarithm of the apparent R1 of grey and white "
    "matter, with a mean of 100 % in the brain",
    references=("Weiskopf et al. 2011, NeuroImage 54:2116",),
    fit=_late("unicort", "fit"),
    settings=(Setting("order", TRANSMIT_ORDER, "Of the polynomial.", limits=(0, 10)),),
    limits="The data cannot give the mean of B1+: an error of 5 % there is 10 % in R1. True smooth "
    "changes of R1 go with the field. It is meant for 3 T.",
)
TEMPLATE = Method(
    "Template",
    "Spatial normalisation",
    takes="with --output-spaces, every map of a session that has a brain",
    writes="the maps, the brain mask and the tissues in each space",
    algorithm="one trilinear interpolation through the rigid, affine and nonlinear transforms, without "
    "modulation",
    references=(_ICBM, "Draganski et al. 2011, doi:10.1016/j.neuroimage.2011.01.052"),
    fit=_late("spaces", "fit"),
    settings=(
        Setting(
            "smoothing",
            0.0,
            "FWHM in mm of further maps, smoothed within grey and within white matter; 0 for none.",
            limits=(0, 30),
        ),
    ),
)
STAGES = (
    SessionStage(methods=(BRAIN,), plan_session=_late("session_brain", "plan")),
    SessionStage(methods=(PLACEMENT,), plan_session=_late("placement", "plan")),
    SessionStage(methods=(PD,), plan_session=_late("density", "plan")),
    SessionStage(methods=(UNICORT,), plan_session=_late("unicort", "plan")),
    SessionStage(methods=(TEMPLATE,), plan_session=_late("spaces", "plan"), last=True),
)
