"""The atlases of --atlas: labels in a template's space, and their names."""

import re
import tomllib
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

from qmrifit.bids.names import stem
from qmrifit.bids.segmentation import read_label_names
from qmrifit.derivatives import layout
from qmrifit.errors import CollectionError, UsageError
from qmrifit.frozen import frozen
from qmrifit.images.nifti import read_image
from qmrifit.images.volume import Stored, finite


@frozen
class Atlas:
    path: Path
    labels: Stored
    names: dict[int, str]
    # The template that its file name states, if any.
    space: str | None

    @property
    def name(self) -> str:
        return f"atlas:{stem(self.path.name)}"


def read_atlases(given: Sequence[str], out_dir: Path, warn: Callable[[str], None]) -> list[Atlas]:
    """Those given, or else those of the last participant run that had any."""
    atlases = []
    for path in map(Path, given or _earlier_atlases(out_dir)):
        try:
            atlases.append(_read_atlas(path, warn))
        except CollectionError as error:
            if given:
                raise UsageError(f"--atlas {error}") from None
            warn(f"The participant level's atlas has no rows. {error} Or give it anew with --atlas.")
    if len({atlas.name for atlas in atlases}) < len(atlases):
        raise UsageError("--atlas: two files have one name, so their rows would look alike. Rename one.")
    return atlases


def _earlier_atlases(out_dir: Path) -> list[str]:
    # Their names start with the time of the run.
    for path in sorted((out_dir / layout.LOGS).glob("*_config.toml"), reverse=True):
        with suppress(OSError, ValueError):
            if atlases := tomllib.loads(path.read_text(encoding="utf-8")).get("atlas"):
                return list(atlases)
    return []


def _read_atlas(path: Path, warn: Callable[[str], None]) -> Atlas:
    labels, *others = read_image(path)
    values = (finite(labels.read(*slab)) for slab in labels.grid.slabs)
    if others or any(np.abs(part - part.round()).max() > 0.01 for part in values):
        raise CollectionError(
            f"{path}: is not one volume of whole numbers. Give labels (a dseg image), not probabilities."
        )
    # In TemplateFlow, an atlas has one table for all its resolutions.
    tables = [
        path.with_name(f"{name}.tsv") for name in (stem(path.name), re.sub("_res-[^_]+", "", stem(path.name)))
    ]
    table = next((item for item in tables if item.exists()), None)
    if table is None:
        warn(f"{tables[0]}: missing, so the regions are called label-1 and so on. Write it: index, name.")
    space = re.search("(?:^|_)(?:space|tpl)-([A-Za-z0-9]+)", path.name)
    return Atlas(path, labels, read_label_names(table) if table else {}, space[1] if space else None)
