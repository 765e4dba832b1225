"""Magnetisation vectors, and the events of a pulse sequence that act on them."""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

Values = float | np.ndarray


class Spins(NamedTuple):
    """Magnetisation in the rotating frame, in units of its equilibrium value."""

    x: Values = 0.0
    y: Values = 0.0
    z: Values = 1.0

    @property
    def signal(self) -> np.ndarray:
        return np.asarray(self.x + 1j * self.y)


Event = Callable[[Spins], Spins]


def tip(angle: Values) -> Event:
    """A pulse about y, which takes z towards x."""
    cos, sin = np.cos(angle), np.sin(angle)
    return lambda m: Spins(cos * m.x + sin * m.z, m.y, cos * m.z - sin * m.x)


def refocus(angle: Values) -> Event:
    """A pulse about x, along which `tip` leaves the magnetisation."""
    cos, sin = np.cos(angle), np.sin(angle)
    return lambda m: Spins(m.x, cos * m.y - sin * m.z, cos * m.z + sin * m.y)


def precess(angle: Values) -> Event:
    """A turn about z, which adds `angle` to the phase of the signal."""
    cos, sin = np.cos(angle), np.sin(angle)
    return lambda m: Spins(cos * m.x - sin * m.y, cos * m.y + sin * m.x, m.z)


def relax(time: Values, t1: Values, t2: Values = np.inf) -> Event:
    along, across = np.exp(-np.divide(time, t1)), np.exp(-np.divide(time, t2))
    return lambda m: Spins(across * m.x, across * m.y, 1 + along * (m.z - 1))


def scale_z(factor: Values) -> Event:
    """A shaped pulse (adiabatic inversion, MT saturation), of which only the net effect is modelled."""
    return lambda m: Spins(m.x, m.y, factor * m.z)


def spoil(m: Spins) -> Spins:
    return Spins(0.0, 0.0, m.z)


def play(events: Iterable[Event], m: Spins | None = None) -> Spins:
    """Apply the events in turn, by default from equilibrium."""
    m = Spins() if m is None else m
    for event in events:
        m = event(m)
    return m


def _response_of_z(cycle: Sequence[Event]) -> tuple[Values, Values]:
    """For a spoiled cycle: the Mz that it leaves unchanged, and how much of a departure from it survives."""
    from_zero = play(cycle, Spins(z=0.0)).z
    survives = play(cycle, Spins(z=1.0)).z - from_zero
    return from_zero / (1 - survives), survives


def spoiled_steady_state(cycle: Sequence[Event]) -> Spins:
    """The state at the start of an endlessly repeated cycle that ends with no transverse magnetisation."""
    return Spins(z=_response_of_z(cycle)[0])


def repeat(cycle: Sequence[Event], count: float) -> list[Event]:
    """A spoiled cycle `count` times over. A fraction of a cycle is that power of its effect."""
    whole, fraction = divmod(count, 1)
    events = list(cycle) * int(whole)
    if fraction:
        target, survives = _response_of_z(cycle)
        events.append(lambda m: Spins(z=target + survives**fraction * (m.z - target)))
    return events


def _volume(a: Sequence[Values], b: Sequence[Values], c: Sequence[Values]) -> Values:
    return (
        a[0] * (b[1] * c[2] - b[2] * c[1])
        + a[1] * (b[2] * c[0] - b[0] * c[2])
        + a[2] * (b[0] * c[1] - b[1] * c[0])
    )


def steady_state(cycle: Sequence[Event]) -> Spins:
    """The state that one cycle leaves unchanged. Every event is affine, so four played probes find it."""
    offset = play(cycle, Spins(0.0, 0.0, 0.0))
    a, b, c = (
        [start - end + shift for start, end, shift in zip(probe, play(cycle, probe), offset)]
        for probe in (Spins(1.0, 0.0, 0.0), Spins(0.0, 1.0, 0.0), Spins(0.0, 0.0, 1.0))
    )
    # Cramer's rule broadcasts, and is far quicker than LAPACK on millions of 3 x 3 systems.
    whole = _volume(a, b, c)
    return Spins(_volume(offset, b, c) / whole, _volume(a, offset, c) / whole, _volume(a, b, offset) / whole)
