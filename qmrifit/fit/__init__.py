"""One function for each method, on NumPy arrays.

The last axis of `signals` runs over the images, and the others over voxels. Times are in seconds and angles
in degrees, as in sidecars. `b1` is a ratio (1 is nominal); like `t1` and `mask` it has the shape of one
image, or is a scalar. Each function returns float32 arrays by their BIDS suffix, in the units of the
command's maps, and a uint8 "status" whose codes `STATUS` names. A voxel with no estimate is 0. Nothing is
masked or smoothed unless asked.
"""

from qmrifit.engine.status import LABELS
from qmrifit.fit.brain import pd, unicort
from qmrifit.fit.cleaning import denoise, unring
from qmrifit.fit.diffusion import dki, dti, qti
from qmrifit.fit.fields import b0, rb1cor, tb1afi, tb1dam, tb1dream, tb1epi, tb1rfm, tb1srge, tb1tfl
from qmrifit.fit.mt import ihmt, mpm, mpm_me, mtr, mts, qmt
from qmrifit.fit.susceptibility import qsm
from qmrifit.fit.t1 import despot1, despot1_hifi, irt1, look_locker, mp2rage, mp2rage_me
from qmrifit.fit.t2 import despot2, despot2_fm, megre, mese, mwf, t1rho

__all__ = [
    "STATUS",
    "b0",
    "denoise",
    "despot1",
    "despot1_hifi",
    "despot2",
    "despot2_fm",
    "dki",
    "dti",
    "ihmt",
    "irt1",
    "look_locker",
    "megre",
    "mese",
    "mp2rage",
    "mp2rage_me",
    "mpm",
    "mpm_me",
    "mtr",
    "mts",
    "mwf",
    "pd",
    "qmt",
    "qsm",
    "qti",
    "rb1cor",
    "t1rho",
    "tb1afi",
    "tb1dam",
    "tb1dream",
    "tb1epi",
    "tb1rfm",
    "tb1srge",
    "tb1tfl",
    "unicort",
    "unring",
]
STATUS = {code: name for code, (name, _) in LABELS.items()}
