"""What the planning of one collection may know of the rest of its session."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from qmrifit.bids.collection import Collection, Member
from qmrifit.bids.dataset import BidsFile, Dataset
from qmrifit.bids.fields import INHERITED, typed
from qmrifit.bids.names import same_label
from qmrifit.bids.units import inherited_in_seconds
from qmrifit.options import TRANSMIT_SUFFIXES, Options
from qmrifit.planning.job import Input, Job, Output, Source
from qmrifit.planning.matching import Candidate, intended_files, narrow
from qmrifit.planning.naming import with_companions, with_transforms

_NATIVE_SPACES = (None, "orig", "native")


def as_input(member: Member, role: str = "", scan: str = "") -> Input:
    metadata = {key: typed(key, member.metadata[key]) for key in INHERITED if key in member.metadata}
    stated = {key: value for key, value in metadata.items() if value is not None}
    metadata = inherited_in_seconds(stated, member.file.name.suffix)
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
    # The paths of its raw images before any filter.
    present: Sequence[str]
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
        protocol: Mapping[str, Any],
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
        )
        return with_transforms(job) if self.options.register else job

    def ready(self, files: Iterable[BidsFile]) -> list[Candidate]:
        """Maps that exist already. Those in a template's space are of no use."""
        candidates = []
        for file in files:
            is_companion = file.name.entities.get("desc", "").endswith(("stderr", "rmse"))
            if file.name.entities.get("space") in _NATIVE_SPACES and not is_companion:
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
        return narrow(candidates, collection, self.present) if candidates else []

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
        return remaining[0].source if remaining else None

    def supplied_or_own(self, collection: Collection, suffix: str, own: list[Candidate]) -> list[Candidate]:
        """Maps from --derivatives come first, unless they belong to another run or acquisition."""
        supplied, labels = self.narrow(collection, self.derived_maps(suffix)), collection.entities

        def is_foreign(item: Candidate) -> bool:
            shared = {"run", "acq"} & item.entities.keys() & labels.keys()
            return not item.intended_for and not all(
                same_label(k, item.entities[k], labels[k]) for k in shared
            )

        return supplied if supplied and not (all(map(is_foreign, supplied)) and own) else own

    def _transmit_candidates(self, collection: Collection) -> list[Candidate]:
        choice = self.options.b1
        fitted = [item for item in self.provided.get("TB1map", []) if choice in ("auto", item.origin)]
        if choice not in ("auto", "TB1map"):
            return fitted
        ready = self.ready(file for file in self.files if file.name.suffix == "TB1map")
        return self.supplied_or_own(collection, "TB1map", fitted + ready)

    def transmit(self, collection: Collection) -> Source | None:
        """The B1+ map that corrects a collection."""
        choice = self.options.b1
        if choice == "none":
            collection.notes.warn("The maps are uncorrected for B1+: --b1 none was given.")
            return None
        candidates = self._transmit_candidates(collection)
        if choice in TRANSMIT_SUFFIXES and not candidates:
            raise collection.refuse(
                f"--b1 is {choice}, but the session has none. Pass --b1 auto or --b1 none."
            )
        cure = "Choose one with IntendedFor or --b1 SUFFIX, or fit uncorrected with --b1 none."
        source = self.choose(collection, candidates, "B1 map", cure)
        if source is None and choice != "auto":
            raise collection.refuse(
                f"--b1 is {choice}, but its IntendedFor names only other files. Add these, or pass --b1 none."
            )
        if source is None:
            why = "the session has no B1 map"
            if candidates or self.derived_maps("TB1map"):
                why = "the session's B1 maps are intended for other files"
            elif {path for path in self.present if "B1" in path} - {file.path for file in self.files}:
                why = "--bids-filter-file leaves out the session's B1 scans"
            collection.notes.warn(f"The maps are uncorrected for B1+: {why}.")
        elif source.ready and (nominal := self.settings["TB1map"]["nominal"]):
            return Source(ready=replace(source.ready, metadata={"nominal": nominal}))
        return source
