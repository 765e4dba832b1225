"""qmrifit: a BIDS App that turns quantitative MRI scans into maps.

The public API is what `__all__` names here and in `qmrifit.fit`. Every other module is internal.
"""

import importlib
from typing import TYPE_CHECKING, Any

from qmrifit.errors import QmrifitError, UsageError
from qmrifit.version import __version__

if TYPE_CHECKING:
    from qmrifit import fit
    from qmrifit.api import plan, run
    from qmrifit.toolkit.job import Plan
    from qmrifit.toolkit.results import Result

__all__ = ["Plan", "QmrifitError", "Result", "UsageError", "__version__", "fit", "plan", "run"]


def __getattr__(name: str) -> Any:
    """Import on first use, so that `qmrifit --version` needs no NumPy."""
    if name == "fit":
        return importlib.import_module("qmrifit.fit")
    if name in __all__:
        return getattr(importlib.import_module("qmrifit.api"), name)
    raise AttributeError(f"module 'qmrifit' has no attribute {name!r}")
