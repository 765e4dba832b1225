"""What a job has made, as the writers take it."""

from collections.abc import Mapping, Sequence
from typing import Any

from qmrifit.frozen import frozen
from qmrifit.images.volume import Volume
from qmrifit.notes import Notes
from qmrifit.toolkit.job import Job

# A map, the volumes of a 4-D image, or a whole file.
Content = Volume | Sequence[Volume] | str | bytes


@frozen
class Fitted:
    job: Job
    # By the keys of the job's outputs.
    contents: Mapping[str, Content]
    notes: Notes
    # Fields for every sidecar of the job, and for those of single maps by their keys.
    fields: Mapping[str, Any]
    map_fields: Mapping[str, Mapping[str, Any]]
    # Figures for the job's record, from which the report is made.
    quality: Mapping[str, Any]
    # Why some planned map is missing although the others were made.
    failures: Sequence[str]
