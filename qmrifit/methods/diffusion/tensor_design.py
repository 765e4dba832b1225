"""What a set of b-tensors determines, and the tables with which the tensor kernel fits it.

Tensors are in s/m², of shape (slices, volumes, 3, 3), with one slice if all slices are alike. The order
is that of the cumulant expansion: 1 is DTI and 2 is QTI.
"""

from dataclasses import replace

import numpy as np

from qmrifit.bids.gradients import B_UNIT, B_ZERO, b_values, is_linear
from qmrifit.engine.voxels import VoxelModel
from qmrifit.frozen import frozen
from qmrifit.methods.diffusion.tensor_kernel import TENSOR, Protocol
from qmrifit.notes import Notes

COLOURS = ("red", "green", "blue")
# The six elements of a symmetric tensor. With these factors, the dot product of two is their contraction.
ROWS, COLUMNS = (0, 1, 2, 0, 0, 1), (0, 1, 2, 1, 2, 2)
FACTORS = np.sqrt([1, 1, 1, 2, 2, 2])
_PAIRS = np.triu_indices(6)
_PAIR_FACTORS = np.where(_PAIRS[0] == _PAIRS[1], 1, np.sqrt(2))
# Combinations of parameters that are encoded this much more weakly than the strongest are not fitted,
_WEAKEST = 1e-3
# and no more than this share of a wanted quantity may lie among them.
_UNSEEN = 0.02
# The error of b D, or of b² C, for a unit error of each log signal. A usual protocol has 0.5 to 5.
MOST_GAIN = 50.0
# Volumes are left out only if the rest make a good protocol.
_MOST_GAIN_OF_SUBSET = 10.0


@frozen
class Design:
    basis: np.ndarray
    ranks: np.ndarray
    readout: np.ndarray
    # Infinite if some slice's encodings leave a wanted quantity open.
    gain: float


def _design(tensors: np.ndarray, used: np.ndarray, order: int, scale: float) -> Design:
    """With b in units of `scale`. Linear and spherical encodings fix only 16 of C's 21 elements: enough."""
    b = tensors[..., ROWS, COLUMNS] * FACTORS / scale
    columns = [np.ones((*used.shape, 1)), -b]
    wanted = np.zeros((9, (7, 28, 31)[order - 1]))
    wanted[:7, :7] = np.diag([1, *(1 / FACTORS)])
    if order > 1:
        columns.append(0.5 * b[..., _PAIRS[0]] * b[..., _PAIRS[1]] * _PAIR_FACTORS)
        wanted[7, 7:28] = _PAIRS[0] == _PAIRS[1]
        wanted[8, 7:28] = (_PAIRS[1] < 3) * _PAIR_FACTORS
    if order > 2:
        # Of the third cumulant's 56 elements, only the three that no rotation changes.
        first, second, third = ((np.linalg.eigvalsh(tensors / scale) ** n).sum(axis=-1) for n in (1, 2, 3))
        columns.append(np.stack([first**3, first * second, third], axis=-1))
    design = decompose(np.concatenate(columns, -1), used, wanted)
    # Diffusivities leave the kernel in mm²/s.
    units = (B_UNIT / scale) ** np.array([0, 1, 1, 1, 1, 1, 1, 2, 2])
    return replace(design, readout=design.readout * units[:, None])


def decompose(columns: np.ndarray, used: np.ndarray, wanted: np.ndarray) -> Design:
    """`columns` is the design of each slice. Each row of `wanted` makes a quantity of its coefficients."""
    left, strengths, right = np.linalg.svd(columns * used[..., None], full_matrices=False)
    kept = strengths > _WEAKEST * strengths[:, :1]
    right = right * kept[..., None]
    seen = wanted @ right.swapaxes(1, 2)
    readout = seen / np.where(kept, strengths, 1.0)[:, None]
    sizes = np.maximum(np.linalg.norm(wanted, axis=1), 1e-9)
    unseen = (np.linalg.norm(wanted - seen @ right, axis=2) / sizes).max()
    gain = (np.linalg.norm(readout, axis=2) / sizes).max() if unseen < _UNSEEN else np.inf
    return Design(left.swapaxes(1, 2), kept.sum(axis=1), readout, float(gain))


def determines(tensors: np.ndarray, order: int) -> bool:
    """Whether the tensor can be fitted, and above the first order microscopic anisotropy too."""
    b = b_values(tensors)
    if b.max() <= B_ZERO or (order > 1 and is_linear(tensors)):
        return False
    return _design(tensors, np.ones(b.shape, bool), order, b.max()).gain < MOST_GAIN


def why_no_tensor(tensors: np.ndarray) -> str:
    b = b_values(tensors) / B_UNIT
    return (
        f"its {b.shape[1]} volume(s), with b from {b.min():.4g} to {b.max():.4g} s/mm², do not determine "
        f"a tensor{' in every slice' if len(b) > 1 else ''}. That takes six well-spread directions above "
        f"b = {B_ZERO / B_UNIT:g}, and b = 0 or a second shell. Check the encodings and their units."
    )


def low_b(tensors: np.ndarray, max_b: float, notes: Notes) -> np.ndarray:
    """Which signals DTI uses: those up to `max_b` (s/mm², 0 for all), where they are enough."""
    b, limit = b_values(tensors), max_b * B_UNIT
    used = b <= (limit + B_ZERO if limit else np.inf)
    if used.all():
        return used
    if _design(tensors, used, 1, limit).gain < _MOST_GAIN_OF_SUBSET:
        what = "volumes" if len(b) == 1 else "slices"
        notes.assume(
            f"The tensor is fitted to the {used.sum()} of {used.size} {what} with b up to {max_b:g} s/mm² "
            "(DTI.max_b), where diffusion is nearly Gaussian."
        )
        return used
    notes.warn(
        f"Too few directions have b up to {max_b:g} s/mm², so all are used, up to {b.max() / B_UNIT:.0f}. "
        "Diffusivity comes out lower at high b."
    )
    return np.ones_like(used)


def model(tensors: np.ndarray, used: np.ndarray, order: int, rotation: np.ndarray) -> VoxelModel:
    """`rotation` takes the tensors' axes to those of the colours."""
    design = _design(tensors, used, order, b_values(tensors)[used].max())
    protocol = Protocol(
        basis=design.basis, ranks=design.ranks, readout=design.readout, used=used, rotation=rotation
    )
    sizes = {"coefficients": design.basis.shape[1], "block": int(len(tensors) > 1)}
    return VoxelModel(TENSOR, protocol, parameters=int(design.ranks.max()), sizes=sizes)
