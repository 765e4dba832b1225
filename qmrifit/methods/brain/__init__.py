"""The brain, its tissues and template space."""

from qmrifit.toolkit.declaration import Stage

STAGES: tuple[Stage, ...] = ()
