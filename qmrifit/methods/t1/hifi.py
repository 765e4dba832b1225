"""DESPOT1-HIFI."""

from qmrifit.toolkit.declaration import Stage

STAGES: tuple[Stage, ...] = ()
