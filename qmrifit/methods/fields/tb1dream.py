"""TB1DREAM."""

from qmrifit.toolkit.declaration import Stage

STAGES: tuple[Stage, ...] = ()
