"""Whether a set of b-tensors determines kurtosis, and the tables with which its kernel fits it.

Tensors are in s/m², of shape (slices, volumes, 3, 3), as in tensor_design.py.
"""

import math
from itertools import combinations_with_replacement, permutations

import numpy as np

from qmrifit.bids.collection import listed
from qmrifit.bids.gradients import B_UNIT, B_ZERO, b_values, linear_ones
from qmrifit.engine.voxels import VoxelModel
from qmrifit.methods.diffusion import tensor_design
from qmrifit.methods.diffusion.kurtosis_kernel import KURTOSIS
from qmrifit.methods.diffusion.tensor_kernel import Protocol

NEEDS = "linear encoding in two or more shells and at b = 0, in 15 or more well-spread directions"
# The axes in each term of a quartic form, such as x x y z.
_TERMS = list(combinations_with_replacement(range(3), 4))
PARAMETERS = 7 + len(_TERMS)


def shells(b: np.ndarray) -> list[float]:
    """The weighted ones, in s/mm², from b-values in s/m². A shell's values scatter by some percent."""
    values = np.sort(b[b > B_ZERO])
    groups = np.split(values, 1 + np.flatnonzero(np.diff(values) > B_ZERO + 0.05 * values[:-1]))
    return [round(group.mean() / B_UNIT) for group in groups if group.size]


def usable(tensors: np.ndarray, max_b: float) -> np.ndarray:
    """The linear encodings with b up to `max_b` (s/mm², 0 for all), and a shell's scatter beyond it."""
    return linear_ones(tensors) & (b_values(tensors) <= (max_b * B_UNIT + B_ZERO if max_b else np.inf))


def _design(tensors: np.ndarray, used: np.ndarray) -> tensor_design.Design:
    """Its readout gives ln S0, the elements of D and the terms of V, with b in units of the largest."""
    b = tensors / b_values(tensors)[used].max()
    # With these factors, no direction is favoured.
    factors = [math.sqrt(len(set(permutations(term)))) for term in _TERMS]
    quartic = np.stack([b[..., i, j] * b[..., k, m] for i, j, k, m in _TERMS], axis=-1) * factors / 2
    quadratic = b[..., tensor_design.ROWS, tensor_design.COLUMNS] * tensor_design.FACTORS
    columns = np.concatenate([np.ones((*used.shape, 1)), -quadratic, quartic], axis=-1)
    wanted = np.diag([1, *(1 / tensor_design.FACTORS), *(3 * np.array(factors))])
    return tensor_design.decompose(columns, used, wanted)


def _determines(tensors: np.ndarray, used: np.ndarray) -> bool:
    if b_values(tensors)[used].max(initial=0) <= B_ZERO:
        return False
    return _design(tensors, used).gain < tensor_design.MOST_GAIN


def obstacle(tensors: np.ndarray, max_b: float, setting: str) -> str:
    """Why kurtosis cannot be fitted; or nothing. `setting` is how the user gives `max_b`."""
    used = usable(tensors, max_b)
    if _determines(tensors, used):
        return ""
    found = shells(b_values(tensors)[used])
    seen = f"it has {len(found)} shell(s)" + (f", at b = {listed(found)} s/mm²," if found else "")
    cause = f"kurtosis takes {NEEDS}, but {seen} in {used[0].sum()} usable volumes."
    if _determines(tensors, usable(tensors, 0)):
        return f"{cause} Admit the higher b-values with {setting}={b_values(tensors).max() / B_UNIT:.0f}."
    return f"{cause} Check bval and bvec."


def model(tensors: np.ndarray, used: np.ndarray) -> VoxelModel:
    design = _design(tensors, used)
    protocol = Protocol(
        basis=design.basis, ranks=design.ranks, readout=design.readout, used=used, rotation=np.eye(3)
    )
    sizes = {"coefficients": PARAMETERS, "block": int(len(tensors) > 1)}
    sizes |= {"terms": len(_TERMS), "matrix": 9, "axes": 9, "direction": 3}
    return VoxelModel(KURTOSIS, protocol, PARAMETERS, sizes)
