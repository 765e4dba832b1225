"""The declaration of a stage that plans a whole session at once."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from qmrifit.bids.collection import Collection
from qmrifit.toolkit.declaration import Stage
from qmrifit.toolkit.job import Job
from qmrifit.toolkit.session import Session


@dataclass(frozen=True, kw_only=True)
class SessionStage(Stage):
    """Plans from a session's jobs so far, and takes no collections. These stages run only with --brain."""

    plan_session: Callable[[Session, Sequence[Job]], list[Job]]
    # Whether it must see the jobs of every other stage, wherever the registry lists it.
    last: bool = False
    family: str = "session"
    plan: Callable[[Collection, Session], list[Job]] = lambda _collection, _session: []
