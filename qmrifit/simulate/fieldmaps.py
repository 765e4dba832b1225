"""The collections that go in fmap/."""

from collections.abc import Sequence

import numpy as np

from qmrifit.simulate import export
from qmrifit.simulate.grid import Grid
from qmrifit.simulate.head import Head
from qmrifit.simulate.recording import (
    CONTRASTS,
    Entities,
    Motions,
    Recorder,
    Scan,
    Shot,
    contrast_shading,
    one_each,
)


class FieldMapScans(Recorder):
    """Angles are in degrees and times in seconds. `coarse=False` puts a scan on the anatomical grid."""

    def _place(self, coarse: bool) -> tuple[Grid, Head]:
        grid = self.coarse_grid if coarse else self.grid
        return grid, self._head(grid)

    def tb1map(self, percent: bool = True, coarse: bool = False, entities: Entities = None) -> Scan:
        """A ready map, free of noise and 0 outside the head. A map of ratios has no Units."""
        grid, head = self._place(coarse)
        scan = Scan(grid, head.tissue, gain=100.0 if percent else 1.0, sigma=0.0)
        stem = self._stem("fmap", "TB1map", entities)
        self._write(
            scan,
            stem,
            np.where(head.tissue.pd > 0, scan.gain * head.tissue.b1, 0).astype(np.float32),
            {"Units": "percent" if percent else None},
        )
        return scan

    def tb1dam(
        self,
        flips: Sequence[float] = (60, 120),
        tr: float = 40.0,
        coarse: bool = True,
        entities: Entities = None,
    ) -> Scan:
        grid, head = self._place(coarse)
        shots = [
            Shot(
                head,
                head.spoiled_gre(flip, tr),
                {"flip": n},
                {"FlipAngle": flip, "RepetitionTimeExcitation": tr},
            )
            for n, flip in enumerate(flips, 1)
        ]
        return self._record("fmap", "TB1DAM", shots, entities, grid=grid)

    def tb1afi(
        self,
        flip: float = 60,
        trs: Sequence[float] = (0.02, 0.1),
        coarse: bool = True,
        entities: Entities = None,
    ) -> Scan:
        grid, head = self._place(coarse)
        shots = [
            Shot(head, signal, {"acq": f"tr{n}"}, {"FlipAngle": flip, "RepetitionTimeExcitation": tr})
            for n, (signal, tr) in enumerate(zip(head.afi(flip, *trs), trs), 1)
        ]
        return self._record("fmap", "TB1AFI", shots, entities, grid=grid)

    def _distorted(self, grid: Grid, direction: str, readout_time: float) -> Head:
        """The head as EPI shows it: shifted by readout time x off-resonance voxels, with no pile-up."""
        step = grid.affine[:3, "ijk".index(direction[0])] * (-1 if direction.endswith("-") else 1)
        per_hz = (step * readout_time).astype(np.float32).reshape(3, 1, 1, 1)
        shown = source = grid.points()
        # The shift is that of the place a signal comes from. Half steps converge in steep fields too.
        for _ in range(100):
            miss = shown - source - per_hz * self.phantom.off_resonance(source)
            if np.abs(miss).max() < 1e-3:
                break
            source = source + miss / 2
        return Head(self.phantom.at(source, voxels=grid))

    def tb1epi(
        self,
        distort: bool = False,
        flips: Sequence[float] = tuple(range(65, 120, 5)),
        mixing_time: float = 0.0338,
        echo_time: float = 0.039,
        readout_time: float = 0.01296,
        direction: str = "j",
        coarse: bool = True,
        entities: Entities = None,
    ) -> Scan:
        """echo-1 is the spin echo and echo-2 the stimulated echo, both from full relaxation."""
        grid, head = self._place(coarse)
        if distort:
            head = self._distorted(grid, direction, readout_time)
        common = {
            "MixingTime": mixing_time,
            "TotalReadoutTime": readout_time,
            "PhaseEncodingDirection": direction,
        }
        echo_times = (echo_time, round(echo_time + mixing_time, 9))
        shots = [
            Shot(head, signal, {"echo": echo, "flip": number}, {**common, "FlipAngle": flip, "EchoTime": te})
            for number, flip in enumerate(flips, 1)
            for echo, signal, te in zip((1, 2), head.echo_pair(flip, mixing_time, echo_time), echo_times)
        ]
        return self._record("fmap", "TB1EPI", shots, entities, grid=grid)

    def _flip_angle_map(self, suffix: str, flip: float, coarse: bool, entities: Entities) -> Scan:
        grid, head = self._place(coarse)
        shots = [Shot(head, signal, {}, {"FlipAngle": flip}) for signal in head.prepared_pair(flip)]
        stems = [self._stem("fmap", suffix, entities, {"acq": role}) for role in ("anat", "famp")]
        scan = self._start(shots, grid)
        plain, prepared = (self._acquire(scan, shot, stem) for shot, stem in zip(shots, stems))
        self._write(scan, stems[0], self._stored(np.abs(plain)), shots[0].sidecar)
        self._write(scan, stems[1], export.flip_angle_image(suffix, plain, prepared), shots[1].sidecar)
        return scan

    def tb1tfl(self, flip: float = 80, coarse: bool = True, entities: Entities = None) -> Scan:
        return self._flip_angle_map("TB1TFL", flip, coarse, entities)

    def tb1rfm(self, flip: float = 90, coarse: bool = True, entities: Entities = None) -> Scan:
        return self._flip_angle_map("TB1RFM", flip, coarse, entities)

    def tb1srge(
        self,
        parts: Sequence[str] = ("mag", "phase"),
        inversion_times: Sequence[float] = (0.047, 1.8),
        flips: Sequence[float] = (4, 11),
        tr: float = 0.00275,
        preparation_tr: float = 2.4,
        shots: float | Sequence[float] = (16, 27),
        coarse: bool = True,
        entities: Entities = None,
    ) -> Scan:
        grid, head = self._place(coarse)
        signals = head.two_block(preparation_tr, inversion_times, flips, (tr, tr), shots, saturation=True)
        common = {
            "RepetitionTimePreparation": preparation_tr,
            "RepetitionTimeExcitation": tr,
            "NumberShots": shots,
        }
        images = [
            Shot(
                head,
                signal * head.phase(),
                {"flip": n, "inv": n},
                {**common, "InversionTime": ti, "FlipAngle": flip},
            )
            for n, signal, ti, flip in zip((1, 2), signals, inversion_times, flips)
        ]
        return self._record("fmap", "TB1SRGE", images, entities, parts, grid)

    def rb1cor(
        self,
        contrasts: Sequence[str] = CONTRASTS,
        motion: Motions = None,
        flip: float = 6,
        tr: float = 0.006,
        coarse: bool = True,
        entities: Entities = None,
    ) -> Scan:
        """A head-coil and a body-coil image for each contrast. Their ratio is `head_coil`."""
        grid, _ = self._place(coarse)
        sidecar = {"FlipAngle": flip, "RepetitionTimeExcitation": tr}
        shots = []
        for name, moved in zip(contrasts, one_each(motion, len(contrasts), "motion")):
            head = self._head(grid, moved)
            signal = head.spoiled_gre(flip, tr)
            shots += [
                Shot(head, signal * head.pick(contrast_shading(grid, name)), {"acq": f"head{name}"}, sidecar),
                Shot(head, signal / head.pick(head.tissue.receive), {"acq": f"body{name}"}, sidecar),
            ]
        return self._record("fmap", "RB1COR", shots, entities, grid=grid)

    def _two_echoes(
        self, echo_times: Sequence[float], coarse: bool, entities: Entities
    ) -> tuple[Scan, list[np.ndarray]]:
        """Write magnitude1 and magnitude2, and hand back the complex images."""
        grid, head = self._place(coarse)
        signal = head.spoiled_gre(flip=60, tr=1.0)
        shots = [
            Shot(head, signal * head.decay(te) * head.phase(te), {}, {"EchoTime": te}) for te in echo_times
        ]
        scan = self._start(shots, grid)
        images = []
        for number, shot in zip((1, 2), shots, strict=True):
            stem = self._stem("fmap", f"magnitude{number}", entities)
            images.append(self._acquire(scan, shot, stem))
            self._write(scan, stem, self._stored(np.abs(images[-1])), shot.sidecar)
        return scan, images

    def phasediff(
        self, echo_times: Sequence[float] = (0.010, 0.01246), coarse: bool = True, entities: Entities = None
    ) -> Scan:
        """At the default echo times the phase wraps beyond 203 Hz."""
        scan, (first, second) = self._two_echoes(echo_times, coarse, entities)
        sidecar = {"EchoTime1": echo_times[0], "EchoTime2": echo_times[1]}
        difference = export.siemens_phase(second * np.conj(first))
        self._write(scan, self._stem("fmap", "phasediff", entities), difference, sidecar)
        return scan

    def phase12(
        self, echo_times: Sequence[float] = (0.010, 0.01246), coarse: bool = True, entities: Entities = None
    ) -> Scan:
        scan, images = self._two_echoes(echo_times, coarse, entities)
        for number, image, te in zip((1, 2), images, echo_times):
            stem = self._stem("fmap", f"phase{number}", entities)
            self._write(scan, stem, export.siemens_phase(image), {"EchoTime": te})
        return scan
