"""Look-Locker."""

from qmrifit.toolkit.declaration import Stage

STAGES: tuple[Stage, ...] = ()
