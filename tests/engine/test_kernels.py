"""The dialect, the shared solver, the cache, and numba's ordinary compilation as the way out."""

import hashlib
import math
import os
import subprocess
import sys

import numpy as np
import pytest
from helpers import command, digest, find, fit, load
from scipy.optimize import least_squares

from qmrifit.engine import elf, machine
from qmrifit.engine.builders import CompileError
from qmrifit.engine.dialect import Amplitude, Cells, Doubles, Lanes, Nothing, Rows, declared, jit
from qmrifit.engine.kernel import Kernel
from qmrifit.engine.marquardt import Limits, Marquardt, limits, marquardt_solver
from qmrifit.engine.status import FITTED
from qmrifit.engine.voxel_loop import VoxelKernel
from qmrifit.engine.voxels import VoxelModel, evaluate
from qmrifit.kernels import all_kernels
from qmrifit.methods.common.decay_kernel import DECAY
from qmrifit.methods.t1 import spgr_kernel

FUNCTIONS = ("exp", "expm1", "log", "log1p", "sin", "cos", "tan", "atan", "acos")


@declared
class Table:
    x: Rows
    results: Rows


def tabulate(table: Table):
    for i in range(table.x.size):
        x = table.x[i]
        values = (math.exp(x), math.expm1(x), math.log(x), math.log1p(x), math.sin(x), math.cos(x))
        for row, value in enumerate((*values, math.tan(x), math.atan(x), math.acos(x))):
            table.results[row * table.x.size + i] = value


TABULATE = Kernel("test_math", tabulate)


def test_vector_mathematics_is_right_to_a_millionth():
    sizes = np.geomspace(1e-12, 80, 8000)
    x = np.r_[sizes, -sizes, [np.nan] * 16].astype(np.float32)
    results = np.empty((len(FUNCTIONS), x.size), np.float32)
    TABULATE(Table(x=x, results=results))
    assert TABULATE.width == 16
    for name, found in zip(FUNCTIONS, results):
        with np.errstate(all="ignore"):
            expected = getattr(np, name)(x.astype(float))
        # Beside a zero of a periodic function, the argument's own rounding sets the error.
        usual = (
            (np.abs(np.sin(2 * x)) > 0.05)
            | (np.abs(x) < 1)
            | (name not in ("sin", "cos", "tan"))
            | np.isnan(x)
        )
        np.testing.assert_allclose(found[usual], expected[usual], rtol=1e-6, atol=1e-30, err_msg=name)


@declared
class Protocol:
    times: Doubles
    bounds: Limits


class Parameters(Cells):
    share: Lanes
    log_fast: Lanes
    log_slow: Lanes
    s0: Lanes


class Work(Cells):
    solver: Marquardt


class Maps(Cells):
    share: Lanes
    s0: Amplitude


@jit
def signal(at, _known, protocol, _work, curve):
    fast, slow = math.exp(at.log_fast), math.exp(at.log_slow)
    for i in range(curve.size):
        time = protocol.times[i]
        curve[i] = at.s0 * (at.share * math.exp(-fast * time) + (1.0 - at.share) * math.exp(-slow * time))


solve = marquardt_solver(signal)


@jit
def estimate(y, known, protocol, work, found):
    found.share, found.log_fast, found.log_slow, found.s0 = 0.2, 3.0, 0.0, 1.0
    return solve(y, known, protocol, work, found, protocol.bounds, work.solver)


@jit
def derive(at: Parameters, _known: Nothing, _protocol: Protocol, _work: Work, out: Maps):
    out.share, out.s0 = at.share, at.s0
    return FITTED


TWO_DECAYS = VoxelKernel("test_two_decays", estimate, signal, derive)
TIMES = np.r_[0, np.geomspace(0.01, 3, 15)]


def two_decays(share, log_fast, log_slow, s0):
    return s0 * (share * np.exp(-np.exp(log_fast) * TIMES) + (1 - share) * np.exp(-np.exp(log_slow) * TIMES))


def test_the_bounded_solver_finds_scipys_minimum_and_errors():
    random, bounds = (
        np.random.default_rng(0),
        {"share": (0, 0.4), "log_fast": (1.5, 5), "log_slow": (-2, 1.5)},
    )
    truths = random.uniform([0.2, 2.5, -0.5, 500], [0.5, 3.5, 0.5, 900], (70, 4))
    signals = np.array([two_decays(*truth) for truth in truths]) + random.normal(0, 3, (70, TIMES.size))
    within = limits(Parameters, **bounds)
    model = VoxelModel(TWO_DECAYS, Protocol(times=TIMES, bounds=within), parameters=4, signed=True)
    found = evaluate(model, signals.T, noise=3, errors=True)
    assert (found.status == FITTED).all()
    assert 5 < np.count_nonzero(found["share"] == np.float32(0.4)) < 50
    for voxel, y in enumerate(signals):
        best = least_squares(
            lambda p, y=y: two_decays(*p) - y,
            [0.2, 3, 0, 700],
            bounds=(within.lower, within.upper),
            x_scale="jac",
            ftol=1e-13,
        )
        share_error, *_, s0_error = 3 * np.sqrt(np.diag(np.linalg.inv(best.jac.T @ best.jac)))
        assert found["share"][voxel] == pytest.approx(best.x[0], abs=0.05 * share_error)
        assert found.error("share")[voxel] == pytest.approx(share_error, rel=0.03)
        assert found.error("s0")[voxel] == pytest.approx(s0_error, rel=0.03)


def test_a_voxels_result_does_not_depend_on_its_neighbours():
    random = np.random.default_rng(1)
    signals, b1 = random.uniform(0, 100, (8, 500)), random.uniform(0.7, 1.3, 500)
    model = spgr_kernel.model([0.05, 0.3], [0.02, 0.03], [4, 4], [0.002, 0.004, 0.006, 0.008] * 2)
    order = random.permutation(500)
    first, second = (evaluate(model, signals[:, at], {"b1": b1[at]}) for at in (slice(None), order))
    assert len(set(first.status)) > 2
    assert np.array_equal(first.values[:, order], second.values)


def misspell(table: Table):
    table.results[0] = table.y[0]


MISSPELT = Kernel("test_misspelt", misspell)


def test_a_name_that_is_not_declared_is_an_error_on_either_side():
    with pytest.raises(CompileError, match="Unknown attribute 'y'"):
        MISSPELT.order(1).result()
    with pytest.raises(TypeError, match=r"knows \['b1'\], but was given \['t1'\]"):
        evaluate(spgr_kernel.model([0.1, 0.3], [0.02, 0.02]), np.ones((2, 1)), {"t1": 1})
    with pytest.raises(TypeError, match="x must be a contiguous array of float32"):
        TABULATE(Table(x=np.zeros(16), results=np.zeros(16, np.float32)))


def test_every_kernel_is_object_code():
    """One that is not would still work, but be compiled again in every run."""
    builds = [kernel.order(2) for kernel in all_kernels()]
    assert len(builds) > 25
    assert all(machine.is_loadable(build.result()) for build in builds)


@pytest.mark.skipif(not machine.host_level().startswith("x86"), reason="reads x86 code")
def test_lanes_become_vector_instructions_with_no_call_to_exp():
    script = (
        "from qmrifit.engine.compiler import *; from qmrifit.methods.common.decay_kernel import DECAY\n"
        "for level in ('x86-64-v2', 'x86-64-v3', 'x86-64-v4'):\n"
        "    print(target_machine(level).emit_assembly(optimised_module(DECAY.fit, level)), end='@@')"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    v2, v3, v4, _ = done.stdout.split("@@")
    assert (v2.count("mulps") > 100, "ymm" in v2) == (True, False)
    assert (v3.count("ymm") > 500, "vfmadd213ps" in v3, "zmm" in v3) == (True, True, False)
    assert v4.count("zmm") > 300
    assert not any("$exp" in text for text in (v2, v3, v4))


def test_the_level_is_the_highest_whose_features_are_all_there():
    features = {name: True for needed in machine.X86_LEVELS.values() for name in needed}
    levels = [
        machine.level_of(features | {lacking: False}) for lacking in ("sse4.2", "fma", "avx512vl", "none")
    ]
    assert levels == ["x86-64", "x86-64-v2", "x86-64-v3", "x86-64-v4"]


@pytest.mark.skipif(
    not machine.host_level().startswith("x86") or sys.platform != "linux", reason="x86-64 Linux"
)
def test_kernels_load_without_llvm_and_llvm_agrees(monkeypatch):
    import llvmlite.binding as llvm

    assert machine.host_level() == machine.level_of(llvm.get_host_cpu_features())
    assert all(elf.load(kernel.order(2).result(), machine.ENTRY_SYMBOL) for kernel in all_kernels())
    x = np.linspace(0.01, 0.99, 64, dtype=np.float32)
    ours, theirs = np.empty((2, len(FUNCTIONS), x.size), np.float32)
    TABULATE(Table(x=x, results=ours))
    monkeypatch.setattr(elf, "load", lambda *_: None)
    Kernel("test_math", tabulate)(Table(x=x, results=theirs))
    assert np.array_equal(ours, theirs)


def test_code_that_is_cut_or_needs_a_foreign_symbol_is_not_loaded():
    code = DECAY.fit.order(1).result()
    assert machine.is_loadable(code)
    damaged = (b"hello\n" + code, code[:-200], code.replace(b"qmrifit_entry", b"qmrifit_other"), b"")
    assert not any(map(machine.is_loadable, damaged))
    if sys.platform == "linux":
        from qmrifit.methods.t2.epg_kernel import EPG

        code = EPG.order(1).result()
        assert not machine.is_loadable(code.replace(b"\0sin", b"\0nis"))


def test_what_python_prints_at_start_up_does_not_poison_the_cache(small, raw, tmp_path):
    small.mtr()
    (tmp_path / "sitecustomize.py").write_text("print('Welcome to the cluster', end='')")
    cache = tmp_path / "cache"
    path = os.pathsep.join([str(tmp_path), os.environ.get("PYTHONPATH", "")])
    environment = os.environ | {
        "PYTHONPATH": path,
        "QMRIFIT_CACHE_DIR": str(cache),
        "NUMBA_DUMP_BYTECODE": "1",
    }

    def compilations(out):
        done = command(raw, tmp_path / out, "participant", "--no-report", env=environment)
        assert (done.returncode, "in every run" in done.stderr) == (0, False), done.stderr
        return done.stderr.count("Compiling")

    assert (compilations("first"), compilations("second")) == (1, 0)
    # As an earlier release poisoned it: the checksum is that of the greeting and the code together.
    (kept,) = cache.glob("*.o")
    poisoned = b"Welcome" + kept.read_bytes()[32:]
    for place in (kept, cache / f"voxel_loop-{'0' * 20}.o"):
        place.write_bytes(hashlib.sha256(poisoned).digest() + poisoned)
    assert (compilations("third"), compilations("fourth")) == (1, 0)
    assert list(cache.glob("*.o")) == [kept]
    assert digest(find(tmp_path / "fourth", "MTRmap")) == digest(find(tmp_path / "first", "MTRmap"))


def test_ordinary_compilation_gives_the_same_maps_if_the_lowering_fails(small, raw, out, tmp_path):
    small.vfa((3, 9, 20))
    small.tb1afi()
    options = {"uncertainty": True, "option": ["DESPOT1.noise=1"]}
    fit(raw, out, **options)
    (tmp_path / "sitecustomize.py").write_text("import sys; sys.modules['qmrifit.engine.lowering'] = None")
    path = os.pathsep.join([str(tmp_path), os.environ.get("PYTHONPATH", "")])
    environment = os.environ | {"PYTHONPATH": path, "QMRIFIT_CACHE_DIR": str(tmp_path / "cache")}
    flags = ("--no-report", "--uncertainty", "--option", "DESPOT1.noise=1")
    done = command(raw, tmp_path / "plain", "participant", *flags, env=environment)
    assert done.returncode == 0, done.stderr
    assert "spgr_errors kernel is compiled in every run" in done.stderr
    assert load(out, "T1map").any()
    assert load(tmp_path / "plain", "T1map") == pytest.approx(load(out, "T1map"), rel=1e-4)
    assert load(tmp_path / "plain", "desc-stderr_T1map") == pytest.approx(
        load(out, "desc-stderr_T1map"), rel=0.01
    )
