"""The cores and memory that SLURM and the control group allow."""

import os

import pytest

from qmrifit.engine import resources


@pytest.fixture
def node(monkeypatch, tmp_path):
    """64 cores and 512 GB, none of them bound. Gives the folder of the control groups."""
    for name in [name for name in os.environ if name.startswith("SLURM_")]:
        monkeypatch.delenv(name)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _process: range(64), raising=False)
    monkeypatch.setattr(os, "sysconf", {"SC_PAGE_SIZE": 1 << 20, "SC_PHYS_PAGES": 512_000}.get, raising=False)
    monkeypatch.setattr(resources, "_CGROUP", tmp_path)
    return tmp_path


@pytest.mark.parametrize(
    ("variables", "cores", "memory"),
    [
        ("", 64, 512_000),
        ("NTASKS=4 CPUS_ON_NODE=4 JOB_CPUS_PER_NODE=4 MEM_PER_CPU=2000", 4, 8000),
        ("NTASKS=4 MEM_PER_CPU=2000", 4, 8000),
        ("NTASKS=4 CPUS_PER_TASK=2 CPUS_ON_NODE=8 MEM_PER_CPU=1000", 2, 2000),
        ("NTASKS=14 JOB_CPUS_PER_NODE=6(x2),2 NODEID=1 MEM_PER_NODE=9000", 6, 9000),
        ("NTASKS=14 JOB_CPUS_PER_NODE=6(x2),2 NODEID=2 MEM_PER_CPU=500", 2, 1000),
        # srun has started four copies.
        ("NTASKS=4 CPUS_ON_NODE=8 STEP_TASKS_PER_NODE=4 MEM_PER_NODE=8000", 2, 2000),
        ("CPUS_ON_NODE=8 GPUS_ON_NODE=2 MEM_PER_GPU=3000", 8, 6000),
        ("NTASKS=1 CPUS_ON_NODE=64 MEM_PER_NODE=0", 64, 512_000),
    ],
)
def test_slurm(node, monkeypatch, variables, cores, memory):
    for name, value in (pair.split("=") for pair in variables.split()):
        monkeypatch.setenv(f"SLURM_{name}", value)
    assert (resources.allowed_cores(), resources.allowed_memory_mb()) == (cores, memory)


def test_memory_high(node, monkeypatch):
    (node / "self").write_text("0::/job/step\n")
    monkeypatch.setattr(resources, "_OWN_CGROUPS", node / "self", raising=False)
    (node / "memory.max").write_text("max\n")
    (node / "memory.high").write_text(f"{3000 << 20}\n")
    assert resources.allowed_memory_mb() == 3000
