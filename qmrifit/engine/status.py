"""Why a voxel has, or lacks, an estimate. The numbers are those of the status map."""

from qmrifit.engine.dialect import Mask, Status, inline

OUTSIDE_MASK = 0
FITTED = 1
NO_SIGNAL = 2
OUTSIDE_B1 = 3
AT_BOUND = 4
NOT_CONVERGED = 5
PARTLY_FITTED = 6
FILLED = 7
CLIPPED = 8

LABELS = {
    OUTSIDE_MASK: ("outside the mask", "Not fitted: air, or outside the supplied mask."),
    FITTED: ("fitted", "Every map has an estimate."),
    NO_SIGNAL: ("no signal", "An input is zero, negative, NaN or infinite."),
    OUTSIDE_B1: ("outside the B1 map", "A map that the fit needs (B1, or T1) has no value here."),
    AT_BOUND: ("at a bound", "The best fit is outside the range that the method can measure."),
    NOT_CONVERGED: ("not converged", "The fit did not settle."),
    PARTLY_FITTED: ("partly fitted", "Some maps alone are 0: T2* and R2*, or qMT's rate or a T2."),
    FILLED: ("filled", "A field map has no estimate of its own here, and is smoothed in from neighbours."),
    CLIPPED: ("clipped", "An input is at the ceiling of its numbers, such as 4095."),
}


@inline
def has_estimate(status: Status) -> Mask:
    """For lanes in a kernel, and for NumPy arrays."""
    return (status == FITTED) | (status == PARTLY_FITTED)
