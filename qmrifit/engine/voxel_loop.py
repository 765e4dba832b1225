"""The one loop over voxels. It gives every method statuses, residuals, error bars and Rician correction."""

from collections.abc import Callable
from typing import Any, get_type_hints

from qmrifit.engine.batch import Batch, Block, load, lower_to_floor, store, then
from qmrifit.engine.dialect import WIDTH, Cells, LaneArray, PerSignal, Status, any_of, copy, declared, jit
from qmrifit.engine.kernel import Kernel
from qmrifit.engine.standard_errors import error_writer
from qmrifit.engine.status import FITTED, has_estimate

_RICIAN_PASSES = 30


@declared
class Call:
    batch: Batch
    block: Block
    # The declarations of these are each kernel's own.
    protocol: Any
    known: Any
    work: Any
    parameters: Any
    out: Any


class VoxelKernel:
    """A model of one voxel, in three functions, whose annotations are its declaration.

        estimate(y, known, protocol, work, parameters) -> status     finds the parameters
        signal(parameters, known, protocol, work, curve)             is the signal equation
        derive(parameters, known, protocol, work, out) -> status     makes the maps

    `protocol` is a `declared` class; the others are `Cells`. Parameters should be of order 1. The signals
    `y` peak at 1, unless `normalised` is false. With `lanes` false, it takes one voxel at a time in float64,
    and may branch freely.
    """

    def __init__(
        self,
        name: str,
        estimate: Callable[..., Status],
        signal: Callable[..., None],
        derive: Callable[..., Status],
        *,
        lanes: bool = True,
        normalised: bool = True,
        has_errors: bool = True,
    ) -> None:
        hints = [hint for key, hint in get_type_hints(derive).items() if key != "return"]
        self.parameters, self.known, self.protocol, self.work, self.out = hints
        self.normalised = normalised
        roles = {role: getattr(self, role) for role in ("protocol", "known", "work", "parameters", "out")}
        shared: dict[str, Any] = {
            "declaration": type(f"{name}_call", (Call,), {"__annotations__": roles}),
            "module": self.out.__module__,
            "width": WIDTH if lanes else 1,
        }
        self.fit = Kernel(name, _loop(estimate, signal, derive, None), **shared)
        # Apart, so that a run without error bars compiles less.
        self.fit_with_errors = self.fit
        if has_errors:
            loop = _loop(estimate, signal, derive, error_writer(signal, derive))
            self.fit_with_errors = Kernel(f"{name}_errors", loop, **shared)

    @classmethod
    def closed_form(cls, name: str, formula: Callable[..., Status], **options: bool) -> "VoxelKernel":
        """For maps that follow directly from the signals: `formula(y, known, protocol, work, out)`."""

        @jit
        def derive(parameters: _Signals, known: Any, protocol: Any, work: Any, out: Any) -> Status:
            return formula(parameters.y, known, protocol, work, out)

        _, *hints = (hint for key, hint in get_type_hints(formula).items() if key != "return")
        derive.__annotations__ |= dict(zip(("known", "protocol", "work", "out"), hints))
        return cls(name, _take_signals, _give_signals, derive, **options)

    def variant(self, errors: bool) -> Kernel:
        return self.fit_with_errors if errors else self.fit


class _Signals(Cells):
    y: PerSignal


@jit
def _take_signals(y: LaneArray, _known: Any, _protocol: Any, _work: Any, parameters: _Signals) -> Status:
    copy(y, parameters.y)
    return FITTED


@jit
def _give_signals(parameters: _Signals, _known: Any, _protocol: Any, _work: Any, curve: LaneArray) -> None:
    copy(parameters.y, curve)


def _loop(estimate: Any, signal: Any, derive: Any, write_errors: Any) -> Callable[[Call], None]:
    with_errors = write_errors is not None

    def loop(call: Call) -> None:
        batch, block = call.batch, call.block
        needs_curve = batch.removes_floor | (batch.rmse.size + batch.curves.size + batch.errors.size > 0)
        for index in range(batch.statuses.size):
            status = load(batch, index, block, call.known.flat)
            refit = status == FITTED
            for attempt in range(_RICIAN_PASSES if any_of(refit) else 0):
                found = estimate(block.y, call.known, call.protocol, call.work, call.parameters)
                if needs_curve:
                    signal(call.parameters, call.known, call.protocol, call.work, block.curve)
                if batch.removes_floor and attempt + 1 < _RICIAN_PASSES and any_of(refit):
                    refit = lower_to_floor(batch, block, refit & has_estimate(found))
                    continue
                status = then(status, found)
                if any_of(has_estimate(status)):
                    status = then(
                        status, derive(call.parameters, call.known, call.protocol, call.work, call.out)
                    )
                break
            good = store(batch, index, block, call.out.flat, status)
            if with_errors:  # noqa: SIM102 (apart, so that numba drops the branch)
                if batch.errors.size and any_of(good):
                    write_errors(call, index, good)

    return loop
