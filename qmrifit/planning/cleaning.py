"""Plans --denoise and --unring: for which jobs, with which phase images, and with what warnings."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace

from qmrifit.bids.collection import Member, listed
from qmrifit.bids.dataset import RAW
from qmrifit.bids.fields import as_number
from qmrifit.images.denoising import FEWEST_IMAGES
from qmrifit.notes import Notes
from qmrifit.toolkit.job import Cleaning, Input, Job
from qmrifit.toolkit.session import Session, as_input

_NOISE = "The noise SD that MP-PCA found in one real channel of the images, in their units; 0 in air."


def with_cleaning(jobs: Sequence[Job], sessions: Sequence[Session]) -> list[Job]:
    """Each job must come after those that it needs."""
    if not sessions or not (sessions[0].options.denoise or sessions[0].options.unring):
        return list(jobs)
    members = {
        (member.file.path, member.volume): member
        for session in sessions
        for collection in session.collections
        for member in collection.members
    }
    options, planned = sessions[0].options, dict[Job, Job]()
    for job in jobs:
        needs = {
            role: replace(source, job=planned[source.job]) if source.job else source
            for role, source in job.needs.items()
        }
        planned[job] = _plan(replace(job, needs=needs), members, options.denoise, options.unring)
    return list(planned.values())


def _plan(job: Job, members: dict[tuple[str, int], Member], denoise: bool, unring: bool) -> Job:
    # Field maps are coarse, and smoothed after their fit.
    if not job.prepares_images or job.outputs[0].datatype == "fmap":
        return job
    notes = job.notes.copy()
    # A uniform image is a ratio, whose noise and ringing are not those of an acquired one.
    own = [item for item in job.inputs if not item.role.startswith("companion") and "UNIT1" not in item.role]
    images = [item for item in own if item.part in ("mag", "real")]
    if not images or any(item.dataset != RAW for item in images):
        notes.warn("The images were processed already, so they are neither denoised nor unrung.")
        return replace(job, notes=notes)
    if denoise and all(item.volumes for item in images) and len(images) < FEWEST_IMAGES:
        notes.warn(f"Not denoised: {len(images)} images are too few to gain; MP-PCA needs {FEWEST_IMAGES}.")
        denoise = False
    acquired = [members[item.path, item.volume] for item in images if (item.path, item.volume) in members]
    _warn_of_sampling(acquired, denoise, unring, notes)
    partners = tuple(_partners(images, own, members, denoise))
    noise = replace(
        job.outputs[0], key="noise", kind="noise", units="arbitrary", desc="noise", description=_NOISE
    )
    return replace(
        job,
        notes=notes,
        outputs=(*job.outputs, *[noise] * denoise),
        cleaning=Cleaning(denoise, unring, tuple(images), partners) if denoise or unring else None,
    )


def _partners(
    images: Sequence[Input], own: Sequence[Input], members: dict[tuple[str, int], Member], denoise: bool
) -> Iterator[Input | None]:
    """For each image, its phase or imaginary part. Denoising takes phase that the fit has no use for too."""
    fitted = {(item.path, item.volume): item for item in own}

    def identity(member: Member, part: str) -> tuple[object, ...]:
        name = member.file.name
        return frozenset({**name.entities, "part": part}.items()), name.suffix, member.volume

    by_identity = {identity(member, member.part): member for member in members.values()}
    for item in images:
        member = members.get((item.path, item.volume))
        partner = member and by_identity.get(identity(member, "phase" if item.part == "mag" else "imag"))
        if partner and (partner.file.path, partner.volume) in fitted:
            yield fitted[partner.file.path, partner.volume]
        else:
            yield replace(as_input(partner), volumes=item.volumes) if partner and denoise else None


def _warn_of_sampling(members: Sequence[Member], denoise: bool, unring: bool, notes: Notes) -> None:
    """Both methods take the voxels to be those that were acquired."""
    for member in members:
        if (clue := _interpolation(member)) and denoise:
            notes.warn(f"The images are interpolated ({clue}), so MP-PCA finds and removes too little noise.")
        if clue and unring:
            notes.warn(f"The images are interpolated ({clue}), so --unring leaves some of their ringing.")
        if unring and (clue := _partial_fourier(member)):
            notes.warn(f"The scan used partial Fourier ({clue}), whose wider ringing --unring leaves.")


def _interpolation(member: Member) -> str:
    def number(key: str, default: float) -> float:
        return as_number(member.metadata.get(key)) or default

    acquired, written = number("AcquisitionMatrixPE", 0), number("ReconMatrixPE", 0)
    if acquired and written > 1.1 * acquired:
        return f"AcquisitionMatrixPE and ReconMatrixPE are {listed([acquired, written])}"
    for key, whole in (("PhaseResolution", 1), ("PercentSampling", 100)):
        if number(key, whole) < 0.9 * whole:
            return f"{key} is {number(key, whole):g}"
    if member.text("Interpolation2D").lower() in ("1", "true"):
        return "Interpolation2D is set"
    found = re.search("DIS[23]D", member.text("ImageType"))
    return f"ImageType has {found.group()}" if found else ""


def _partial_fourier(member: Member) -> str:
    for key in ("PartialFourier", "PartialFourierPE"):
        if 0 < (share := as_number(member.metadata.get(key)) or 1) < 1:
            return f"{key} is {share:g}"
    if member.text("PartialFourierEnabled").lower() in ("yes", "true"):
        return "PartialFourierEnabled is set"
    found = re.search("(?<![A-Z])PF[PF](?![A-Z])", member.text("ScanOptions"))
    return f"ScanOptions has {found.group()}" if found else ""
