"""Finds the files of a template: the one that comes with the extra, or one in $TEMPLATEFLOW_HOME."""

import hashlib
import os
import re
from functools import cache
from importlib.util import find_spec
from pathlib import Path

from qmrifit.bids.names import IMAGE_EXTENSIONS, Name, parse_name
from qmrifit.errors import UsageError
from qmrifit.frozen import frozen

DEFAULT_SPACE = "MNI152NLin2009aSym"
# What fMRIPrep calls the participant's own spaces.
_OWN_SPACES = ("T1w", "anat", "func", "run", "native", "fsnative")
_LARGEST_VOXEL_MM = 8


@frozen
class Template:
    """What a head is aligned with. The default space's files are found where the job runs."""

    space: str
    t1: str = ""
    # Empty if `t1` shows the brain alone.
    mask: str = ""
    # Of both files, so that a job runs again when they change.
    checksum: str = ""


@frozen
class Space:
    """What --output-spaces names."""

    template: Template
    # As it goes into names; empty for the template's finest grid.
    resolution: str
    # The file whose grid the maps take; empty in the default space, where the resolution is in mm.
    reference: str = ""

    @property
    def entities(self) -> dict[str, str]:
        return {"space": self.template.space} | ({"res": self.resolution} if self.resolution else {})


def bundled_file(name: str) -> Path:
    """The default template's "t1", "gm" or "wm". nilearn carries them, and is too slow to import."""
    try:
        package = find_spec("nilearn")
    except ImportError:
        package = None
    folder = Path(package.origin).parent / "datasets" / "data" if package and package.origin else None
    file = f"mni_icbm152_{name}_tal_nlin_sym_09a_converted.nii.gz"
    if folder is None or not (folder / file).is_file():
        raise UsageError(
            "--brain needs the template that comes with the extra `brain`. "
            "Install it from qmrifit's folder with: pip install '.[brain]'"
        )
    return folder / file


def find_spaces(texts: tuple[str, ...]) -> list[Space]:
    return list(dict.fromkeys(map(_find_space, texts)))


def _find_space(text: str) -> Space:
    if not (match := re.fullmatch(r"([A-Za-z0-9]+)(?::res-0*([0-9]+))?", text)):
        raise UsageError(f"--output-spaces {text}: write SPACE or SPACE:res-N, as in {DEFAULT_SPACE}:res-2.")
    name, resolution = match[1], match[2] or ""
    if name in _OWN_SPACES:
        raise UsageError(
            f"--output-spaces {text}: that is no template. Each map is always written on the grid of its own "
            f"images, and never on that of the anatomy. Leave {name} out, or use {DEFAULT_SPACE}."
        )
    if name != DEFAULT_SPACE:
        return _from_templateflow(name, resolution)
    if resolution and not 1 <= int(resolution) <= _LARGEST_VOXEL_MM:
        raise UsageError(f"--output-spaces {text}: res is the voxel size, from 1 to {_LARGEST_VOXEL_MM} mm.")
    return Space(Template(name), resolution)


def _from_templateflow(name: str, resolution: str) -> Space:
    folder = Path(os.environ.get("TEMPLATEFLOW_HOME") or "~/.cache/templateflow").expanduser() / f"tpl-{name}"
    cure = (
        "qmrifit downloads nothing: fetch the template's T1w and brain mask with TemplateFlow and set "
        f"TEMPLATEFLOW_HOME, or use {DEFAULT_SPACE}."
    )
    files = _images(folder.absolute())
    heads = _by_resolution(files, "T1w", {})
    stripped = _by_resolution(files, "T1w", {"desc": "brain"})
    masks = _by_resolution(files, "mask", {"label": "brain"}) | _by_resolution(
        files, "mask", {"desc": "brain"}
    )
    if not (grids := masks | stripped | heads) or not (stripped or (heads and masks)):
        raise UsageError(f"--output-spaces {name}: {folder} has no T1w with a brain mask. {cure}")
    if resolution and resolution not in grids:
        known = ", ".join(f"res-{label}" for label in grids if label) or "no res- label"
        raise UsageError(f"--output-spaces {name}:res-{resolution}: {folder} has {known}. {cure}")

    def finest(paths: dict[str, Path]) -> str:
        """TemplateFlow's res-1 is about 1 mm; res-0, where there is one, is needlessly fine."""
        return str(paths.get("1") or paths[min(paths, key=lambda label: int(label or 0))])

    t1, mask = (finest(heads), finest(masks)) if heads and masks else (finest(stripped), "")
    reference = str(grids[resolution]) if resolution else t1
    checksum = "".join(_checksum(path, os.stat(path).st_mtime_ns) for path in (t1, mask) if path)
    return Space(Template(name, t1, mask, checksum), resolution, reference)


def _images(folder: Path) -> dict[Path, Name]:
    """TemplateFlow leaves empty files in the place of those that it has not fetched."""
    names = {path: parse_name(path.name) for path in sorted(folder.glob("tpl-*"))}
    return {
        path: name
        for path, name in names.items()
        if name and name.extension in IMAGE_EXTENSIONS and os.access(path, os.R_OK) and path.stat().st_size
    }


def _by_resolution(files: dict[Path, Name], suffix: str, entities: dict[str, str]) -> dict[str, Path]:
    found = {}
    for path, name in files.items():
        others = {key: label for key, label in name.entities.items() if key not in ("tpl", "res")}
        label = name.entities.get("res", "")
        if name.suffix == suffix and others == entities and (label.isdecimal() or not label):
            found[str(int(label)) if label else ""] = path
    return found


@cache
def _checksum(path: str, _modified: int) -> str:
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
