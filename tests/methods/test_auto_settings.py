"""A setting that is chosen for you says `auto`, and the number that once meant that still does."""

import pytest

from qmrifit.errors import UsageError
from qmrifit.methods.registry import resolve_settings


@pytest.mark.parametrize(
    ("method", "name", "old"),
    [
        ("DESPOT1", "spoiling_t2", 0),
        ("MPM", "mt_c", 0.0),
        ("MESE", "t1", 0),
        ("MWF", "t1", 0),
        ("TB1EPI", "t1", 0),
        ("TB1AFI", "smoothing", -1),
        ("RB1COR", "smoothing", -1.0),
        ("TB1map", "nominal", 0),
    ],
)
def test_auto(method, name, old):
    def read(value):
        return resolve_settings({method: {name: value}})[method][name]

    assert [resolve_settings({})[method][name], read("auto"), read(old), read(1.5)] == ["auto"] * 3 + [1.5]
    with pytest.raises(UsageError, match="auto, or a number"):
        read(-2)
