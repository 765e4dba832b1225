"""The collections that BIDS has no names for: Look-Locker, DESPOT1-HIFI, DREAM, qMT and ihMT."""

from collections.abc import Sequence
from functools import partial
from itertools import product

import numpy as np

from qmrifit.simulate import export, sequences, sequences_prepared, two_pools
from qmrifit.simulate.head import Samples
from qmrifit.simulate.recording import Entities, Recorder, Scan, Shot
from qmrifit.simulate.spins import Values

# The bound pool's share of the protons, for each unit of a tissue's mt_saturation: 13 % in white matter.
BOUND_FRACTION = 6.5
EXCHANGE_RATE = 20.0
BOUND_T2 = 11e-6
_DIPOLAR_T1 = 0.003


def _pools(mt_saturation: Values, t1: Values, t2: Values, dipolar_t1: float = 0.0) -> two_pools.Pools:
    return two_pools.Pools(BOUND_FRACTION * mt_saturation, EXCHANGE_RATE, t1, t2, BOUND_T2, dipolar_t1)


class FurtherScans(Recorder):
    """Angles are in degrees, times in seconds, offsets in hertz and pulse amplitudes in microtesla."""

    def look_locker(
        self,
        pulses: Sequence[int] = (3, 10, 20, 35, 55, 80, 110, 150, 200, 260),
        flip: float = 6,
        tr: float = 0.02,
        efficiency: float = 1.0,
        parts: Sequence[str] = ("mag",),
        entities: Entities = None,
    ) -> Scan:
        """An image at each of these `pulses` of a train that starts at the inversion."""
        head, angle = self._head(), np.radians(flip)
        signals = head.play(
            lambda s: sequences_prepared.look_locker(s.t1, s.b1 * angle, tr, pulses, efficiency)
        )
        common = {"LookLocker": True, "FlipAngle": flip, "RepetitionTimeExcitation": tr}
        shots = [
            Shot(head, signal * head.phase(), {"inv": n}, {**common, "InversionTime": round(pulse * tr, 9)})
            for n, (signal, pulse) in enumerate(zip(signals, pulses), 1)
        ]
        return self._record("anat", "IRT1", shots, entities, parts)

    def hifi(
        self,
        flips: Sequence[float] = (3, 18),
        tr: float = 0.005,
        inversion_times: Sequence[float] = (0.45,),
        shots: Sequence[float] = (0, 96),
        pause: float = 0.0,
        efficiency: float = 1.0,
        echo_times: Sequence[float] = (0.002,),
        entities: Entities = None,
    ) -> Scan:
        """A VFA collection whose last images follow an inversion. `pause` ends each of their cycles."""
        head, readout = self._head(), 5.0
        common = {"PulseSequenceType": "SPGR", "RepetitionTimeExcitation": tr}
        images: list[tuple[np.ndarray, dict[str, object]]] = [
            (head.spoiled_gre(flip, tr), {"FlipAngle": flip}) for flip in flips
        ]

        def prepared(s: Samples, time: float, cycle: float) -> list[np.ndarray]:
            angle = s.b1 * np.radians(readout)
            return [
                sequences_prepared.inversion_prepared_gre(s.t1, angle, tr, time, cycle, shots, efficiency)
            ]

        for time in inversion_times:
            cycle = round(time + shots[1] * tr + pause, 9)
            (signal,) = head.play(partial(prepared, time=time, cycle=cycle))
            fields = {"InversionTime": time, "RepetitionTimePreparation": cycle, "NumberShots": list(shots)}
            images.append((signal, {"FlipAngle": readout, **fields}))
        scans = [
            Shot(
                head,
                signal * head.decay(time),
                {"flip": number, "echo": echo if len(echo_times) > 1 else None},
                {**common, **own, "EchoTime": time},
            )
            for number, (signal, own) in enumerate(images, 1)
            for echo, time in enumerate(echo_times, 1)
        ]
        return self._record("anat", "VFA", scans, entities)

    def tb1dream(
        self,
        flip: float = 50,
        delay: float = 0.0,
        angle_map: bool = False,
        coarse: bool = True,
        entities: Entities = None,
    ) -> Scan:
        """The raw pair; or with `angle_map` the scanner's map in tenths of a degree, free of noise."""
        grid = self.coarse_grid if coarse else self.grid
        head, sidecar = self._head(grid), {"FlipAngle": flip}
        export.ignore(self.root, "*_TB1DREAM.*")
        if angle_map:
            scan = Scan(grid, head.tissue, gain=10.0 * flip, sigma=0.0)
            stem = self._stem("fmap", "TB1DREAM", entities, {"acq": "famp"})
            self._write(scan, stem, head.volume(scan.gain * head.b1), sidecar)
            return scan
        pair = head.play(
            lambda s: sequences_prepared.dream(s.t1, s.b1 * np.radians(flip), s.b1 * np.radians(6), delay)
        )
        shots = [Shot(head, signal, {"acq": role}, sidecar) for role, signal in zip(("fid", "ste"), pair)]
        return self._record("fmap", "TB1DREAM", shots, entities, grid=grid)

    def qmt(
        self,
        amplitudes: Sequence[float] = (1.3, 3.9),
        offsets: Sequence[float] = (443, 1088, 2732, 6862, 17235),
        duration: float = 0.01,
        tr: float = 0.025,
        flip: float = 7,
        entities: Entities = None,
    ) -> Scan:
        """mt-off, then each amplitude at each offset. The pulses' power is spread evenly over time."""
        head = self._head()
        saturation, t1, t2 = (head.own(name).astype(float) for name in ("mt_saturation", "t1", "t2"))
        pools = _pools(saturation, t1, t2)
        plain, common = head.spoiled_gre(flip, tr), {"FlipAngle": flip, "RepetitionTimeExcitation": tr}
        shots = [Shot(head, plain, {"mt": "off"}, {**common, "MTState": False})]
        for (level, amplitude), offset in product(enumerate(amplitudes, 1), offsets):
            steady = 1e-6 * amplitude * head.b1 * np.sqrt(duration / tr)
            left = two_pools.continuous_wave(pools, steady, offset + head.pick(head.tissue.off_resonance))
            pulse = {"MTOffsetFrequency": offset, "MTPulseDuration": duration, "MTPulseB1rms": amplitude}
            names = {"acq": f"p{level}f{offset:g}".replace("-", "m"), "mt": "on"}
            shots.append(Shot(head, plain * left, names, {**common, "MTState": True, **pulse}))
        export.ignore(self.root, "*_QMT.*")
        return self._record("anat", "QMT", shots, entities)

    def ihmt(
        self, amplitude: float = 3.0, offset: float = 7000, suffix: str = "ihMT", entities: Entities = None
    ) -> Scan:
        """No saturation; continuous saturation at +offset, at -offset, and twice at both."""
        head, common = self._head(), {"FlipAngle": 7, "RepetitionTimeExcitation": 0.01}
        saturations = {
            "nosat": (0.0, offset, False),
            "singlepos": (amplitude, offset, False),
            "singleneg": (amplitude, -offset, False),
            "dual1": (amplitude, offset, True),
            "dual2": (amplitude, -offset, True),
        }
        signals = head.play(
            lambda s: [
                sequences.prepared_readout(0.0, s.b1 * np.radians(7))
                * two_pools.continuous_wave(
                    _pools(s.mt_saturation, s.t1, s.t2, _DIPOLAR_T1), 1e-6 * size * s.b1, hertz, both_sides
                )
                for size, hertz, both_sides in saturations.values()
            ]
        )
        shots = [
            Shot(head, signal, {"acq": role, "mt": "on" if size else "off"}, {**common, "MTState": size > 0})
            for (role, (size, _, _)), signal in zip(saturations.items(), signals)
        ]
        export.ignore(self.root, f"*_{suffix}.*")
        return self._record("anat", suffix, shots, entities)
