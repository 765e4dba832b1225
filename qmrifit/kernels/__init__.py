"""`python -m qmrifit.kernels` compiles every kernel ahead."""

import importlib
from pathlib import Path

from qmrifit.engine.kernel import KERNELS, Kernel


def all_kernels() -> list[Kernel]:
    """Those of the methods, and of every module that is named `*_kernel`."""
    package = Path(__file__).parents[1]
    importlib.import_module("qmrifit.methods.registry")
    for path in sorted(package.rglob("*_kernel.py")):
        importlib.import_module(".".join(path.relative_to(package.parent).with_suffix("").parts))
    return [kernel for kernel in KERNELS.values() if kernel.module.startswith("qmrifit.")]
