"""Writes a job's files so that, wherever the run is killed, no final name holds a partial or
mismatched file.
"""

import hashlib
import json
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from pathlib import Path

from qmrifit.atomic import temporary_name
from qmrifit.derivatives import leftovers, records
from qmrifit.derivatives.acquisition import acquisition
from qmrifit.derivatives.layout import inside
from qmrifit.derivatives.nifti_writer import write_image
from qmrifit.derivatives.sidecar import shared_fields, sidecar
from qmrifit.engine.status import LABELS
from qmrifit.engine.threads import Threads
from qmrifit.images.volume import Volume
from qmrifit.options import Options
from qmrifit.toolkit.declaration import Method
from qmrifit.toolkit.fitted import Fitted
from qmrifit.toolkit.job import Job

_STATUS_TABLE = "index\tname\tdescription\n" + "".join(
    f"{index}\t{name}\t{description}\n" for index, (name, description) in LABELS.items()
)


def _upstream_warnings(out_dir: Path, job: Job) -> list[str]:
    """Those of the jobs that this one rests on. Their records add what only the images showed."""
    warnings = []
    for step in list(job.ancestry())[1:]:
        record = records.read_job(records.record_path(out_dir, step)) or {}
        warnings += [f"{step.method}: {text}" for text in record.get("warnings", step.notes.warnings)]
    return warnings


def write_outputs(
    out_dir: Path,
    fitted: Fitted,
    method: Method,
    options: Options,
    threads: Threads,
    checksums: Mapping[str, str],
    fingerprint: str,
) -> records.Record:
    job, results = fitted.job, fitted.contents
    outputs = [output for output in job.outputs if output.key in results]
    shared = shared_fields(fitted, method, checksums, options.strict_schema, _upstream_warnings(out_dir, job))
    # Sidecars, tables and transforms.
    small: dict[str, str | bytes] = {}
    images: dict[str, Sequence[Volume]] = {}
    for output in outputs:
        content, base = results[output.key], output.path.removesuffix(output.extension)
        if isinstance(content, str | bytes):
            small[output.path] = content
            continue
        images[output.path] = [content] if isinstance(content, Volume) else content
        fields = sidecar(job, output, shared, fitted.map_fields.get(output.key, {}))
        small[f"{base}.json"] = json.dumps(fields, indent=2, ensure_ascii=False, default=str) + "\n"
        if output.kind == "status":
            small[f"{base}.tsv"] = _STATUS_TABLE

    # Sidecars come first here, and so are renamed first.
    partial = {path: temporary_name(inside(out_dir, path)) for path in (*small, *images)}
    digests = {}
    try:
        for path, temporary in partial.items():
            temporary.parent.mkdir(parents=True, exist_ok=True)
            if path in images:
                digests[path] = write_image(temporary, images[path], threads)
            else:
                text = small[path]
                encoded = text.encode(errors="replace") if isinstance(text, str) else text
                temporary.write_bytes(encoded)
                digests[path] = hashlib.sha256(encoded).hexdigest()
        record = {
            "method": job.method,
            "participant": job.participant,
            "session": job.session,
            "entities": dict(job.entities),
            "reason": job.reason,
            "addition": job.addition,
            "inputs": job.files,
            "needs": {role: source.input.uri for role, source in job.needs.items()},
            "sources": dict(checksums),
            "outputs": [asdict(output) for output in outputs],
            "files": digests,
            # A protocol may add to the parameters that the group level compares.
            "acquisition": acquisition(job, strict=False) | getattr(job.protocol, "summary", {}),
            "settings": dict(job.settings),
            "algorithm": shared["EstimationAlgorithm"],
            "version": shared["EstimationSoftwareVer"],
            **asdict(fitted.notes),
            "failures": fitted.failures,
            "quality": fitted.quality,
        }
        leftovers.release(out_dir, job, digests.keys())
        # A record without a fingerprint names the files that a kill might leave.
        records.write_record(records.record_path(out_dir, job), record | {"fingerprint": None})
        for path, temporary in partial.items():
            temporary.replace(out_dir / path)
        records.write_record(records.record_path(out_dir, job), record | {"fingerprint": fingerprint})
    finally:
        for temporary in partial.values():
            temporary.unlink(missing_ok=True)
    return record
