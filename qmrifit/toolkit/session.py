"""What the planning of one collection may know of the rest of its session."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from posixpath import basename
from typing import Any

from qmrifit.bids.collection import Collection, Member
from qmrifit.bids.dataset import BidsFile, Dataset
from qmrifit.bids.fields import PHILIPS_SCALING
from qmrifit.bids.inheritance import inheritable, plain_value
from qmrifit.bids.names import same_label
from qmrifit.bids.units import inherited_in_seconds
from qmrifit.options import Options
from qmrifit.toolkit.job import Input, Job, Output, Source
from qmrifit.toolkit.matching import Candidate, intended_by, intended_files, named_among, narrow
from qmrifit.toolkit.naming import with_companions, with_transforms

NATIVE_SPACES = (None, "orig", "native")


def as_input(member: Member, role: str = "", scan: str = "") -> Input:
    metadata = inherited_in_seconds(inheritable(member.metadata), member.file.name.suffix)
    # These say how to read the file. No map inherits them.
    for key in PHILIPS_SCALING:
        if (value := plain_value(member.metadata.get(key))) is not None and not isinstance(value, list):
            metadata[key] = value
    if member.text("Units"):
        metadata["Units"] = member.text("Units")
    file = member.file
    return Input(file.dataset, file.path, role, member.part, member.volume, member.volumes, scan, metadata)


@dataclass
class Session:
    options: Options
    # Every method's settings, with their defaults filled in.
    settings: Mapping[str, Mapping[str, Any]]
    datasets: Mapping[str, Dataset]
    # The session's images in the raw dataset, and in the datasets of --derivatives.
    files: Sequence[BidsFile]
    derived: Sequence[BidsFile]
    # Its raw images before any filter.
    present: Sequence[BidsFile]
    # The participant's other sessions, whose field maps may be intended for this one.
    neighbours: list["Session"] = field(default_factory=list, repr=False, compare=False)
    # The collections whose sidecars could be read.
    collections: list[Collection] = field(default_factory=list)
    # What the collections planned so far provide, or would have: "TB1map", "T1map" and so on.
    provided: dict[str, list[Candidate]] = field(default_factory=dict)
    # Warnings about files that give no job and are no failure.
    remarks: list[str] = field(default_factory=list)

    def job(
        self,
        method: str,
        collection: Collection,
        reason: str,
        inputs: Iterable[Input],
        outputs: Iterable[Output],
        protocol: object,
        needs: Mapping[str, Source | None] | None = None,
        has_residuals: bool = False,
    ) -> Job:
        """`has_residuals`: whether there are more images than free parameters."""
        outputs = with_companions(outputs, self.options.uncertainty, has_residuals)
        found = {role: source for role, source in (needs or {}).items() if source}
        if self.options.mask == "auto" and outputs[0].datatype != "fmap":
            masks = [
                file
                for file in self.derived
                if file.name.suffix == "mask" and "label" not in file.name.entities
            ]
            brains = [file for file in masks if file.name.entities.get("desc") == "brain"]
            masks = brains or [file for file in masks if "desc" not in file.name.entities]
            beside = [file for file in masks if file.path.split("/")[-2] == outputs[0].datatype]
            cure = "Keep one mask there, or pass --mask none."
            if mask := self.choose(collection, self.ready(beside or masks), "mask", cure):
                found["mask"] = mask
            self.mention_other_spaces(collection, masks)
        job = Job(
            method,
            dict(collection.entities),
            reason,
            tuple(inputs),
            outputs,
            protocol,
            self.settings[method],
            found,
            collection.notes.copy(),
            collection.overrides,
            self._targets(collection) if any(output.datatype == "fmap" for output in outputs) else (),
        )
        return with_transforms(job) if self.options.register else job

    def _targets(self, collection: Collection) -> tuple[str, ...]:
        paths = [file.path for session in (self, *self.neighbours) for file in session.present]
        return tuple(sorted(named_among(intended_by(collection), paths)))

    def mention_other_spaces(self, collection: Collection, supplied: Sequence[BidsFile]) -> None:
        if supplied and not any(file.name.entities.get("space") in NATIVE_SPACES for file in supplied):
            collection.notes.warn(
                f"bids:{supplied[0].dataset}:{supplied[0].path} is not used, because its space may not be "
                "the scanner's. If it is, drop space- from its name."
            )

    def ready(self, files: Iterable[BidsFile]) -> list[Candidate]:
        """Maps that exist already. Those in a template's space are of no use."""
        candidates = []
        for file in files:
            is_companion = file.name.entities.get("desc", "").endswith(("stderr", "rmse", "noise"))
            if file.name.entities.get("space") in NATIVE_SPACES and not is_companion:
                overrides = self.options.set.get(file.name.suffix, {})
                member = Member(file, "", self.datasets[file.dataset].metadata(file) | overrides)
                intended = intended_files([member.metadata], [file.path])
                source = Source(ready=as_input(member))
                candidates.append(
                    Candidate(file.name.suffix, file.path, file.name.entities, intended, source)
                )
        return candidates

    def derived_maps(self, suffix: str) -> list[Candidate]:
        return self.ready(file for file in self.derived if file.name.suffix == suffix)

    def narrow(self, collection: Collection, candidates: Sequence[Candidate]) -> list[Candidate]:
        return narrow(candidates, collection, (file.path for file in self.present)) if candidates else []

    def choose(
        self, collection: Collection, candidates: Sequence[Candidate], what: str, cure: str
    ) -> Source | None:
        """The one candidate that belongs to the collection, or None. Doubt is an error."""
        remaining = self.narrow(collection, candidates)
        if len(remaining) > 1:
            raise collection.refuse(
                f"more than one {what} could apply: {', '.join(map(str, remaining))}. {cure}"
            )
        if remaining and remaining[0].source is None:
            raise collection.refuse(
                f"its {what} cannot be fitted: {remaining[0].failure} Mend that first. {cure}"
            )
        if not remaining:
            return None
        self._note_other_labels(collection, remaining[0], what)
        return remaining[0].source

    def _note_other_labels(self, collection: Collection, chosen: Candidate, what: str) -> None:
        labels, name = collection.entities, f"The {what} {basename(chosen.path)}"
        if chosen.entities.get("ses") not in (None, labels.get("ses")):
            collection.notes.warn(
                f"{name} is from another session, as its IntendedFor asks. "
                "It is wrong if the participant left the scanner in between."
            )
        if chosen.is_intended_for(collection):
            return
        for key in chosen.conflicts(labels):
            label = chosen.entities[key]
            text = f"{name} has {key}-{label}, not {key}-{labels[key]}, but is used as the nearest match."
            # A label that another collection bears suggests that the map is that one's.
            taken = any(
                file.name.suffix == collection.members[0].file.name.suffix
                and same_label(key, label, file.name.entities.get(key))
                for file in self.present
            )
            (collection.notes.warn if taken else collection.notes.assume)(text)

    def supplied_or_own(self, collection: Collection, suffix: str, own: list[Candidate]) -> list[Candidate]:
        """Maps from --derivatives come first, unless they belong to another run or acquisition."""
        supplied = self.narrow(collection, self.derived_maps(suffix))
        # A supplied map stands in for the own one whose labels it bears.
        named = [item.entities for item in own if item.is_intended_for(collection)]
        labels = named[0] if len(named) == 1 else collection.entities
        foreign = all(not item.intended_for and item.conflicts(labels) for item in supplied)
        return supplied if supplied and not (foreign and own) else own
