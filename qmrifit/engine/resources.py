"""The cores and memory that this process may use."""

import math
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

_CGROUP = Path("/sys/fs/cgroup")
_OWN_CGROUPS = Path("/proc/self/cgroup")


def _cgroup_values(name: str, controller: str = "") -> Iterator[list[str]]:
    """The words of a limit file, in this process's control group and those above it."""
    with suppress(OSError, ValueError):
        for line in _OWN_CGROUPS.read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if controller in controllers.split(","):
                own = Path(group.lstrip("/"))
                for folder in (own, *own.parents):
                    with suppress(OSError):
                        yield (_CGROUP / controller / folder / name).read_text().split()


def _variable(name: str) -> int | None:
    value = os.environ.get(name, "")
    return int(value) if value.isdecimal() and int(value) > 0 else None


def _on_this_node(name: str) -> int | None:
    """From one of SLURM's lists of a count for each node, in which "4(x2),1" means 4, 4 and 1."""
    runs = re.findall(r"(\d+)(?:\(x(\d+)\))?", os.environ.get(name, ""))
    counts = [int(count) for count, repeats in runs for _ in range(int(repeats or 1))]
    node = _variable("SLURM_NODEID") or 0
    return counts[node] if node < len(counts) else min(counts, default=None)


def _slurm_tasks_here() -> int:
    """How many copies of this command srun has started on this node. They share what the job has there."""
    return _on_this_node("SLURM_STEP_TASKS_PER_NODE") or 1


def _slurm_cores() -> int | None:
    if per_task := _variable("SLURM_CPUS_PER_TASK"):
        return per_task
    on_node = (
        _variable("SLURM_CPUS_ON_NODE")
        or _on_this_node("SLURM_JOB_CPUS_PER_NODE")
        or _on_this_node("SLURM_TASKS_PER_NODE")
        or _variable("SLURM_NTASKS_PER_NODE")
        or _variable("SLURM_NTASKS")
    )
    return max(1, on_node // _slurm_tasks_here()) if on_node else None


def _slurm_memory_mb() -> int | None:
    if per_node := _variable("SLURM_MEM_PER_NODE"):
        return per_node // _slurm_tasks_here()
    if per_core := _variable("SLURM_MEM_PER_CPU"):
        return per_core * (_slurm_cores() or allowed_cores())
    if per_gpu := _variable("SLURM_MEM_PER_GPU"):
        return per_gpu * (_variable("SLURM_GPUS_ON_NODE") or 1) // _slurm_tasks_here()
    return None


def allowed_cores() -> int:
    limits = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1]
    quotas = [*_cgroup_values("cpu.max")]
    quotas += [
        a + b
        for a, b in zip(_cgroup_values("cpu.cfs_quota_us", "cpu"), _cgroup_values("cpu.cfs_period_us", "cpu"))
    ]
    limits += [math.ceil(int(words[0]) / int(words[1])) for words in quotas if words and words[0].isdecimal()]
    if slurm := _slurm_cores():
        limits.append(slurm)
    return max(1, min(limits))


def allowed_memory_mb() -> int:
    limits = []
    with suppress(ValueError, OSError, AttributeError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") >> 20)
    # Above memory.high a process is not killed, but slowed to a crawl.
    for name, controller in (("memory.max", ""), ("memory.high", ""), ("memory.limit_in_bytes", "memory")):
        values = _cgroup_values(name, controller)
        limits += [int(words[0]) >> 20 for words in values if words and words[0].isdecimal()]
    if slurm := _slurm_memory_mb():
        limits.append(slurm)
    return min(limits, default=8000)
