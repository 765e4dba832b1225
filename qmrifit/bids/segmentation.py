"""The names of a segmentation's labels."""

import csv

from qmrifit.bids.dataset import BidsFile, Dataset
from qmrifit.bids.text import read_text
from qmrifit.errors import CollectionError


def label_names(dataset: Dataset, file: BidsFile) -> dict[int, str]:
    """From the dseg.tsv that applies to a dseg image; empty if there is none."""
    for path in dataset.inherited(file, ".tsv")[-1:]:
        shown = str(dataset.root / path)
        lines = [line for line in read_text(dataset.root / path, shown).splitlines() if line.strip()]
        try:
            # A line at a time, so that a stray quote cannot swallow the next rows.
            header, *rows = (next(csv.reader([line], delimiter="\t")) for line in lines)
            index, name = map([key.strip().lower() for key in header].index, ("index", "name"))
            return {int(float(row[index])): row[name].strip() for row in rows}
        except (IndexError, ValueError, OverflowError, csv.Error):
            raise CollectionError(
                f"{shown}: needs tab-separated columns index (a number) and name. Correct it."
            ) from None
    return {}
