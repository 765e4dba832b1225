"""`@frozen` behaves as a frozen dataclass does."""

import pickle
from dataclasses import FrozenInstanceError, asdict, field, replace

import pytest

from qmrifit.frozen import frozen, frozen_unique


@frozen
class Pulse:
    flip: float
    tr: float = 0.02
    notes: tuple = field(default_factory=tuple, compare=False, repr=False)


@frozen_unique
class Scan:
    pulse: Pulse


def test_it_is_made_compared_shown_and_copied_by_its_fields():
    pulse = Pulse(3, notes=("low",))
    assert (pulse, hash(pulse)) == (Pulse(flip=3, tr=0.02), hash(Pulse(3, 0.02)))
    assert replace(pulse, tr=1) == Pulse(3, 1) != pulse
    assert repr(Scan(pulse)) == "Scan(pulse=Pulse(flip=3, tr=0.02))"
    assert asdict(pickle.loads(pickle.dumps(Scan(pulse)))) == {
        "pulse": {"flip": 3, "tr": 0.02, "notes": ("low",)}
    }
    assert Scan(pulse) != Scan(pulse)
    with pytest.raises(FrozenInstanceError):
        pulse.flip = 4


@pytest.mark.parametrize(
    ("positional", "named"), [((), {}), ((1, 2, 3, 4), {}), ((1,), {"flip": 1}), ((1,), {"te": 1})]
)
def test_wrong_arguments_are_refused(positional, named):
    with pytest.raises(TypeError):
        Pulse(*positional, **named)
