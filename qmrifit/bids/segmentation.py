"""The names of a segmentation's labels."""

import csv

from qmrifit.bids.dataset import BidsFile, Dataset
from qmrifit.bids.text import read_text
from qmrifit.errors import CollectionError


def label_names(dataset: Dataset, file: BidsFile) -> dict[int, str]:
    """From the dseg.tsv that applies to a dseg image; empty if there is none."""
    for path in dataset.inherited(file, ".tsv")[-1:]:
        shown = str(dataset.root / path)
        rows = csv.DictReader(read_text(dataset.root / path, shown).splitlines(), delimiter="\t")
        try:
            cleaned = ({key.strip().lower(): text for key, text in row.items() if key} for row in rows)
            return {int(float(row["index"])): row["name"].strip() for row in cleaned if any(row.values())}
        except (KeyError, ValueError, TypeError, AttributeError, OverflowError, csv.Error):
            raise CollectionError(
                f"{shown}: needs tab-separated columns index (a number) and name. Correct it."
            ) from None
    return {}
