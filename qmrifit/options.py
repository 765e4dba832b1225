"""The options of a run, as the command line, a config file and the Python API all give them."""

import json
import os
import re
from collections.abc import Iterable, Mapping
from dataclasses import field, fields
from numbers import Integral
from pathlib import Path
from typing import Any

from qmrifit.bids.fields import current_key
from qmrifit.bids.names import LABEL, current_suffix
from qmrifit.bids.text import read_text
from qmrifit.errors import CollectionError, UsageError
from qmrifit.frozen import frozen

CONFIG_FORMAT = 1
# With --b1 auto, these correct a session only if it has no other B1 map, in this order.
SPARE_TRANSMIT = ("TB1DREAM", "DESPOT1-HIFI")
TRANSMIT_SUFFIXES = ("TB1map", "TB1AFI", "TB1DAM", "TB1EPI", "TB1RFM", "TB1SRGE", "TB1TFL", *SPARE_TRANSMIT)
_ALIASES = {
    "n_cpus": "nprocs",
    "nthreads": "nprocs",
    "mem": "mem_mb",
    "skip_bids_validator": "skip_bids_validation",
}
# As in fMRIPrep.
_MEGABYTES = {"": 1, "K": 1e-3, "M": 1, "G": 1e3, "T": 1e6}
# These decide what the command shows, and mean nothing to the Python API.
DISPLAY_KEYS = ("dry_run", "json", "verbose", "quiet")
# Where a recorded config says what it was run on; the command line gives these anew.
_RECORD_KEYS = ("config_format", "qmrifit_version", "bids_dir", "out_dir", "analysis_level")


@frozen
class Options:
    """Each field is the command-line option of the same name."""

    participant_label: tuple[str, ...] = ()
    session_label: tuple[str, ...] = ()
    bids_filter_file: str | None = None
    method: tuple[str, ...] = ()
    # {"MP2RAGE": {"NumberShots": [44, 88]}}, and likewise for each method's settings.
    set: dict[str, dict[str, Any]] = field(default_factory=dict)
    option: dict[str, dict[str, Any]] = field(default_factory=dict)
    mask: str = "auto"
    b1: str = "auto"
    derivatives: tuple[str, ...] = ()
    register: bool = False
    uncertainty: bool = False
    denoise: bool = False
    unring: bool = False
    brain: bool = False
    output_spaces: tuple[str, ...] = ()
    atlas: tuple[str, ...] = ()
    nprocs: int | None = None
    omp_nthreads: int | None = None
    mem_mb: int | None = None
    work_dir: str | None = None
    scheduler: str | None = None
    slurm: bool = False
    slurm_queue: str | None = None
    slurm_account: str | None = None
    slurm_time: str | None = None
    slurm_workers: int | None = None
    skip_bids_validation: bool = False
    strict_validation: bool = False
    full_validation: bool = False
    strict_schema: bool = False
    link_raw: bool = False
    overwrite: bool = False
    no_report: bool = False
    # Accepted for the sake of fMRIPrep's scripts. qmrifit tracks nothing.
    notrack: bool = False


def make_options(config: str | Path | None = None, **given: Any) -> Options:
    """Checked options: those given, over those of the config file, over the defaults."""
    values: dict[str, Any] = {}
    for source in ({k: v for k, v in read_config(config).items() if k not in DISPLAY_KEYS}, given):
        for written, value in source.items():
            key = _ALIASES.get(written.replace("-", "_"), written.replace("-", "_"))
            if key in ("set", "option") and value is not None:
                for target, settings in _assignments(key, value).items():
                    values.setdefault(key, {}).setdefault(target, {}).update(settings)
            elif value is not None:
                values[key] = _checked(key, value)
    if values.get("output_spaces") or values.get("atlas"):
        values["brain"] = True
    options = Options(**values)
    if options.mask not in ("auto", "none"):
        raise UsageError(
            f"--mask is {options.mask!r}. Use auto or none. To use a mask of your own, save it as "
            "DIR/sub-<label>/[ses-<label>/]anat/sub-<label>[_ses-<label>]_desc-brain_mask.nii.gz "
            "and pass --derivatives DIR."
        )
    if options.b1 not in ("auto", "none", *TRANSMIT_SUFFIXES):
        raise UsageError(f"--b1 is {options.b1!r}. Use auto, none or one of {', '.join(TRANSMIT_SUFFIXES)}.")
    described = options.slurm_queue or options.slurm_account or options.slurm_time or options.slurm_workers
    if described and not options.slurm:
        raise UsageError("The --slurm-… options describe the jobs that --slurm starts. Add --slurm.")
    if options.scheduler and options.slurm:
        raise UsageError("--scheduler and --slurm each name a cluster. Give one of them.")
    return options


def _is_several(value: Any) -> bool:
    return isinstance(value, Iterable) and not isinstance(value, str | bytes)


def _checked(key: str, value: Any) -> Any:
    kinds = {item.name: str(item.type) for item in fields(Options)}
    flag = "--" + key.replace("_", "-")
    if key not in kinds:
        raise UsageError(f"There is no option {key!r}. The options are {', '.join(kinds)}.")
    if "tuple" in kinds[key]:
        texts = [str(item) for item in (value if _is_several(value) else [value])]
        if key == "derivatives":
            return tuple(
                str(Path(text.split("=", 1)[-1] if not os.path.exists(text) else text).absolute())
                for text in texts
            )
        if key == "atlas":
            return tuple(dict.fromkeys(str(Path(text).absolute()) for text in texts))
        if key.endswith("_label"):
            texts = [text.removeprefix("sub-" if key == "participant_label" else "ses-") for text in texts]
            if bad := [text for text in texts if not LABEL.fullmatch(text)]:
                raise UsageError(f"{flag} is {bad[0]!r}, but a label has only letters and digits.")
        return tuple(dict.fromkeys(texts))
    if "bool" in kinds[key]:
        if not isinstance(value, bool):
            raise UsageError(f"{flag} is {value!r}. Use true or false.")
        return value
    if key == "mem_mb" and isinstance(value, str):
        value = _megabytes(value)
    if "int" in kinds[key]:
        if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < 1:
            raise UsageError(f"{flag} is {value!r}. Use a whole number of at least 1.")
        return int(value)
    if key in ("bids_filter_file", "work_dir"):
        return str(Path(str(value)).absolute())
    return current_suffix(str(value)) if key == "b1" else str(value)


def _megabytes(text: str) -> int:
    size = re.fullmatch(r"(-?\d{1,12}(?:\.\d+)?) ?(?:([KMGT])(?:I?B)?)?", text.strip().upper())
    if not size:
        raise UsageError(f"--mem is {text!r}. Give megabytes, or a size with its unit, such as 8G.")
    return round(float(size[1]) * _MEGABYTES[size[2] or ""])


def _assignments(key: str, value: Any) -> dict[str, dict[str, Any]]:
    """Reads ["A.b=1"], {"A.b": 1} and {"A": {"b": 1}} alike."""
    form = "SUFFIX.Key=VALUE" if key == "set" else "METHOD.name=VALUE"
    pairs: list[tuple[str, Any]] = []
    if isinstance(value, Mapping):
        for name, item in value.items():
            pairs += (
                [(f"{name}.{k}", v) for k, v in item.items()] if isinstance(item, Mapping) else [(name, item)]
            )
    else:
        for text in value if isinstance(value, list | tuple) else [value]:
            name, equals, item = str(text).partition("=")
            if not equals or not item:
                raise UsageError(f"--{key} {text} is not of the form {form}.")
            try:
                pairs.append((name, json.loads(item)))
            except (ValueError, RecursionError):
                pairs.append((name, item))
    result: dict[str, dict[str, Any]] = {}
    for name, item in pairs:
        target, _, setting = name.strip().partition(".")
        parts = item if isinstance(item, list | tuple) else [item]
        if not target or not setting or not all(isinstance(part, str | int | float) for part in parts):
            raise UsageError(
                f"--{key} {name} is not of the form {form}, with numbers, text or a list for the value."
            )
        if key == "set":
            target, known = current_suffix(target), current_key(setting)
            if known is None:
                raise UsageError(
                    f"--set {name}: qmrifit reads no sidecar field called {setting}. Check the spelling."
                )
            setting = known
        result.setdefault(target, {})[setting] = list(item) if isinstance(item, tuple) else item
    return result


def read_config(name: str | Path | None) -> dict[str, Any]:
    if not name:
        return {}
    import tomllib

    path = Path(name)
    try:
        content = tomllib.loads(read_text(path, str(path)))
    except CollectionError as error:
        raise UsageError(str(error)) from None
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise UsageError(f"{path}: broken TOML ({error}). Correct it there.") from None
    if content.get("config_format", CONFIG_FORMAT) != CONFIG_FORMAT:
        raise UsageError(
            f"{path}: config_format {content['config_format']} needs a newer qmrifit. Upgrade it."
        )
    return {key.replace("-", "_"): value for key, value in content.items() if key not in _RECORD_KEYS}
