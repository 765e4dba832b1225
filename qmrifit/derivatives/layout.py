"""The output folder: where things go, and the guards that keep writes inside it."""

import json
import os
import posixpath
import time
from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

from qmrifit.atomic import PARTIAL_SUFFIX, locked, write_file
from qmrifit.bids.dataset import RAW
from qmrifit.bids.text import read_json
from qmrifit.errors import CollectionError, UsageError, refusing_unreadable_paths
from qmrifit.options import CONFIG_FORMAT, Options
from qmrifit.version import __version__

DERIVATIVE_FORMAT = 1
LOGS = "logs"
# Sidecars in the form that raw data may have, for --link-raw.
LINKED_SIDECARS = f"{LOGS}/linked"
_DESCRIPTION = "dataset_description.json"
# What BIDS has no name for.
_IGNORED = (
    *("/logs/", "*.html", "/group.tsv", "/group.json", "*_xfm.*", "*_RefocusingAngle.*", "*_T2spectrum.*"),
    *("*_B0map.*", "*_btensor.*", "**/fmap/*_dseg.*", "/group"),
    *("*_MPFmap.*", "*_ExchangeRate.*", "*_ihMTR.*", "*_dwimap.*"),
)
_README = """\
Quantitative MRI maps made by qmrifit.

Each map's JSON sidecar names its inputs, method, settings, corrections, assumptions and warnings.
Times are in s, rates in 1/s and fields in Hz. A voxel with no estimate is 0, and the status map
(*status_dseg) beside it says why.

sub-*.html          what was fitted, and how well: look here first
logs/sub-*.log      the log
logs/*_methods.md   a methods paragraph with its citations
logs/*_config.toml  the options of each run, for --config
"""


def log_path(out_dir: Path, participant: str) -> Path:
    return out_dir / LOGS / f"sub-{participant}.log"


def lock_path(out_dir: Path, participant: str) -> Path:
    return out_dir / LOGS / "records" / f"sub-{participant}" / ".lock"


def page_path(out_dir: Path, participant: str) -> Path:
    return out_dir / f"sub-{participant}.html"


def scratch_folder(out_dir: Path, options: Options) -> Path:
    """Where images that exceed the memory budget go. Each machine of a cluster may have to create it."""
    folder = Path(options.work_dir) if options.work_dir else out_dir / LOGS
    folder.mkdir(parents=True, exist_ok=True)
    return folder


@refusing_unreadable_paths()
def check_work_dir(options: Options, bids_dir: Path) -> None:
    if not options.work_dir:
        return
    work, raw = Path(options.work_dir).resolve(), bids_dir.resolve()
    cure = "Choose another folder, or leave the option out."
    if work.is_relative_to(raw) and not work.is_relative_to(raw / "derivatives"):
        raise UsageError(f"--work-dir {options.work_dir}: lies in the raw dataset. {cure}")
    existing = next(folder for folder in (work, *work.parents) if folder.exists())
    is_local = not (options.scheduler or options.slurm)
    if is_local and not (existing.is_dir() and os.access(existing, os.W_OK | os.X_OK)):
        raise UsageError(f"--work-dir {options.work_dir}: {existing} is no folder that you can write. {cure}")


def inside(out_dir: Path, relative: str) -> Path:
    """A path in the output dataset. A link or a doctored record may not lead elsewhere."""
    path = out_dir / relative
    if path.name == ".." or not path.parent.resolve().is_relative_to(out_dir.resolve()):
        raise CollectionError(
            f"{path}: leads out of the output folder. Remove that link, or choose another OUT_DIR."
        )
    return path


def remove_partial_files(out_dir: Path, participant: str) -> None:
    """What a killed run left. The participant's lock must be held."""
    own = f"sub-{participant}"
    patterns = (f"{own}/*/", f"{own}/*/*/", f"{LOGS}/records/{own}/", f"{LINKED_SIDECARS}/{own}/**/")
    for pattern in (*(f"{folder}.*" for folder in patterns), f".{own}.*", f"{LOGS}/.{own}_*"):
        _remove_partial(out_dir, pattern)


def _remove_partial(out_dir: Path, pattern: str) -> None:
    for path in out_dir.glob(pattern + PARTIAL_SUFFIX):
        if path.parent.resolve().is_relative_to(out_dir.resolve()):
            path.unlink(missing_ok=True)


@refusing_unreadable_paths()
def check_out_dir(out_dir: Path, roots: Mapping[str, str]) -> None:
    out, raw = out_dir.resolve(), Path(roots[RAW]).resolve()
    cure = f"Choose a folder of its own, such as {raw / 'derivatives' / 'qmrifit'}."
    if raw.is_relative_to(out):
        raise UsageError(f"{out_dir}: is the raw dataset, or holds it. {cure}")
    if out.is_relative_to(raw) and (
        len(parts := out.relative_to(raw).parts) < 2 or parts[0] != "derivatives"
    ):
        raise UsageError(f"{out_dir}: would put maps among the raw dataset's own folders. {cure}")
    if any(Path(root).resolve() == out for root in roots.values()):
        raise UsageError(
            f"{out_dir}: is also given as --derivatives, so maps would feed on themselves. {cure}"
        )
    for folder in (out, *out.parents):
        if folder.name.startswith("sub-") and (folder.parent / _DESCRIPTION).exists():
            raise UsageError(f"{out_dir}: lies in a participant's folder of {folder.parent}. {cure}")
    if out.exists() and not out.is_dir():
        raise UsageError(f"{out_dir}: is a file. {cure}")
    existing = next(folder for folder in (out, *out.parents) if folder.exists())
    if not os.access(existing, os.W_OK | os.X_OK):
        raise UsageError(
            f"{out_dir}: cannot be written. Change the permissions of {existing}, or choose another folder."
        )
    # Another run may be starting here: it writes the description first, so that is looked for last.
    has_participants = any(out.glob("sub-*"))
    if not (out / _DESCRIPTION).exists():
        if has_participants:
            raise UsageError(f"{out_dir}: holds sub-* folders that qmrifit did not write. {cure}")
        return
    description = read_description(out_dir)
    makers = description.get("GeneratedBy")
    maker = (
        makers[0].get("Name") if isinstance(makers, list) and makers and isinstance(makers[0], dict) else None
    )
    if maker != "qmrifit":
        raise UsageError(
            f"{out_dir}: is a dataset of {maker or 'raw data or another program'}, not of qmrifit. {cure}"
        )
    if description.get("DerivativeFormat", DERIVATIVE_FORMAT) != DERIVATIVE_FORMAT:
        raise UsageError(f"{out_dir}: was written by a newer qmrifit. Upgrade, or choose another folder.")


def read_description(out_dir: Path) -> dict[str, Any]:
    try:
        return read_json(out_dir / _DESCRIPTION, str(out_dir / _DESCRIPTION))
    except CollectionError as error:
        raise UsageError(str(error)) from None


def prepare(out_dir: Path, roots: Mapping[str, str], options: Options) -> list[str]:
    """Write the files that describe the dataset and this run. Returns warnings."""
    import tomli_w

    chosen = {key: value for key, value in asdict(options).items() if value not in (None, (), {})}
    about = {"config_format": CONFIG_FORMAT, "qmrifit_version": __version__, "bids_dir": roots[RAW]}
    try:
        with locked(out_dir / LOGS / ".lock"):
            for name in (_DESCRIPTION, ".bidsignore", "README"):
                _remove_partial(out_dir, f".{name}.*")
            _remove_partial(out_dir, f"{LOGS}/.*_config.toml.*")
            earlier = read_description(out_dir) if (out_dir / _DESCRIPTION).exists() else {}
            description = _describe(out_dir, roots, earlier)
            _write_if_changed(out_dir / _DESCRIPTION, json.dumps(description, indent=2) + "\n")
            ignore = out_dir / ".bidsignore"
            lines = ignore.read_text("utf-8", "replace").splitlines() if ignore.exists() else []
            _write_if_changed(ignore, "\n".join(dict.fromkeys([*lines, *_IGNORED])) + "\n")
            if not (out_dir / "README").exists():
                write_file(out_dir / "README", _README)
            name = f"{time.strftime('%Y%m%d-%H%M%S')}-{os.urandom(3).hex()}_config.toml"
            write_file(out_dir / LOGS / name, tomli_w.dumps(about | chosen))
    except OSError as error:
        raise UsageError(
            f"{out_dir}: cannot be written ({error.strerror}). Mend that, or choose another folder."
        ) from None
    before, now = earlier.get("DatasetLinks", {}), description["DatasetLinks"]
    return [
        f"{out_dir} holds maps whose Sources bids:{key}: meant {before[key]}, and it now means {now[key]}. "
        f"Unless that dataset has moved, {'use another OUT_DIR' if key == RAW else 'give one another name'}."
        for key in roots
        if before.get(key, now[key]) != now[key]
    ]


def _write_if_changed(path: Path, text: str) -> None:
    if not path.exists() or path.read_text("utf-8", "replace") != text:
        write_file(path, text)


def _relative_uri(target: Path, start: Path) -> str:
    """With forward slashes on every system."""
    return posixpath.relpath(target.as_posix(), start.as_posix())


def _describe(out_dir: Path, roots: Mapping[str, str], earlier: dict[str, Any]) -> dict[str, Any]:
    """What is there already stays: users add authors, and earlier runs used other --derivatives."""
    maker: dict[str, Any] = {"Name": "qmrifit", "Version": __version__}
    if image := os.environ.get("QMRIFIT_IMAGE"):
        apptainer = any(name in os.environ for name in ("APPTAINER_CONTAINER", "SINGULARITY_CONTAINER"))
        maker["Container"] = {"Type": "singularity" if apptainer else "docker", "Tag": image}
    links = dict(earlier.get("DatasetLinks", {}))
    for key, root in roots.items():
        source = Path(root).resolve()
        # A relative link survives moving the raw dataset with its derivatives.
        nested = out_dir.resolve().is_relative_to(Path(roots[RAW]).resolve())
        near = nested and source.is_relative_to(Path(roots[RAW]).resolve())
        links[key] = _relative_uri(source, out_dir.resolve()) if near else source.as_uri()
    return (
        {"Name": "qmrifit maps", "BIDSVersion": "1.10.0"}
        | earlier
        | {
            "DatasetType": "derivative",
            "DerivativeFormat": DERIVATIVE_FORMAT,
            "GeneratedBy": [maker, *earlier.get("GeneratedBy", [])[1:]],
            "SourceDatasets": [{"URL": link} for link in links.values()],
            "DatasetLinks": links,
        }
    )
