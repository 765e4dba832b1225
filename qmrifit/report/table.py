"""group.tsv and its dictionary."""

import json
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from qmrifit.atomic import write_file
from qmrifit.report.measures import Row

COLUMNS = {
    "participant_id": "The participant.",
    "session_id": "The session; n/a in a dataset without sessions.",
    "suffix": "The kind of map.",
    "method": "The method that made the map.",
    "entities": "What else tells the map from others of its kind, such as acq-, run- and desc-.",
    "segmentation": "Where the region is from: qmrifit's tissues, an atlas, or a dseg image in "
    "--derivatives; n/a for the whole map.",
    "region": "The region's name in dseg.tsv, or label-<index> if it has none; 'all' for the whole map.",
    "region_index": "The region's value in the segmentation.",
    "units": "The units of median and iqr.",
    "median": "The median over the region's voxels that have an estimate.",
    "iqr": "The interquartile range over the same voxels.",
    "n_voxels": "The number of voxels in the region that have an estimate.",
    "n_mask": "The number of voxels in the region that are inside the fit's mask.",
    "fitted_fraction": "n_voxels over n_mask.",
    "relative_rmse": "The median over voxels of the root-mean-square residual, as a fraction of the voxel's "
    "peak signal; n/a for exact fits and for regions.",
    "b1_corrected": "Whether a measured B1+ map corrected the fit.",
    "n_warnings": "The number of warnings about the map, and about those that it rests on. Its sidecar and "
    "the pages have their text.",
    "outlier": "Whether the median is far from those of the other participants' like maps. A whole map that "
    "has rows for GM and WM is judged by those.",
    "path": "The map, relative to this dataset.",
}
# pybids takes the dictionary's keys for entities of group.tsv, whose own suffix is "group", and would refuse
# the whole dataset.
_KEYS = {"suffix": "suffix_column"}
# Whatever some reader takes for the end of a cell or of a line.
_BREAKS = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]+")


def cell(value: Any) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, int | float):
        return f"{value:.6g}" if isinstance(value, float) else str(value)
    # A double quote would open a quoted cell that swallows the tabs after it.
    text = _BREAKS.sub(" ", value or "").replace('"', "'").strip()
    # A leading apostrophe keeps a spreadsheet from running the text as a formula.
    return f"'{text}" if text.startswith(("=", "+", "-", "@")) else text or "n/a"


def write_table(out_dir: Path, rows: Iterable[Row]) -> list[Path]:
    lines = ["\t".join(COLUMNS), *("\t".join(cell(row.get(name)) for name in COLUMNS) for row in rows)]
    dictionary = {
        _KEYS.get(name, name): {"LongName": name, "Description": text} for name, text in COLUMNS.items()
    }
    write_file(out_dir / "group.json", json.dumps(dictionary, indent=2) + "\n")
    write_file(out_dir / "group.tsv", "\n".join(lines) + "\n")
    return [out_dir / "group.tsv", out_dir / "group.json"]
