"""Pulse sequences on broadcastable arrays, in seconds, hertz and radians, for a magnetisation of 1."""

from qmrifit.simulate.sequences_echo import (
    cpmg,
    rf_spoiled_gre,
    signed_cpmg,
    signed_echo_pair,
    spin_and_stimulated_echo,
)
from qmrifit.simulate.sequences_steady import (
    afi,
    balanced_ssfp,
    inversion_recovery,
    prepared_readout,
    spin_lock,
    spoiled_gre,
    two_block,
)

__all__ = [
    "afi",
    "balanced_ssfp",
    "cpmg",
    "inversion_recovery",
    "prepared_readout",
    "rf_spoiled_gre",
    "signed_cpmg",
    "signed_echo_pair",
    "spin_and_stimulated_echo",
    "spin_lock",
    "spoiled_gre",
    "two_block",
]
