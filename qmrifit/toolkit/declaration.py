"""How a method declares itself. The help, the manual and the provenance are all made from this."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from qmrifit.bids.collection import Collection
from qmrifit.bids.grouping import Naming, declare_family
from qmrifit.engine.kernel import Kernel
from qmrifit.engine.voxel_loop import VoxelKernel
from qmrifit.errors import UsageError
from qmrifit.frozen import frozen
from qmrifit.toolkit.job import Job, Output
from qmrifit.toolkit.session import Session
from qmrifit.toolkit.workspace import Workspace

# The value of a setting that qmrifit chooses itself.
AUTO = "auto"


@frozen
class Setting:
    """Set with `--option METHOD.name=VALUE`. Its type is that of its default.

    With the default AUTO and no choices, it takes a number or `auto`.
    """

    name: str
    default: Any
    help: str
    choices: tuple[str, ...] = ()
    limits: tuple[float, float] = (0.0, math.inf)
    # The number that earlier releases wrote for `auto`, and that is still read so.
    old_auto: float | None = None

    def check(self, value: Any, method: str) -> Any:
        low, high = self.limits

        def in_range(number: Any) -> bool:
            return (
                isinstance(number, int | float)
                and not isinstance(number, bool)
                and low <= number <= high
                and math.isfinite(number)
            )

        span = f"from {low:g} to {high:g}" if high < math.inf else f"of at least {low:g}"
        if isinstance(self.default, bool):
            valid, wanted = isinstance(value, bool), "true or false"
        elif self.default == AUTO and not self.choices:
            if value == AUTO or (value == self.old_auto and value is not None and value is not False):
                return AUTO
            valid, wanted = in_range(value), f"auto, or a number {span}"
        elif isinstance(self.default, str):
            value = str(value)
            valid, wanted = value in self.choices or not self.choices, f"one of {', '.join(self.choices)}"
        elif isinstance(self.default, list):
            valid = (
                isinstance(value, list | tuple)
                and len(value) == 2
                and all(map(in_range, value))
                and value[0] < value[1]
            )
            wanted = f"[low, high], with numbers {span}"
        elif isinstance(self.default, int):
            valid, wanted = in_range(value) and isinstance(value, int), f"a whole number {span}"
        else:
            valid, wanted = in_range(value), f"a number {span}"
        if not valid:
            raise UsageError(f"--option {method}.{self.name} is {value!r}. Use {wanted}.")
        return list(value) if isinstance(value, tuple) else value


@frozen
class Method:
    name: str
    title: str
    # The collections that it takes, the fields that it reads, and the maps that it writes.
    takes: str
    writes: str
    algorithm: str
    references: tuple[str, ...]
    # Returns a volume for each planned output's key: a list for a 4-D image, a string for a text file.
    fit: Callable[[Workspace[Any]], Mapping[str, Any]]
    settings: tuple[Setting, ...] = ()
    # The kernels that it always runs, so that a first run can compile them side by side.
    kernels: tuple[Kernel | VoxelKernel, ...] = ()
    # A method whose --option settings apply to this one too.
    parent: str = ""
    # A method whose collections it takes over where their metadata call for it. --method of that chooses it.
    replaces: str = ""
    # What a user must know before trusting the maps.
    limits: str = ""


@frozen
class Stage:
    """Plans the collections of one family, choosing among some methods. Stages run in the
    registry's order.
    """

    family: str
    methods: tuple[Method, ...]
    plan: Callable[[Collection, Session], list[Job]]
    # The keys of outputs that later stages may need.
    provides: tuple[str, ...] = ()
    # Other maps that it always writes and that another method may write too.
    also_writes: tuple[str, ...] = ()
    # Splits or merges collections where the metadata say more than the names.
    select: Callable[[Sequence[Collection]], Sequence[Collection]] = list
    # An addition takes nothing from the other methods. Unless --method names it, a collection that it cannot
    # fit is a remark and no failure; and where names clash, its maps alone take desc-<method>.
    addition: bool = False
    # How the family's files are named. One of a family's stages says so.
    naming: Naming | None = None
    # Whether it can use phase, which a file of complex numbers holds without a part- in its name.
    uses_phase: bool = False
    # The sidecar fields that its model lets differ between images. Any other that changes the signal
    # must be constant, or draws a warning. None leaves that check to `plan`.
    may_vary: tuple[str, ...] | None = None

    def __post_init__(self) -> None:
        if self.naming:
            declare_family(self.family, self.naming)

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(method.name for method in self.methods)


def anatomical(*suffixes: str) -> list[Output]:
    """The standard maps, with their suffixes for keys."""
    units = {"T": "s", "R": "1/s", "M": "arbitrary", "S": "arbitrary", "P": "arbitrary"}
    special = {"MTRmap": "percent", "MWFmap": "percent", "MTsat": "percent"}
    return [Output(suffix, suffix, special.get(suffix) or units[suffix[0]]) for suffix in suffixes]


NOISE = Setting(
    "noise",
    AUTO,
    "The noise SD of the images, for error bars and Rician correction; auto estimates it.",
    old_auto=0,
)
RICIAN = Setting("rician", False, "Remove the bias of the Rician noise floor from the echo decay.")
# In seconds, and in 1/s. Both admit 10 ms to 10 s with room to spare.
T1_BOUNDS = (0.005, 15.0)
RATE_BOUNDS = (1 / 15.0, 10000.0)
