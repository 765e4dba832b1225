"""Times whole processes."""

import os
import shutil
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any

# A child's peak memory starts at its parent's, so a small process stands between.
_LAUNCHER = """
import os, sys, time
start = time.perf_counter()
_, status, usage = os.wait4(os.posix_spawnp(sys.argv[1], sys.argv[1:], os.environ), 0)
print("\\n", time.perf_counter() - start, usage.ru_utime + usage.ru_stime, usage.ru_maxrss)
sys.exit(os.waitstatus_to_exitcode(status))
"""
BARE = ("--no-report", "--skip-bids-validation")
QMRIFIT = Path(sys.executable).with_name("qmrifit")


@dataclass(frozen=True, order=True)
class Timing:
    seconds: float
    cpu_seconds: float
    gigabytes: float


def timed(*command: object, **keywords: Any) -> Timing:
    words = [sys.executable, "-S", "-c", _LAUNCHER, *map(str, command)]
    done = subprocess.run(words, capture_output=True, text=True, **keywords)
    if done.returncode:
        raise SystemExit(f"{' '.join(words[4:])} failed:\n{done.stderr}")
    seconds, cpu, kilobytes = map(float, done.stdout.split()[-3:])
    return Timing(seconds, cpu, kilobytes * 1024 / 1e9)


def median(timings: list[Timing]) -> Timing:
    return sorted(timings)[len(timings) // 2]


def fit(folder: Path, *options: object, **keywords: Any) -> Timing:
    """qmrifit on a workload's folder, into an empty one."""
    shutil.rmtree(folder / "out", ignore_errors=True)
    return timed(QMRIFIT, folder / "raw", folder / "out", "participant", *options, **keywords)


def floor(folder: Path) -> float:
    """For the maps that the last fit wrote."""
    words = [sys.executable, Path(__file__).with_name("floor.py"), folder / "raw", folder / "out"]
    # As the command does, or the threads of BLAS would count as time.
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    return float(subprocess.run(words, capture_output=True, check=True, env=environment).stdout)
