"""A pulse-by-pulse MRI simulator. It shares no code or formula with the fits, so it can judge them."""

from qmrifit.simulate.dataset import Scanner
from qmrifit.simulate.grid import Grid, rigid_motion
from qmrifit.simulate.labels import Anatomy
from qmrifit.simulate.phantom import LABELS, Phantom, Tissue
from qmrifit.simulate.recording import Scan
from qmrifit.simulate.template import template_head

__all__ = [
    "LABELS",
    "Anatomy",
    "Grid",
    "Phantom",
    "Scan",
    "Scanner",
    "Tissue",
    "rigid_motion",
    "template_head",
]
