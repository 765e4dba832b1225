"""Joins a method's fit of one voxel to the shared loop in `voxel_loop`.

A method supplies `fit(y, fixed, tables, work, out, curve) -> status`. From the signals `y` and the
voxel's known values `fixed` (B1, T1) it writes its estimates to `out` and the fitted signals to `curve`.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from qmrifit.engine.jit import argument


def voxel_driver(fit: Callable[..., int]) -> Callable[[Any], None]:
    def entry(arguments: Any) -> None:
        y, fixed = argument(arguments, 0, np.float64), argument(arguments, 1, np.float64)
        tables, work = argument(arguments, 2, np.float64), argument(arguments, 3, np.float64)
        out, curve = argument(arguments, 4, np.float64), argument(arguments, 5, np.float64)
        argument(arguments, 6, np.int64)[0] = fit(y, fixed, tables, work, out, curve)

    return entry
