"""The file names of a job's outputs."""

import re
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import replace

from qmrifit.bids.names import build_name, parse_name
from qmrifit.bids.schema import valid_entities
from qmrifit.toolkit.job import Job, Output
from qmrifit.toolkit.scans import movable

# A plain name, and whether those who must give it up are the outputs that yield, or the others.
Clash = tuple[str, bool]


def with_companions(outputs: Iterable[Output], uncertainty: bool, has_residuals: bool) -> tuple[Output, ...]:
    """The maps, then their standard errors, the residual and the status map."""
    maps = tuple(outputs)
    first = replace(maps[0], desc="", description="", entities={})
    extra = []
    if uncertainty:
        extra += [replace(item, key=f"{item.key}:stderr", kind="stderr") for item in maps if item.estimated]
        if has_residuals:
            extra.append(replace(first, key="rmse", kind="rmse", units="arbitrary"))
    return (*maps, *extra, replace(first, key="status", kind="status", suffix="dseg", units="n/a"))


def with_transforms(job: Job) -> Job:
    """The job, with a transform file for everything that --register aligns."""
    datatype = job.outputs[0].datatype
    transforms = (
        Output(
            f"transform:{label}", "xfm", "n/a", datatype, estimated=False, kind="transform", extension=".txt"
        )
        for label in movable(job)
    )
    return replace(job, outputs=(*job.outputs, *transforms))


def _label(text: str) -> str:
    return re.sub("[^A-Za-z0-9]", "", text.replace(".", "p"))


def _path(job: Job, output: Output, clashing: bool) -> str:
    entities = {**job.entities, **output.entities}
    # Every method has a status map. Naming it for its method keeps one job from renaming another's files.
    named_for = job.method if output.yields else job.replaces or job.method
    method = _label(named_for) if clashing or output.kind == "status" else ""
    suffix = output.suffix
    if output.kind == "transform" and "from" not in entities:
        source, target = _label(output.key.partition(":")[2]), _label(job.inputs[0].scan or job.method)
        desc = entities.pop("desc", "") + method
        suffix = f"from-{source}_to-{target}_mode-image_{f'desc-{desc}_' if desc else ''}{suffix}"
    elif (
        desc := entities.pop("desc", "")
        + method
        + output.desc
        + (output.kind if output.kind in ("stderr", "rmse", "status") else "")
    ):
        entities["desc"] = desc
    return plain_path(entities, output.datatype, suffix, output.extension)


def _path_after(path: str, output: Output) -> str:
    """Another map's name, with the output's entities and desc added."""
    name = parse_name(path.rpartition("/")[2])
    assert name is not None
    entities = {**name.entities, **output.entities}
    if output.desc:
        entities["desc"] = entities.get("desc", "") + output.desc
    return plain_path(entities, output.datatype, output.suffix, output.extension)


def plain_path(entities: Mapping[str, str], datatype: str, suffix: str, extension: str = ".nii.gz") -> str:
    folders = [f"{key}-{entities[key]}" for key in ("sub", "ses") if key in entities]
    return "/".join(
        [*folders, datatype, build_name(valid_entities(entities, datatype, suffix), suffix) + extension]
    )


def find_clashes(jobs: Iterable[Job], claims: Iterable[tuple[str, str]] = ()) -> set[Clash]:
    """The plain names that more than one method would write."""
    writers = defaultdict(set)
    planned = [(*_claim(job, output), job.method) for job in jobs for output in job.outputs]
    for path, yields, method in [*planned, *((path, False, method) for path, method in claims)]:
        writers[path, True].add(method)
        if not yields:
            writers[path, False].add(method)
    return {clash for clash, methods in writers.items() if len(methods) > 1}


def _claim(job: Job, output: Output) -> Clash:
    return _path(job, output, False), job.addition or output.yields


def name_outputs(jobs: Iterable[Job], clashes: set[Clash]) -> list[Job]:
    """The jobs with the paths of their outputs set."""
    named: dict[Job, Job] = {}
    for job in jobs:
        needs = {
            role: replace(source, job=named[source.job]) if source.job else source
            for role, source in job.needs.items()
        }
        outputs = []
        for output in job.outputs:
            if output.named_after:
                outputs.append(
                    replace(output, path=_path_after(needs[output.named_after].input.path, output))
                )
                continue
            # A standard error follows the name of its map.
            own = (output, replace(output, kind="map")) if output.kind in ("stderr", "rmse") else (output,)
            clashing = any(_claim(job, item) in clashes for item in own)
            outputs.append(replace(output, path=_path(job, output, clashing)))
        named[job] = replace(job, outputs=tuple(outputs), needs=needs)
    return list(named.values())
