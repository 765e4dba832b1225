"""Has the kernels that a plan needs compiled side by side, while its first images are read."""

from collections.abc import Iterator, Sequence

from qmrifit.engine.kernel import Kernel, order_all
from qmrifit.images.resample_kernel import RESAMPLE
from qmrifit.methods.registry import METHODS
from qmrifit.options import Options
from qmrifit.toolkit.job import Job


def _needed(job: Job) -> Iterator[Kernel]:
    has_errors = any(output.kind == "stderr" for output in job.outputs)
    for kernel in METHODS[job.method].kernels:
        if isinstance(kernel, Kernel):
            yield kernel
        else:
            yield from (kernel.fit, kernel.variant(has_errors))
    if job.needs:
        yield RESAMPLE


def order_kernels(jobs: Sequence[Job], options: Options, most_processes: int) -> None:
    """In the order in which they are needed. One that is not foreseen here is compiled when it is called."""
    order_all([RESAMPLE] * options.register, most_processes)
    order_all((kernel for job in jobs for kernel in _needed(job)), most_processes)
