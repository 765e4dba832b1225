"""The names of a segmentation's labels."""

from pathlib import Path

from qmrifit.bids.dataset import BidsFile, Dataset
from qmrifit.bids.table import Table


def read_label_names(path: Path) -> dict[int, str]:
    """From a table with the columns index and name. A label without a name is left out."""
    table = Table(
        path, str(path), lambda header: {"index", "name"} <= set(header), "the columns index and name", True
    )
    names: dict[int, str] = {}
    for row, (index, name) in enumerate(zip(table.numbers("index"), table.columns["name"]), 1):
        if not index.is_integer():
            raise table.refuse(f"index is {index:g} in row {row}. Give a whole number, in digits only.")
        if name and names.setdefault(int(index), name) != name:
            raise table.refuse(f"index {index:g} is both {names[int(index)]} and {name}. Keep one.")
    return names


def label_names(dataset: Dataset, file: BidsFile) -> dict[int, str]:
    """From the dseg.tsv that applies to a dseg image; empty if there is none."""
    tables = dataset.inherited(file, ".tsv")
    return read_label_names(dataset.root / tables[-1]) if tables else {}
