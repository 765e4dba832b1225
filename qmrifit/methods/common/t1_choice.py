"""Chooses and reads the T1 map that a fit holds fixed."""

from dataclasses import replace
from typing import Any

import numpy as np

from qmrifit.bids.collection import Collection
from qmrifit.images.volume import Formula, Volume
from qmrifit.toolkit.declaration import Setting
from qmrifit.toolkit.job import Source
from qmrifit.toolkit.matching import Candidate
from qmrifit.toolkit.session import Session
from qmrifit.toolkit.workspace import Workspace

T1_FROM = Setting("t1_from", "", "Take T1 from this method, or from the file whose name holds this text.")
# Methods that take over another's collections answer to its name too.
_STANDS_FOR = {"DESPOT1-HIFI": "DESPOT1", "LookLocker": "IRT1"}


def _comes_from(candidate: Candidate, method: str) -> bool:
    return method in (candidate.origin, _STANDS_FOR.get(candidate.origin))


def choose_t1(images: Collection, session: Session, method: str) -> dict[str, Source | None]:
    """The job's needs: the session's DESPOT1, else its other T1 method, else a map of --derivatives."""
    fitted = [
        item
        for key in ("T1map", "R1map")
        for item in session.provided.get(key, [])
        if item.origin == "MPM" or not item.source or item.source.key == "T1map"
    ]
    # A collection that cannot be read has failed for each of its methods.
    fitted = list({item.source or item.path: item for item in fitted}.values())
    supplied = session.derived_maps("T1map")
    tiers = [[item for item in fitted if _comes_from(item, "DESPOT1")], fitted, supplied]
    if wish := session.settings[method]["t1_from"]:
        tiers = [[item for item in (*fitted, *supplied) if _comes_from(item, wish) or wish in item.path]]
    cure = f"Name its method, or a part of its file name, with --option {method}.t1_from=TEXT."
    # A contrast agent shortens T1: a map from before it is wrong after it.
    agent = images.entities.get("ce")
    for candidates in tiers:
        alike = [item for item in candidates if wish or item.entities.get("ce") == agent]
        if t1 := session.choose(images, alike, "T1 map", cure):
            has_error = t1.job and session.options.uncertainty
            error = replace(t1, key=f"{t1.key}:stderr", optional=True) if has_error else None
            return {"T1": t1, "T1:stderr": error}
    if not wish and (unlike := [item for tier in tiers for item in tier if item.entities.get("ce") != agent]):
        raise images.refuse(
            f"{method} needs a T1 map {f'with ce-{agent}' if agent else 'without ce-'}, but {unlike[0]} "
            f"differs in ce-, and a contrast agent changes T1. If that map does apply, choose it: {cure}"
        )
    raise images.refuse(
        f"{method} needs a T1 map, and the session has none{f' that matches {wish}' if wish else ''}. Add a "
        "spoiled VFA, IRT1, MP2RAGE, MTS or MPM collection, or give a T1map with --derivatives."
    )


def read_t1(workspace: Workspace[Any]) -> tuple[Volume, Volume | None]:
    """T1 in seconds, and its standard error if it has one. The mask must be set."""
    source, t1, error = workspace.job.needs["T1"], workspace.need("T1"), workspace.need("T1:stderr")
    assert t1 is not None
    if source.key == "R1map":
        error = error and Formula(lambda spread, rate: spread / rate**2, error, t1)
        t1 = Formula(lambda rate: np.where(rate > 0, 1 / rate, 0), t1)
    values = workspace.sample([t1])[0]
    if source.ready and (values > 0).any() and np.median(values[values > 0]) > 15:
        workspace.notes.warn(f"{source.input.path} is impossible in seconds: read as milliseconds.")
        t1 = Formula(lambda milliseconds: milliseconds / 1000, t1)
    if workspace.options.uncertainty and error is None:
        workspace.notes.warn(
            "The T1 map has no standard error, so the errors of this fit leave out its share."
        )
    workspace.notes.corrected(f"T1 was taken from {source.input.path}.")
    return t1, error
