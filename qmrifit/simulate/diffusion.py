"""Diffusion-weighted series, from gradients played step by step."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from qmrifit.simulate import export, fibres
from qmrifit.simulate.grid import Grid
from qmrifit.simulate.recording import Entities, Recorder, Scan, Shot

_RADIANS_PER_TESLA_SECOND = 2 * np.pi * 42.577478e6
# In ms, as the encoding file has them.
_STEP, _RAMP, _PLATEAU, _SPACING, _EVENT = 0.05, 1.0, 14.0, 22.0, 40.0
_ECHO_TIME = 0.09
# The axes on which successive pairs of pulses are played.
SHAPES = {"linear": (0,), "planar": (1, 2), "spherical": (0, 1, 2)}


def spread_directions(count: int) -> np.ndarray:
    """Unit vectors on a golden spiral over half of the sphere, one a row."""
    height, turn = (np.arange(count) + 0.5) / count, np.arange(count) * np.pi * (3 - np.sqrt(5))
    radius = np.sqrt(1 - height**2)
    return np.stack([radius * np.cos(turn), radius * np.sin(turn), height], axis=1)


def _events(axes: Sequence[int], amplitude: float) -> list[dict[str, Any]]:
    timing = {"t_r": [_RAMP] * 3, "t_p": [_PLATEAU] * 3, "t_f": [_RAMP] * 3}
    events: list[dict[str, Any]] = [
        {
            "gr_pair": {"pol": 1, "t_bdel": _SPACING, **timing, "ampl": amplitude * np.eye(3)[axis]},
            "rf_ref": {"t_o": _SPACING - 4.5, "FA": 180, "t_dur": 3},
            "meta": {"ev_type": "diff_pair", "t_ev": _EVENT},
        }
        for axis in axes
    ]
    events[0]["rf_ex"] = {"t_o": -8, "FA": 90, "t_dur": 3}
    return events


def _dephasing(axes: Sequence[int], amplitude: float) -> np.ndarray:
    """The phase gradient (rad/m) after each step of `_events`."""
    times = np.arange(_STEP / 2, _EVENT, _STEP)
    ramps = np.minimum(times % _SPACING, 2 * _RAMP + _PLATEAU - times % _SPACING) / _RAMP
    kicks = _RADIANS_PER_TESLA_SECOND * 1e-6 * amplitude * _STEP * np.clip(ramps, 0, 1)
    before = times < _SPACING - 3
    # The refocusing pulse negates the phase that has been gathered.
    phase = np.r_[np.cumsum(kicks[before]), np.cumsum(kicks[~before]) - kicks[before].sum()]
    return np.concatenate([np.outer(phase, np.eye(3)[axis]) for axis in axes])


def _amplitude(axes: Sequence[int], b: float) -> float:
    """The mT/m that give this b (s/mm²)."""
    return float(np.sqrt(1e6 * b / (1e-3 * _STEP * np.sum(_dephasing(axes, 1.0) ** 2))))


def _table_axes(grid: Grid) -> np.ndarray:
    """The world direction of each axis of bvec, one a row. FSL sees every image as left-handed."""
    i, j, k = (column / np.linalg.norm(column) for column in grid.affine[:3, :3].T)
    return np.array([-i if np.cross(i, j) @ k > 0 else i, j, k])


class DiffusionScans(Recorder):
    def dwi(
        self,
        shells: Sequence[float] = (1000,),
        directions: int = 30,
        unweighted: int = 1,
        entities: Entities = None,
        grid: Grid | None = None,
    ) -> Scan:
        """A pulsed-gradient series with bval and bvec: `unweighted` volumes, then each shell (s/mm²)."""
        bvals = np.r_[np.zeros(unweighted), np.repeat(shells, directions)]
        bvecs = np.vstack([np.zeros((unweighted, 3)), *[spread_directions(directions)] * len(shells)])
        played = [np.outer(_dephasing([0], _amplitude([0], b))[:, 0], axis) for b, axis in zip(bvals, bvecs)]
        scan = self._diffusion_series(played, entities, grid)
        self._write_tables(bvals, bvecs, entities)
        return scan

    def qti(
        self,
        shapes: Sequence[str] = ("linear", "planar", "spherical"),
        shells: Sequence[float] = (100, 700, 1400),
        directions: int = 16,
        by_slice: bool = False,
        entities: Entities = None,
        grid: Grid | None = None,
    ) -> Scan:
        """A series with aDWI-BIDS denc files. With `by_slice`, each slice has its own order of encodings."""
        amplitudes = [round(_amplitude(SHAPES[shape], max(shells)), 3) for shape in shapes]
        # The angles that turn x, the axis of every shape, into each direction.
        x, y, z = spread_directions(directions).T
        angles = np.degrees([np.arange(directions), -np.arcsin(z), np.arctan2(y, x)]).T.round(4)
        rows = [(0, 0.0, 0.0, 0.0, 0.0)] + [
            (level, *turn, round(np.sqrt(b / max(shells)), 6))
            for level in range(len(shapes))
            for b in shells
            for turn in angles
        ]
        played = [
            Rotation.from_euler("xyz", turn, degrees=True).apply(
                _dephasing(SHAPES[shapes[level]], scale * amplitudes[level])
            )
            for level, *turn, scale in rows
        ]
        slices = (grid or self.grid).shape[2] if by_slice else 1
        orders = [np.roll(np.arange(len(rows)), 5 * index) for index in range(slices)]
        scan = self._diffusion_series(played, entities, grid, np.array(orders))

        stem = self.root / self._stem("dwi", "denc", entities)
        levels = {str(level): _events(SHAPES[shape], amplitudes[level]) for level, shape in enumerate(shapes)}
        export.write_json(Path(f"{stem}.json"), {"d": {"Levels": levels}})
        lines = [["v", *["k"] * by_slice, "d", "x", "y", "z", "s"]] + [
            [volume, *[index] * by_slice, *rows[order[volume]]]
            for volume in range(len(rows))
            for index, order in enumerate(orders)
        ]
        Path(f"{stem}.tsv").write_text("".join("\t".join(map(str, line)) + "\n" for line in lines), "utf-8")
        export.ignore(self.root, "*_denc.*")
        # BIDS demands these too, though they can give only the size and the axis of each encoding.
        axes = Rotation.from_euler("xyz", [row[1:4] for row in rows], degrees=True).apply([1, 0, 0])
        self._write_tables(np.array([max(shells) * row[4] ** 2 for row in rows]), axes, entities)
        return scan

    def diffusion_truth(self, grid: Grid | None = None) -> dict[str, np.ndarray]:
        """FA, ADC (mm²/s), microFA and colFA; and the region, as a position in `fibres.REGIONS`."""
        region = fibres.regions(grid or self.grid, self._head(grid).tissue)
        return fibres.true_maps(region) | {"region": region}

    def _write_tables(self, bvals: np.ndarray, bvecs: np.ndarray, entities: Entities) -> None:
        stem = self.root / self._stem("dwi", "dwi", entities)
        np.savetxt(f"{stem}.bval", bvals[None], "%g")
        np.savetxt(f"{stem}.bvec", bvecs.T, "%.8f")

    def _diffusion_series(
        self,
        played: Sequence[np.ndarray],
        entities: Entities,
        grid: Grid | None,
        orders: np.ndarray | None = None,
    ) -> Scan:
        """`orders` says, for each slice, which of the `played` waveforms each volume has."""
        grid = grid or self.grid
        head, stem, axes = self._head(grid), self._stem("dwi", "dwi", entities), _table_axes(grid)
        left = np.array([fibres.attenuation(steps @ axes, 1e-3 * _STEP) for steps in played], np.float32)
        orders = np.arange(len(played))[None] if orders is None else orders
        region = head.pick(fibres.regions(grid, head.tissue))
        order = head.pick(np.broadcast_to(np.arange(grid.shape[2]) % len(orders), grid.shape))
        unweighted = head.weight * np.exp(-_ECHO_TIME / head.pick(head.tissue.t2))
        scan = self._start([Shot(head, unweighted, {}, {})], grid)
        data = np.empty((*grid.shape, len(played)), self.dtype, order="F")
        for volume in range(len(played)):
            shot = Shot(head, unweighted * left[orders[order, volume], region], {}, {})
            data[..., volume] = self._stored(np.abs(self._acquire(scan, shot, Path(f"{stem}{volume}"))))
        self._write(scan, stem, data, {"MRAcquisitionType": "2D", "EchoTime": _ECHO_TIME})
        return scan
