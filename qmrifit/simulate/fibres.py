"""How water diffuses in the phantom: each voxel holds up to three pools, each with a Gaussian spread."""

import numpy as np

from qmrifit.simulate.grid import Grid
from qmrifit.simulate.phantom import LABELS, Tissue

# Along and across a pool's axis, in m²/s.
_AXON, _NEURITE = (1.5e-9, 0.4e-9), (1.2e-9, 0.6e-9)
_X, _Y, _Z = np.eye(3)
_OBLIQUE = np.array([2.0, 1.0, 2.0]) / 3


def _pool(axis: np.ndarray, diffusivities: tuple[float, float]) -> np.ndarray:
    along, across = diffusivities
    return across * np.eye(3) + (along - across) * np.outer(axis, axis)


def _free(diffusivity: float) -> list[np.ndarray]:
    return [diffusivity * np.eye(3)]


# The tensors of each region's equal pools, in world axes. The first regions are the phantom's labels.
REGIONS = {
    "air": _free(0.0),
    "scalp": _free(1.0e-9),
    "CSF": _free(3.0e-9),
    "GM": [_pool(axis, _NEURITE) for axis in (_X, _Y, _Z)],
    "WM": [_pool(_Z, _AXON)],
    "ventricle": _free(3.0e-9),
    "deepGM": [_pool(axis, _NEURITE) for axis in (_X, _Y)],
    "lesion": _free(1.3e-9),
    "left-right": [_pool(_X, _AXON)],
    "front-back": [_pool(_Y, _AXON)],
    "oblique": [_pool(_OBLIQUE, _AXON)],
    "two crossing": [_pool(axis, _AXON) for axis in (_X, _Y)],
    "three crossing": [_pool(axis, _AXON) for axis in (_X, _Y, _Z)],
}


def regions(grid: Grid, tissue: Tissue) -> np.ndarray:
    """Each voxel's position in REGIONS. White matter is cut into tracts, and parts where they cross."""
    x, y, z = grid.points()
    places = {
        "two crossing": y > 25,
        "three crossing": y < -40,
        "left-right": np.abs(x) < 14,
        "front-back": x < 0,
        "oblique": z > 0,
    }
    tracts = np.select(list(places.values()), [list(REGIONS).index(name) for name in places], LABELS["WM"])
    return np.where(tissue.label == LABELS["WM"], tracts, tissue.label)


def attenuation(dephasing: np.ndarray, step: float) -> np.ndarray:
    """The signal of each region, from the phase gradient (rad/m, world axes) in each time step.

    A random step of the spins adds phase with the variance 2 k'Dk dt, and the variances add up.
    """
    signals = []
    for pools in REGIONS.values():
        variances = [2 * step * np.sum((dephasing @ pool) * dephasing) for pool in pools]
        signals.append(np.mean(np.exp(-0.5 * np.array(variances))))
    return np.array(signals)


def _anisotropy(eigenvalues: np.ndarray) -> float:
    """Of one tensor, or of the pools together."""
    spread = np.mean((eigenvalues - np.roll(eigenvalues, 1, axis=-1)) ** 2)
    return float(np.sqrt(0.5 * spread / np.mean(eigenvalues**2))) if eigenvalues.any() else 0.0


def true_maps(region: np.ndarray) -> dict[str, np.ndarray]:
    """FA, ADC (mm²/s), microFA and colFA."""
    rows = []
    for pools in REGIONS.values():
        values, axes = np.linalg.eigh(np.mean(pools, axis=0))
        anisotropy, micro = _anisotropy(values), _anisotropy(np.linalg.eigvalsh(np.array(pools)))
        rows.append([anisotropy, 1e6 * values.mean(), micro, *(anisotropy * np.abs(axes[:, -1]))])
    maps = np.array(rows, np.float32)[region]
    return {"FA": maps[..., 0], "ADC": maps[..., 1], "microFA": maps[..., 2], "colFA": maps[..., 3:]}
