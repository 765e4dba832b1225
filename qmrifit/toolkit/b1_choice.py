"""Chooses the B1+ map that corrects a collection, or says why there is none."""

import re
from contextlib import suppress
from dataclasses import replace

from qmrifit.bids import clues
from qmrifit.bids.collection import Collection
from qmrifit.errors import CollectionError
from qmrifit.options import SPARE_TRANSMIT, TRANSMIT_SUFFIXES
from qmrifit.toolkit.declaration import AUTO
from qmrifit.toolkit.job import Input, Source
from qmrifit.toolkit.matching import Candidate
from qmrifit.toolkit.session import Session

_RELATIVE_UNITS = re.compile(
    r"%|per ?cent|ratio|fraction|factor|relative|normali|arb|unitless|dimensionless"
    r"|^(1|-|[ap]\.? ?u\.?|pct|pc|none|unknown|)$"
)
# These outweigh any such word, as in "uT, normalised to 1 kW".
_ABSOLUTE_UNITS = re.compile(r"(?<![a-z])([uµμnm]t|(micro|nano)?tesla|hz|gauss)(?![a-z])")


def _acquired(session: Session) -> list[Candidate]:
    """The maps of a session's own raw data, fitted or ready, that --b1 admits."""
    choice = session.options.b1
    fitted = [
        item
        for item in session.provided.get("TB1map", [])
        if choice == item.origin or (choice == "auto" and item.origin not in SPARE_TRANSMIT)
    ]
    if choice not in ("auto", "TB1map"):
        return fitted
    return fitted + session.ready(file for file in session.files if file.name.suffix == "TB1map")


def _candidates(collection: Collection, session: Session) -> list[Candidate]:
    own = _acquired(session)
    # The session's own map comes first: an IntendedFor that leads elsewhere is often a copied sidecar's.
    for other in [] if session.narrow(collection, own) else session.neighbours:
        with suppress(CollectionError):  # A broken sidecar fails that session alone.
            own += [item for item in _acquired(other) if item.is_intended_for(collection)]
    takes_ready = session.options.b1 in ("auto", "TB1map")
    return session.supplied_or_own(collection, "TB1map", own) if takes_ready else own


def _spare(collection: Collection, session: Session) -> Source | None:
    """A map for a collection that would go uncorrected. Doubt or a failure leaves it so."""
    for origin in SPARE_TRANSMIT:
        own = [item for item in session.provided.get("TB1map", []) if item.origin == origin and item.source]
        try:
            source = session.choose(collection, own, "B1 map", "Choose one with IntendedFor.")
        except CollectionError as error:
            collection.notes.warn(f"No B1 map of {origin} is used for {error}")
            continue
        if source:
            return replace(source, optional=True)
    return None


def choose_b1(collection: Collection, session: Session) -> Source | None:
    choice = session.options.b1
    if choice == "none":
        collection.notes.warn("The maps are uncorrected for B1+: --b1 none was given.")
        return None
    candidates = _candidates(collection, session)
    if choice in TRANSMIT_SUFFIXES and not candidates:
        raise collection.refuse(f"--b1 is {choice}, but the session has none. Pass --b1 auto or --b1 none.")
    cure = "Choose one with IntendedFor or --b1 SUFFIX, or fit uncorrected with --b1 none."
    source = session.choose(collection, candidates, "B1 map", cure)
    if source is None and choice == "auto":
        source = _spare(collection, session)
    if source is None and choice != "auto":
        raise collection.refuse(
            f"--b1 is {choice}, but its IntendedFor names only other files. Add these, or pass --b1 none."
        )
    if choice in ("auto", "TB1map"):
        session.mention_other_spaces(collection, [f for f in session.derived if f.name.suffix == "TB1map"])
    if source is None:
        why = "the session has no B1 map"
        if candidates or session.derived_maps("TB1map"):
            why = "the session's B1 maps are intended for other files"
        elif any("B1" in file.name.suffix and file not in session.files for file in session.present):
            why = "--bids-filter-file leaves out the session's B1 scans"
        collection.notes.warn(f"The maps are uncorrected for B1+: {why}.")
    elif source.ready:
        ready = _with_nominal_value(source.ready, session)
        _warn_if_in_degrees(ready, collection, session)
        return Source(ready=ready)
    return source


def _warn_if_in_degrees(ready: Input, collection: Collection, session: Session) -> None:
    """Angles around a nominal 80 degrees would pass for a field of 80 %."""
    if "nominal" in ready.metadata or re.search("%|per ?cent|ratio", ready.metadata.get("Units", "").lower()):
        return
    for file in (*session.files, *session.derived):
        is_own = (file.dataset, file.path) == (ready.dataset, ready.path)
        if is_own and (clue := clues.angle_map(session.datasets[file.dataset].metadata(file))):
            collection.notes.warn(
                f"{ready.path} may hold angles, by its {clue}, but is read as a ratio or in percent. If it "
                "does, give the nominal angle with --option TB1map.nominal=VALUE; if not, state its Units."
            )


def _with_nominal_value(ready: Input, session: Session) -> Input:
    nominal, units = session.settings["TB1map"]["nominal"], ready.metadata.get("Units", "")
    if nominal and nominal != AUTO:
        return replace(ready, metadata={**ready.metadata, "nominal": nominal})
    is_absolute = _ABSOLUTE_UNITS.search(units.lower()) and not re.search("%|per ?cent", units.lower())
    if is_absolute or not _RELATIVE_UNITS.search(units.lower()):
        raise CollectionError(
            f"{ready.path}: its Units are {units}, not a ratio or percent of the nominal angle. "
            "State the value that means the nominal angle with --option TB1map.nominal=VALUE."
        )
    return ready
