"""What QSM reads from names and sidecars: the scans, the frequency, the sign, and what rules it out."""

import re
from collections import defaultdict

from qmrifit.bids import units
from qmrifit.bids.collection import Collection, Member
from qmrifit.bids.fields import as_boolean, as_number
from qmrifit.methods.susceptibility.checks import THICK_SLICE
from qmrifit.toolkit.declaration import AUTO

MEGAHERTZ_PER_TESLA = 42.577478
_SWI = re.compile(r"(?<![a-z])(swi|swan|swip)(?![a-z])", re.IGNORECASE)
_FILTERED = re.compile(r"(?<!un)filt(ered)?[_ -]?pha", re.IGNORECASE)


def multi_echo_scans(images: Collection) -> list[list[Member]]:
    """The scans that have two echoes or more, each by rising echo time. The least saturated comes first."""

    def number(member: Member, key: str) -> float:
        return as_number(member.metadata.get(key)) or 0.0

    scans = defaultdict(list)
    for member in images.members:
        labels = sorted((key, label) for key, label in member.file.name.entities.items() if key != "echo")
        saturated = bool(as_boolean(member.metadata.get("MTState", member.entity("mt"))))
        scans[saturated, number(member, "FlipAngle"), tuple(labels)].append(member)
    found = []
    for key in sorted(scans):
        scan = images.view(scans[key])
        if len(scan.members) > 1 and len({member.text("EchoTime") for member in scan.members}) > 1:
            scan.sort(scan.times("EchoTime", units.GRADIENT_ECHO_TIME))
            scan.varying("EchoTime", scan.numbers("EchoTime"), len(scan.members))
            found.append(scan.members)
    return found


def megahertz(images: Collection) -> float:
    """ImagingFrequency is exact, whereas a "3 T" magnet may have 2.89."""
    key, stated = "MagneticFieldStrength", as_number(images.members[0].metadata.get("ImagingFrequency"))
    exact = stated if stated and 1 < stated < 1300 else None
    if exact and not images.has(key):
        return exact
    tesla = images.constant(key, images.numbers(key))
    if not 0.02 <= tesla <= 30:
        raise images.refuse(f"{key} is {tesla:g}, which is not in tesla. {images.cure(key)}")
    nominal = tesla * MEGAHERTZ_PER_TESLA
    if exact and abs(exact / nominal - 1) > 0.1:
        images.notes.warn(f"ImagingFrequency ({exact:g} MHz) contradicts {key} ({tesla:g} T), which is used.")
        return nominal
    return exact or nominal


def phase_sign(images: Collection, setting: object) -> int:
    if setting != AUTO:
        return int(str(setting))
    vendor = images.members[0].text("Manufacturer")
    is_ge = bool(re.match(r"ge(\b|_|ms|hc|health|medical)|general electric", vendor.lower()))
    if is_ge or re.search("siemens|philips", vendor.lower()):
        images.notes.assume(
            f"The phase is {'negated' if is_ge else 'taken as it is'}, as is usual for {vendor}."
        )
    else:
        images.notes.assume(
            f"The sign of the phase is not known for {vendor or 'an unstated Manufacturer'}, and is taken as "
            "Siemens'. If veins are dark, pass --option QSM.sign=-1."
        )
    return -1 if is_ge else 1


def check_phase(images: Collection, phases: list[Member]) -> None:
    """Refuses phase that is known to be unusable, and warns of what is doubtful."""
    first = phases[0]
    types = first.text("ImageType")
    names = " ".join(first.text(key) for key in ("SeriesDescription", "ProtocolName", "ImageComments"))
    labels = " ".join(images.entities.get(key, "") for key in ("acq", "rec"))
    if {"coil", "ch"} & images.entities.keys() or "uncombined" in f"{labels} {types}".lower():
        raise images.refuse(
            "its phase is that of uncombined coils, which QSM cannot use. Combine the complex images."
        )
    if _SWI.search(types) or _FILTERED.search(f"{names} {labels} {types}"):
        raise images.refuse(
            "its sidecar or name marks it as filtered SWI phase, which has lost the field that QSM inverts. "
            "Export the unfiltered phase.",
            first,
        )
    if _SWI.search(f"{names} {labels}"):
        images.notes.warn(
            "The series is named SWI. If its phase is filtered, susceptibility reads far too low."
        )
    if first.text("MRAcquisitionType").upper() == "2D":
        thickness = as_number(first.metadata.get("SliceThickness")) or 0.0
        thick = f", {thickness:g} mm thick" if thickness > THICK_SLICE else ""
        images.notes.warn(
            f"The scan has 2-D slices{thick}. Thick slices, gaps and steps in phase between them bias "
            "susceptibility: QSM wants a 3-D scan."
        )
