"""A plan as plain data: the same is printed by a dry run, run here, or sent to a cluster."""

from collections.abc import Iterator, Mapping
from dataclasses import field
from typing import Any

from qmrifit.frozen import frozen, frozen_unique
from qmrifit.notes import Notes

# The key of the output dataset in BIDS URIs.
OWN = ""


@frozen
class Input:
    """One volume of an image file, or a table that goes with it."""

    dataset: str
    path: str
    role: str = ""
    part: str = "mag"
    volume: int = 0
    # The length that the sidecar gives the file; 0 for any.
    volumes: int = 1
    # Inputs with one label were acquired together, so there is no motion between them.
    scan: str = ""
    metadata: Mapping[str, Any] = field(default_factory=dict)

    @property
    def uri(self) -> str:
        return f"bids:{self.dataset}:{self.path}"


@frozen
class Output:
    """A map. Its `key` is what the method calls it; `path` is set once all jobs are known."""

    key: str
    suffix: str
    units: str
    datatype: str = "anat"
    desc: str = ""
    # Whether it has a standard error.
    estimated: bool = True
    # "map", what goes with the maps ("stderr", "rmse", "noise", "status", "transform"), or what a
    # segmentation writes ("mask", "tissue", "labels", and "table" for their names).
    kind: str = "map"
    description: str = ""
    extension: str = ".nii.gz"
    path: str = ""
    # Further entities of its name, such as model and param.
    entities: Mapping[str, str] = field(default_factory=dict)
    # Whether it alone takes desc-<method> if another method writes the same name.
    yields: bool = False
    # The role of a needed map whose name it takes, with its own `entities` and `desc` added.
    named_after: str = ""


@frozen_unique
class Source:
    """A map that a job needs: either ready, or the output `key` of another job.

    With both, it is the ready one, and that job only has to succeed first.
    """

    ready: Input | None = None
    job: "Job | None" = None
    key: str = ""
    # Whether the job can do without, if the other failed or did not write it.
    optional: bool = False

    @property
    def input(self) -> Input:
        if self.ready:
            return self.ready
        assert self.job is not None
        return Input(OWN, self.job.output(self.key).path, volumes=0)


@frozen
class Cleaning:
    """What --denoise and --unring do to a job's images."""

    denoise: bool
    unring: bool
    # Magnitudes or real parts; and for each its phase or imaginary part, which the fit may have no use for.
    images: tuple[Input, ...]
    partners: tuple[Input | None, ...]


@frozen_unique
class Job:
    method: str
    entities: Mapping[str, str]
    # Why this method was chosen.
    reason: str
    # The first input gives the maps their grid.
    inputs: tuple[Input, ...]
    outputs: tuple[Output, ...]
    # The acquisition in SI units and radians: a frozen dataclass of the method's own.
    protocol: Any
    settings: Mapping[str, Any]
    needs: Mapping[str, Source]
    notes: Notes
    overrides: Mapping[str, Any]
    # The raw images that its field maps are for, if its sidecars say so.
    intended_for: tuple[str, ...] = ()
    # That of its stage.
    addition: bool = False
    # The method whose collection it has taken over. In a clash its maps keep that method's names.
    replaces: str = ""
    # For a job on another's maps: the role of the needed map that is its one input, and so gives its grid.
    follows: str = ""
    # Whether it is merely skipped, and no further failure, when a job that it needs has failed.
    dependent: bool = False
    # Whether --denoise and --unring apply to its inputs.
    prepares_images: bool = True
    cleaning: Cleaning | None = None

    def __post_init__(self) -> None:
        # That map's path changes when the jobs are named.
        if self.follows:
            object.__setattr__(self, "inputs", (self.needs[self.follows].input,))

    @property
    def leader(self) -> "Job | None":
        """The job that it follows."""
        return self.needs[self.follows].job if self.follows else None

    @property
    def participant(self) -> str:
        return self.entities["sub"]

    @property
    def session(self) -> str | None:
        return self.entities.get("ses")

    @property
    def label(self) -> str:
        return " ".join([*(f"{key}-{label}" for key, label in self.entities.items()), self.method])

    @property
    def files(self) -> list[str]:
        return list(dict.fromkeys(item.path for item in self.inputs))

    @property
    def images_read(self) -> list[Input]:
        """Its inputs, and the phase images that only denoising reads."""
        partners = self.cleaning.partners if self.cleaning else ()
        return [*self.inputs, *(item for item in partners if item and item not in self.inputs)]

    @property
    def direct_inputs(self) -> list[Input]:
        """One entry for each file that the job reads."""
        everything = [*self.images_read, *(source.input for source in self.needs.values())]
        return list({item.uri: item for item in everything}.values())

    def output(self, key: str) -> Output:
        return next(output for output in self.outputs if output.key == key)

    def ancestry(self) -> Iterator["Job"]:
        """This job, and every job that it rests on."""
        yield self
        for source in self.needs.values():
            if source.job:
                yield from source.job.ancestry()

    def as_dict(self) -> dict[str, Any]:
        return {
            "method": self.method,
            "participant": self.participant,
            "session": self.session,
            "reason": self.reason,
            "inputs": [item.path for item in self.direct_inputs],
            "outputs": [output.path for output in self.outputs],
            "needs": {role: source.input.uri for role, source in self.needs.items()},
            "settings": dict(self.settings),
            "denoise": bool(self.cleaning and self.cleaning.denoise),
            "unring": bool(self.cleaning and self.cleaning.unring),
            "warnings": self.notes.warnings,
            "assumptions": self.notes.assumptions,
        }


@frozen
class Problem:
    """Why some files gave no maps."""

    participant: str
    session: str | None
    files: tuple[str, ...]
    message: str
    # The methods that the files might have served.
    methods: tuple[str, ...] = ()

    def as_dict(self) -> dict[str, Any]:
        return {
            "participant": self.participant,
            "session": self.session,
            "files": list(self.files),
            "message": self.message,
        }


@frozen
class ParticipantPlan:
    """The unit of work that goes to a process or a cluster. A job comes after those that it needs."""

    participant: str
    # The folders of the input datasets, by their keys.
    roots: Mapping[str, str]
    jobs: tuple[Job, ...]
    problems: tuple[Problem, ...]
    warnings: tuple[str, ...]
    # The outputs of every job, also those that --method or a filter left out.
    expected: frozenset[str]


@frozen
class Plan:
    """What a run would fit, and what it could not."""

    participants: tuple[ParticipantPlan, ...]
    # Findings of the validator.
    warnings: tuple[str, ...] = ()

    @property
    def jobs(self) -> list[Job]:
        return [job for part in self.participants for job in part.jobs]

    @property
    def problems(self) -> list[Problem]:
        return [problem for part in self.participants for problem in part.problems]

    @property
    def exit_status(self) -> int:
        """That of the real run, as far as sidecars can tell."""
        if not self.jobs and not any(problem.methods for problem in self.problems):
            return 2
        return 1 if any(problem.methods for problem in self.problems) else 0

    def as_dict(self) -> dict[str, Any]:
        return {
            "jobs": [job.as_dict() for job in self.jobs],
            "problems": [problem.as_dict() for problem in self.problems],
            "warnings": [*self.warnings, *(text for part in self.participants for text in part.warnings)],
        }
