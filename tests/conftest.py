import pytest
from hypothesis import HealthCheck, settings

from qmrifit.simulate import Phantom, Scanner

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture
def raw(tmp_path):
    return tmp_path / "raw"


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


@pytest.fixture
def scanner(raw):
    """Noise-free, with a B1 field."""
    return Scanner(raw)


@pytest.fixture
def small(raw):
    """Noise-free, tiny and with B1 of 1: for tests of files and metadata."""
    return Scanner(raw, shape=(12, 14, 12), phantom=Phantom(b1_spread=0))
