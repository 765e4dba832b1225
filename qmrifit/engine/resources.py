"""The cores and memory that this process may use."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

_CGROUP = Path("/sys/fs/cgroup")


def _cgroup_values(name: str, controller: str = "") -> Iterator[list[str]]:
    """The words of a limit file, in this process's control group and those above it."""
    with suppress(OSError, ValueError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if controller in controllers.split(","):
                own = Path(group.lstrip("/"))
                for folder in (own, *own.parents):
                    with suppress(OSError):
                        yield (_CGROUP / controller / folder / name).read_text().split()


def _variable(name: str) -> int | None:
    value = os.environ.get(name, "")
    return int(value) if value.isdecimal() and int(value) > 0 else None


def allowed_cores() -> int:
    limits = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1]
    quotas = [*_cgroup_values("cpu.max")]
    quotas += [
        a + b
        for a, b in zip(_cgroup_values("cpu.cfs_quota_us", "cpu"), _cgroup_values("cpu.cfs_period_us", "cpu"))
    ]
    limits += [math.ceil(int(words[0]) / int(words[1])) for words in quotas if words and words[0].isdecimal()]
    if slurm := _variable("SLURM_CPUS_PER_TASK"):
        limits.append(slurm)
    return max(1, min(limits))


def allowed_memory_mb() -> int:
    limits = []
    with suppress(ValueError, OSError, AttributeError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") >> 20)
    for words in (*_cgroup_values("memory.max"), *_cgroup_values("memory.limit_in_bytes", "memory")):
        if words and words[0].isdecimal():
            limits.append(int(words[0]) >> 20)
    if per_node := _variable("SLURM_MEM_PER_NODE"):
        limits.append(per_node)
    elif per_core := _variable("SLURM_MEM_PER_CPU"):
        limits.append(per_core * allowed_cores())
    return min(limits, default=8000)
