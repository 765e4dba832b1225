"""kernel_speed.py FOLDER THREADS: the voxels a second of a workload's last fit, without reading or writing.

It starts the clock when a line arrives on standard input, so that several processes can start together.
"""

import sys
import time
from pathlib import Path
from unittest import mock

import qmrifit
from qmrifit.engine.threads import Threads
from qmrifit.engine.voxels import evaluate


def main(folder: Path, threads: int) -> None:
    with mock.patch("qmrifit.toolkit.slab_fit.evaluate", wraps=evaluate) as spy:
        qmrifit.run(folder / "raw", folder / f"kernel-{time.time_ns()}", no_report=True, nprocs=1)
    last = spy.call_args.args[0]
    batches = [call.args for call in spy.call_args_list if call.args[0] is last and "noise" in call.kwargs]
    print("ready", flush=True)
    sys.stdin.readline()
    start, voxels = time.perf_counter(), 0
    with Threads(threads) as pool:
        while time.perf_counter() - start < 1.5:
            voxels += sum(pool.each(lambda batch: evaluate(*batch).status.size, batches))
    print(voxels / (time.perf_counter() - start))


if __name__ == "__main__":
    main(Path(sys.argv[1]), int(sys.argv[2]))
