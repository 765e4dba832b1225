"""What a participant's runs left unfinished, and fits pieced together from sidecars without records."""

import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from qmrifit.bids.names import Name, build_name, parse_name, stem
from qmrifit.derivatives import layout, records
from qmrifit.frozen import frozen
from qmrifit.report.fits import MAP_ENTITIES, Fit, read_object

_AGAIN = "Run the participant level again"
_COMPANIONS = ("status", "stderr", "rmse", "noise")


@frozen
class Gap:
    """Something missing. It may concern any session or method unless it names one."""

    message: str
    session: str | None = None
    method: str | None = None


def has_logs(out_dir: Path, participant: str) -> bool:
    """Whether the participant level ran into this folder, rather than its maps being copied here."""
    return (
        layout.lock_path(out_dir, participant).parent.is_dir()
        or layout.log_path(out_dir, participant).exists()
    )


def find_gaps(out_dir: Path, participant: str, unrecorded: Sequence[Fit]) -> Iterator[Gap]:
    if not has_logs(out_dir, participant):
        for image in sorted((out_dir / f"sub-{participant}").rglob("sub-*.nii.gz")):
            if not read_object(image.with_name(f"{stem(image.name)}.json")):
                yield Gap(f"{image.relative_to(out_dir)}: has neither a sidecar nor a record. Copy them too.")
        return
    folder = layout.lock_path(out_dir, participant).parent
    found = {path.stem: record for path, record in records.read_records(out_dir, participant).items()}
    interrupted = [name for name, record in found.items() if record["fingerprint"] is None]
    unfinished = dict.fromkeys([*records.unfinished(out_dir, participant), *interrupted])
    for name in unfinished:
        text = f"the run that was to fit {name}" if name.startswith("sub-") else "a run"
        yield _about(name, f"sub-{participant}: {text} was stopped, or is still going. {_AGAIN}.")
    broken = [path for path in sorted(folder.glob("sub-*.json")) if path.stem not in found]
    for path in broken:
        yield _about(
            path.stem, f"{path.relative_to(out_dir)}: this record is cut short or damaged. {_AGAIN}."
        )
    for fit in unrecorded:
        if fit.name not in [*unfinished, *(path.stem for path in broken)]:
            yield Gap(
                f"{fit.record['outputs'][0]['path']}: {folder.relative_to(out_dir)} has no record of this "
                f"{fit.method} map. {_AGAIN}, or delete the map.",
                fit.record["session"],
                fit.method,
            )
    if not unfinished and "problems" not in read_object(summary := folder / "problems.json"):
        yield Gap(
            f"{summary.relative_to(out_dir)}: missing or cut short, so the run of sub-{participant} "
            f"is not known to have finished. {_AGAIN}."
        )


def _about(record_name: str, message: str) -> Gap:
    session, (entities, _, method) = re.search("_ses-([^_]+)", record_name), record_name.rpartition("_")
    return Gap(message, session[1] if session else None, method if entities else None)


def unrecorded_fits(out_dir: Path, participant: str) -> list[Fit]:
    """The maps that no record claims. Those with one method and the same sources came from one fit."""
    found = records.read_records(out_dir, participant).values()
    claimed = {path for record in found for path in record["files"]}
    fits: dict[tuple[str, ...], Fit] = {}
    for file in sorted((out_dir / f"sub-{participant}").rglob("sub-*.json")):
        path, name = file.relative_to(out_dir).as_posix(), parse_name(file.name)
        if path in claimed or name is None:
            continue
        sidecar = read_object(file)
        if sidecar.get("EstimationSoftwareName") != "qmrifit" or "EstimationMethod" not in sidecar:
            continue
        fit = _empty_fit(out_dir, participant, name, sidecar)
        record = fits.setdefault((fit.name, *fit.record["sources"]), fit).record
        record["outputs"].append(_output(path.removesuffix(".json"), name, fit.method, sidecar))
        record["files"][record["outputs"][-1]["path"]] = ""
    for fit in fits.values():
        if fit.method == "Brain":
            fit.record["outputs"] += _transforms(fit)
    return list(fits.values())


def _transforms(brain: Fit) -> list[dict[str, Any]]:
    """Those from a template, which an atlas needs. They have no sidecars."""
    folder = (brain.out_dir / brain.record["outputs"][0]["path"]).parent
    return [
        {
            "key": f"from:{found[1]}",
            "path": path.relative_to(brain.out_dir).as_posix(),
            "extension": ".h5",
            "suffix": "xfm",
            "kind": "transform",
        }
        for path in sorted(folder.glob("sub-*_xfm.h5"))
        if (found := re.search("_from-([^_]+)_to-anat_", path.name))
    ]


def _empty_fit(out_dir: Path, participant: str, name: Name, sidecar: Mapping[str, Any]) -> Fit:
    entities = {key: label for key, label in name.entities.items() if key not in MAP_ENTITIES}
    method, sources = str(sidecar["EstimationMethod"]), [str(uri) for uri in sidecar.get("Sources", [])]
    # These maps' sidecars name the method of the map that they were made from.
    if any(uri.endswith("_xfm.h5") for uri in sources):
        method = "Template"
    elif name.suffix in ("PDmap", "MTVmap") and sources and "_M0map.nii" in sources[0]:
        method = "PD"
    b1_maps = [uri for uri in sources if "_TB1map.nii" in uri]
    record = {
        "method": method,
        "participant": participant,
        "session": entities.get("ses"),
        "entities": entities,
        "inputs": [uri.split(":", 2)[-1] for uri in sources] or [""],
        "needs": {"B1": b1_maps[0]} if b1_maps else {},
        "sources": dict.fromkeys(sources),
        "outputs": [],
        "files": {},
        "warnings": [],
        "quality": {},
        "fingerprint": "",
    }
    return Fit(out_dir, build_name(entities, method), record, recorded=False)


def _output(base: str, name: Name, method: str, sidecar: Mapping[str, Any]) -> dict[str, Any]:
    desc = name.entities.get("desc", "")
    kind = next((kind for kind in _COMPANIONS if desc.endswith(kind)), "map")
    return {
        "key": name.entities.get("label", name.suffix),
        "path": f"{base}.nii.gz",
        "extension": ".nii.gz",
        "suffix": name.suffix,
        "datatype": base.split("/")[-2],
        "kind": kind,
        "desc": desc.removeprefix(re.sub("[^A-Za-z0-9]", "", method)).removesuffix(kind),
        "units": sidecar.get("Units", "n/a"),
    }
