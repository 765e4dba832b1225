"""The labels that BIDS gives a segmentation which comes without a table of names."""

import numpy as np

from qmrifit.images.volume import Volume, finite

_STANDARD = {
    1: "Gray Matter",
    2: "White Matter",
    3: "Cerebrospinal Fluid",
    4: "Bone",
    5: "Soft Tissue",
    6: "Non-brain",
    7: "Lesion",
    8: "Cortical Gray Matter",
    9: "Subcortical Gray Matter",
    10: "Brainstem",
    11: "Cerebellum",
}


def standard_names(labels: Volume) -> dict[int, str]:
    """Of the labels that occur. Empty if any is not a standard one, as in an atlas or FreeSurfer's aseg."""
    found: set[int] = set()
    for slab in labels.grid.slabs:
        found.update(map(int, np.unique(np.rint(finite(labels.read(*slab))))))
        if not found <= {0, *_STANDARD}:
            return {}
    return {index: name for index, name in _STANDARD.items() if index in found}
