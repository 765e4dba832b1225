"""Expands the events of an aDWI-BIDS encoding to a gradient waveform, and integrates it to a b-tensor."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from qmrifit.frozen import frozen
from qmrifit.notes import Notes

# The proton's, in rad/s/T.
GAMMA = 2.6752218744e8
# Files give ms and mT/m.
_MILLI = 1e-3
# The share of its peak that the dephasing may keep at the end: sampled waveforms are rounded.
_REFOCUSED = 0.01
_KNOWN = re.compile(r"(gr_pair|fwf_pair|rf_ex|rf_ref)_?\d*")
_ACTIVE_NAME = re.compile("gr|fwf|rf", re.IGNORECASE)
_GRADIENT_KEY = re.compile("ampl|[xyz]grad.*")

# Gives the value of a key in a binary file, from the file's name as an event writes it and the key.
Lookup = Callable[[Any, Any], Any]


class WaveformError(Exception):
    """The cause and the cure. The caller knows the file and the level."""


@frozen
class _Lobe:
    """A gradient on one axis: straight between its corners, and 0 outside them."""

    axis: int
    times: np.ndarray
    amplitudes: np.ndarray


@frozen
class _Subevent:
    name: str
    fields: Mapping[str, Any]
    binary: Any
    lookup: Lookup

    def array(self, key: str, default: float | None = None) -> np.ndarray:
        if (value := self.fields.get(key, default)) is None:
            raise WaveformError(f"{self.name} has no {key}. Add it.")
        if isinstance(value, dict) and "indr" in value:
            value = self.lookup(self.binary, value["indr"])
        flat = value if isinstance(value, list | tuple) else [value]
        if not all(type(item) in (int, float) and abs(item) < 1e12 for item in flat):
            raise WaveformError(f"{key} of {self.name} is {str(value)[:60]}. Give finite numbers.")
        return np.array(flat, float)

    def number(self, key: str, default: float | None = None) -> float:
        if (values := self.array(key, default)).size != 1:
            raise WaveformError(f"{key} of {self.name} has {values.size} values. Give one.")
        return float(values[0])

    def time(self, key: str, default: float | None = None) -> float:
        if (value := self.number(key, default)) < 0 and key != "t_o":
            raise WaveformError(f"{key} of {self.name} is {value:g}. A duration cannot be negative.")
        return value * _MILLI

    def per_axis(self, key: str) -> np.ndarray:
        """In SI units. One time serves all three axes."""
        values = self.array(key)
        if values.size != 3 and (values.size != 1 or key == "ampl"):
            raise WaveformError(f"{key} of {self.name} has {values.size} value(s). Give x, y and z.")
        return np.broadcast_to(values * _MILLI, 3)

    def pair(self, origin: float, axis: int, pulses: Sequence[tuple[np.ndarray, np.ndarray]]) -> list[_Lobe]:
        """Two pulses, each with times from its own start."""
        start, spacing, polarity = origin + self.time("t_o", 0), self.time("t_bdel"), self.number("pol", 1)
        if abs(polarity) != 1:
            raise WaveformError(f"pol of {self.name} is {polarity:g}. Give 1 or -1.")
        (times, first), (later, second) = pulses
        if spacing < times[-1] - 1e-9:
            raise WaveformError(
                f"t_bdel of {self.name} is {spacing / _MILLI:g} ms, but its first pulse lasts "
                f"{times[-1] / _MILLI:g} ms. Give the time from the start of one pulse to that of the other."
            )
        return [_Lobe(axis, start + times, first), _Lobe(axis, start + spacing + later, polarity * second)]


def _trapezoids(pair: _Subevent, origin: float, notes: Notes) -> Iterator[_Lobe]:
    timings = np.stack([pair.per_axis(key) for key in ("t_r", "t_p", "t_f")], axis=1)
    if (timings < 0).any():
        raise WaveformError(f"t_r, t_p or t_f of {pair.name} is negative. Give durations.")
    stated = np.unique(timings[timings.any(axis=1)], axis=0)
    for axis, (amplitude, timing) in enumerate(zip(pair.per_axis("ampl"), timings)):
        if amplitude == 0:
            continue
        # The format's own example of double encoding times its y pulses in the place of x.
        if not timing.any():
            if len(stated) != 1:
                raise WaveformError(
                    f"{pair.name} has an amplitude on {'xyz'[axis]} but no duration. Give t_r, t_p and t_f."
                )
            timing = stated[0]
            notes.assume("A gr_pair axis with an amplitude but no duration takes the other axes' timing.")
        pulse = np.r_[0, np.cumsum(timing)], amplitude * np.array([0.0, 1.0, 1.0, 0.0])
        yield from pair.pair(origin, axis, (pulse, pulse))


def _free_waveforms(pair: _Subevent, origin: float) -> Iterator[_Lobe]:
    for axis, amplitude in enumerate(pair.per_axis("ampl")):
        if amplitude == 0:
            continue
        pulses = []
        for number in (1, 2):
            shape = pair.array(key := f"{'xyz'[axis]}grad{number}")
            if shape.size < 2 or np.abs(shape).max() > 1.01:
                raise WaveformError(
                    f"{key} of {pair.name} must be two or more samples from -1 to 1. Put its scale in ampl."
                )
            pulses.append((np.linspace(0, pair.time(f"t_sdel{number}"), shape.size), amplitude * shape))
        yield from pair.pair(origin, axis, pulses)


def _expand(events: Any, lookup: Lookup, notes: Notes) -> tuple[list[_Lobe], list[float]]:
    """The gradients, and the times at which their effect is reversed."""
    if not isinstance(events, list) or not all(isinstance(event, dict) for event in events):
        raise WaveformError('it is not a list of events. Write [{"gr_pair": {...}, "meta": {...}}, ...].')
    lobes: list[_Lobe] = []
    centres: dict[str, list[float]] = {"rf_ex": [], "rf_ref": []}
    origin = 0.0
    for index, event in enumerate(events):
        meta = event["meta"] if isinstance(event.get("meta"), dict) else {}
        if meta.get("trf") or meta.get("tr"):
            raise WaveformError(
                f"event {index} has a transformation (trf), which the format does not define. "
                "Use the columns x, y, z and s of the table."
            )
        for name, fields in event.items():
            known = _KNOWN.fullmatch(name)
            if known and isinstance(fields, dict):
                subevent = _Subevent(f"{name} in event {index}", fields, meta.get("indr"), lookup)
                if known[1] == "gr_pair":
                    lobes += _trapezoids(subevent, origin, notes)
                elif known[1] == "fwf_pair":
                    lobes += _free_waveforms(subevent, origin)
                else:
                    centres[known[1]].append(origin + subevent.time("t_o", 0) + subevent.time("t_dur", 0) / 2)
            elif name == "gr_spiral" and meta.get("ev_type") == "readout":
                notes.assume("The readout's gr_spiral is taken to add no diffusion weighting.")
            elif _ACTIVE_NAME.match(name) or (
                isinstance(fields, dict) and any(map(_GRADIENT_KEY.fullmatch, fields))
            ):
                raise WaveformError(
                    f"the subevent {name} of event {index} is unknown or no object, so its effect cannot be "
                    "computed. Describe it as gr_pair, fwf_pair, rf_ex or rf_ref."
                )
            elif name != "meta" and not name.startswith("readout"):
                notes.assume(f"The subevent {name} is taken to add no diffusion weighting.")
        if index < len(events) - 1:
            origin += _Subevent(f"meta of event {index}", meta, meta.get("indr"), lookup).time("t_ev")
    if lobes and max(centres["rf_ex"], default=-np.inf) > min(lobe.times[0] for lobe in lobes) + 1e-9:
        raise WaveformError(
            "an rf_ex comes after a gradient has begun. Correct its t_o; "
            "for a stimulated echo, write the storage period as one rf_ref."
        )
    return lobes, centres["rf_ref"]


def b_tensor(events: Any, lookup: Lookup, notes: Notes) -> np.ndarray:
    """The integral of q q' in s/m². It is exact: between corners q is quadratic, and three nodes suffice."""
    lobes, reversals = _expand(events, lookup, notes)
    if not lobes:
        return np.zeros((3, 3))
    corners = np.unique(np.concatenate([lobe.times for lobe in lobes]))
    corners = np.union1d(corners, np.clip(reversals, corners[0], corners[-1]))
    starts, widths = corners[:-1], np.diff(corners)
    # Sampled inside each interval, because a gradient may jump at its ends.
    probes = starts + np.array([[0.25], [0.75]]) * widths
    gradient = np.zeros((3, *probes.shape))
    for lobe in lobes:
        gradient[lobe.axis] += np.interp(probes, lobe.times, lobe.amplitudes, left=0, right=0)
    gradient *= GAMMA * (-1.0) ** np.searchsorted(np.sort(reversals), starts + widths / 2)
    mean, rise = gradient.mean(axis=1), 2 * (gradient[:, 1] - gradient[:, 0])
    q_after = np.cumsum(mean * widths, axis=1)

    nodes, weights = np.polynomial.legendre.leggauss(3)
    share = (nodes[:, None, None] + 1) / 2
    q = q_after + widths * (share - 1) * (mean + rise * share / 2)
    left, peak = np.linalg.norm(q_after[:, -1:]), np.linalg.norm(q, axis=1).max(initial=0)
    if left > _REFOCUSED * peak:
        names = dict.fromkeys(name for event in events for name in event if "_pair" in name)
        raise WaveformError(
            f"the waveform of {', '.join(names)} does not refocus: {100 * min(left / peak, 1):.0f} % of its "
            "peak dephasing is left. Check pol, the amplitudes and the time of each rf_ref."
        )
    return np.einsum("n,t,nit,njt->ij", weights / 2, widths, q, q)
