"""The collections that go in anat/."""

from collections.abc import Sequence
from itertools import product
from typing import Any

from qmrifit.simulate import export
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


def _gradient_echoes(
    head: Head,
    role: dict[str, Any],
    flip: float,
    tr: float,
    echo_times: Sequence[float] | None = None,
    mt: bool | None = None,
) -> list[Shot]:
    """One spoiled scan. With no echo times it is read at once, and its sidecar has no EchoTime."""
    signal = head.spoiled_gre(flip, tr, bool(mt))
    sidecar = {"PulseSequenceType": "SPGR", "FlipAngle": flip, "RepetitionTimeExcitation": tr, "MTState": mt}
    if mt is not None:
        role = {**role, "mt": "on" if mt else "off"}
    if echo_times is None:
        return [Shot(head, signal, role, sidecar)]
    return [
        Shot(
            head,
            signal * head.decay(te),
            {**role, "echo": number if len(echo_times) > 1 else None},
            {**sidecar, "EchoTime": te},
        )
        for number, te in enumerate(echo_times, 1)
    ]


def _multiples(spacing: float, count: int) -> list[float]:
    return [round(spacing * number, 9) for number in range(1, count + 1)]


class AnatomicalScans(Recorder):
    """Angles are in degrees and times in seconds. A `motion` has a 4 x 4 matrix or None for each scan."""

    def _flip_numbers(self, kind: str, count: int, entities: Entities) -> range:
        """SPGR and SSFP share the suffix VFA, so whichever comes second numbers on from the first."""
        taken = self._flip_indices.setdefault(self._stem("anat", "VFA", entities), {})
        start = taken[kind].start if kind in taken else max((r.stop for r in taken.values()), default=1)
        taken[kind] = range(start, start + count)
        return taken[kind]

    def vfa(
        self,
        flips: Sequence[float] = (3, 20),
        trs: float | Sequence[float] = 0.015,
        echo_times: Sequence[float] | None = None,
        motion: Motions = None,
        entities: Entities = None,
    ) -> Scan:
        count = len(flips)
        numbers = self._flip_numbers("SPGR", count, entities)
        shots = []
        for number, flip, tr, moved in zip(
            numbers, flips, one_each(trs, count, "trs"), one_each(motion, count, "motion")
        ):
            shots += _gradient_echoes(self._head(motion=moved), {"flip": number}, flip, tr, echo_times)
        return self._record("anat", "VFA", shots, entities)

    def ssfp(
        self,
        flips: Sequence[float] = (12, 30, 60),
        increments: Sequence[float] = (180,),
        tr: float = 0.005,
        entities: Entities = None,
    ) -> Scan:
        """Every flip angle at the first phase increment, then every one at the next."""
        head = self._head()
        settings = list(product(increments, flips))
        common = {"PulseSequenceType": "SSFP", "RepetitionTimeExcitation": tr, "EchoTime": tr / 2}
        shots = [
            Shot(
                head,
                head.ssfp(flip, tr, increment),
                {"flip": number},
                {**common, "FlipAngle": flip, "SpoilingRFPhaseIncrement": increment},
            )
            for number, (increment, flip) in zip(
                self._flip_numbers("SSFP", len(settings), entities), settings
            )
        ]
        return self._record("anat", "VFA", shots, entities)

    def irt1(
        self,
        inversion_times: Sequence[float] = (0.05, 0.4, 1.1, 2.5),
        parts: Sequence[str] = ("mag",),
        tr: float | None = None,
        inversion_angle: float | None = None,
        entities: Entities = None,
    ) -> Scan:
        """By default `tr` is 0.5 s over the longest inversion time, and the inversion is 180 degrees x b1."""
        head = self._head()
        tr = tr or max(inversion_times) + 0.5
        shots = [
            Shot(
                head,
                head.inversion_recovery(ti, tr, inversion_angle) * head.phase(),
                {"inv": number},
                {"PulseSequenceType": "IR", "InversionTime": ti, "RepetitionTimeExcitation": tr},
            )
            for number, ti in enumerate(inversion_times, 1)
        ]
        return self._record("anat", "IRT1", shots, entities, parts)

    def mp2rage(
        self,
        parts: Sequence[str] = ("mag", "phase"),
        unit1: bool = False,
        echo_times: Sequence[float] | None = None,
        shots: float | Sequence[float] = (35, 72),
        inversion_times: Sequence[float] = (0.8, 2.7),
        flips: Sequence[float] = (4, 5),
        trs: float | Sequence[float] | None = None,
        preparation_tr: float = 6.0,
        efficiency: float = 0.96,
        entities: Entities = None,
    ) -> Scan:
        """The second block reads all `echo_times`, the first block only the first of them.

        By default `trs` is 6.7 ms, or in a multi-echo second block 3 ms over the last echo time.
        """
        head = self._head()
        times: list[float | None] = [None] if echo_times is None else list(echo_times)
        if trs is None:
            trs = (0.0067, 0.0067 if echo_times is None else round(max(echo_times) + 0.003, 9))
        trs = one_each(trs, 2, "trs")
        signals = head.two_block(preparation_tr, inversion_times, flips, trs, shots, efficiency)
        common = {"RepetitionTimePreparation": preparation_tr, "NumberShots": shots}
        images = [
            Shot(
                head,
                signals[block] * head.decay(te or 0) * head.phase(te or 0),
                {"inv": block + 1, "echo": number if len(block_times) > 1 else None},
                {
                    **common,
                    "InversionTime": inversion_times[block],
                    "FlipAngle": flips[block],
                    "RepetitionTimeExcitation": trs[block],
                    "EchoTime": te,
                },
            )
            for block, block_times in enumerate([times[:1], times])
            for number, te in enumerate(block_times, 1)
        ]
        scan = self._record("anat", "MP2RAGE", images, entities, parts)
        if unit1:
            # The same names draw the same noise as the inversions on disk.
            first, second = (
                self._acquire(scan, shot, self._stem("anat", "MP2RAGE", entities, shot.entities))
                for shot in images[:2]
            )
            uniform = self._stored(export.uniform_image(first, second))
            self._write(scan, self._stem("anat", "UNIT1", entities), uniform, common)
        return scan

    def megre(
        self,
        echo_times: Sequence[float] = (0.004, 0.010, 0.016, 0.022, 0.028, 0.034),
        phase: bool = False,
        flip: float = 15,
        tr: float | None = None,
        entities: Entities = None,
    ) -> Scan:
        """By default `tr` is 6 ms over the last echo time."""
        head = self._head()
        shots = _gradient_echoes(head, {}, flip, tr or round(max(echo_times) + 0.006, 9), echo_times)
        if phase:
            shots = [s._replace(signal=s.signal * head.phase(te)) for s, te in zip(shots, echo_times)]
        return self._record("anat", "MEGRE", shots, entities, ("mag", "phase") if phase else ("mag",))

    def mtr(
        self, flip: float = 6, tr: float = 0.028, motion: Motions = None, entities: Entities = None
    ) -> Scan:
        """The scans are mt-off and mt-on, in that order."""
        shots = []
        for mt, moved in zip((False, True), one_each(motion, 2, "motion")):
            shots += _gradient_echoes(self._head(motion=moved), {}, flip, tr, mt=mt)
        return self._record("anat", "MTR", shots, entities)

    def _three_contrasts(
        self,
        flips: Sequence[float],
        trs: float | Sequence[float],
        echo_times: Sequence[Sequence[float] | None],
        motion: Motions,
    ) -> dict[str, list[Shot]]:
        numbers = (1, 2, 1 if flips[2] == flips[0] else 3)
        scans = zip(
            CONTRASTS, numbers, flips, one_each(trs, 3, "trs"), echo_times, one_each(motion, 3, "motion")
        )
        return {
            name: _gradient_echoes(self._head(motion=moved), {"flip": number}, flip, tr, times, name == "MTw")
            for name, number, flip, tr, times, moved in scans
        }

    def mts(
        self,
        flips: Sequence[float] = (6, 20, 6),
        trs: float | Sequence[float] = 0.028,
        motion: Motions = None,
        entities: Entities = None,
    ) -> Scan:
        """The scans are PDw, T1w and MTw, in that order."""
        contrasts = self._three_contrasts(flips, trs, [None] * 3, motion)
        return self._record("anat", "MTS", [shots[0] for shots in contrasts.values()], entities)

    def mpm(
        self,
        echoes: int | Sequence[int] = (8, 8, 6),
        receive: bool = False,
        motion: Motions = None,
        flips: Sequence[float] = (6, 21, 6),
        trs: float | Sequence[float] = 0.025,
        spacing: float = 0.0023,
        entities: Entities = None,
    ) -> Scan:
        """The scans are PDw, T1w and MTw, in that order. With `receive`, each has its own `head_coil`."""
        echo_times = [_multiples(spacing, count) for count in one_each(echoes, 3, "echoes")]
        shots = []
        for name, scans in self._three_contrasts(flips, trs, echo_times, motion).items():
            shading = scans[0].head.pick(contrast_shading(self.grid, name)) if receive else 1.0
            shots += [Shot(s.head, s.signal * shading, {**s.entities, "acq": name}, s.sidecar) for s in scans]
        return self._record("anat", "MPM", shots, entities)

    def mese(
        self,
        echoes: int = 12,
        spacing: float = 0.010,
        myelin: bool = False,
        refocusing: float | None = None,
        entities: Entities = None,
    ) -> Scan:
        """`refocusing` is the actual angle everywhere; by default it is 180 degrees x b1.

        With `myelin`, the fraction `mwf` of the water has a T2 of 20 ms, and the rest the tissue's.
        """
        head = self._head()
        train = zip(head.cpmg(spacing, echoes, myelin, refocusing), _multiples(spacing, echoes))
        shots = [
            Shot(head, signal, {"echo": number}, {"PulseSequenceType": "SE", "EchoTime": te})
            for number, (signal, te) in enumerate(train, 1)
        ]
        return self._record("anat", "MESE", shots, entities)

    def t1rho(
        self,
        spin_lock_times: Sequence[float] = (0.002, 0.02, 0.04, 0.06, 0.09),
        frequency: float = 500,
        suffix: str = "T2w",
        entities: Entities = None,
    ) -> Scan:
        """BIDS has no entity for the spin-lock time, so the validator is told to pass these files by."""
        head = self._head()
        shots = [
            Shot(head, head.spin_lock(tsl), {"tsl": n}, {"SpinLockTime": tsl, "SpinLockFrequency": frequency})
            for n, tsl in enumerate(spin_lock_times, 1)
        ]
        export.ignore(self.root, "*_tsl-*")
        return self._record("anat", suffix, shots, entities)
