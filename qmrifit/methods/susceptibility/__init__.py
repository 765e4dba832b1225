"""Susceptibility mapping. `qsm` plans and declares it, and `pipeline` lists its steps."""

from qmrifit.methods.susceptibility.qsm import STAGES

__all__ = ["STAGES"]
