"""Compiled code is kept apart for each processor, and the time that it takes is counted."""

import os
import platform
import subprocess
import sys
import time

import llvmlite
import numba
import pytest

from torchcps.engines.compile_time import counted_as_compiling, seconds_spent_compiling
from torchcps.engines.compiled import plain, routines


def printed(script, **environment):
    command = [sys.executable, "-c", script]
    done = subprocess.run(command, env=os.environ | environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout.split()


@pytest.mark.parametrize(
    ("owner", "name", "value"),
    [
        (numba.config, "CPU_NAME", "another"),
        (routines.cpu_target.target_context.codegen(), "_tm_features", "+another"),
        (numba.config, "ENABLE_AVX", not numba.config.ENABLE_AVX),
        (numba.config, "OPT", 1),
        (numba, "__version__", "0.1"),
        (llvmlite, "__version__", "0.1"),
        (platform, "python_version", lambda: "3.99.0"),
        (platform, "machine", lambda: "another"),
    ],
    ids=["cpu", "features", "avx", "opt", "numba", "llvmlite", "python", "machine"],
)
def test_unlike_channels_get_their_own_folders(owner, name, value, tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    folder = routines.cache_folder.__wrapped__
    own = folder()
    assert folder() == own
    monkeypatch.setattr(owner, name, value)
    assert folder() != own and folder().parent == own.parent


@pytest.mark.slow
def test_the_code_for_a_generic_processor_agrees_with_torch():
    script = """
import torchcps as tc
from torchcps.engines.compiled.routines import cache_folder
state = tc.CPS.random(width=5, seed=0)
ours, twin = (tc.tangent(state, "-ZZ + X + Y", engine=e) for e in ("compiled", "torch"))
print(cache_folder().name, (ours - twin).abs().max().item())
"""
    name, error = printed(script, NUMBA_CPU_NAME="generic")
    assert float(error) < 1e-9
    assert (name == routines.cache_folder().name) == (numba.config.CPU_NAME == "generic")


def test_a_routine_counts_its_time_once():
    routine = routines.Routine(plain.pair.function)
    before, start = seconds_spent_compiling(), time.perf_counter()
    assert routine.address
    elapsed, after = time.perf_counter() - start, seconds_spent_compiling()
    assert 0 < after - before <= elapsed
    assert routine.run and seconds_spent_compiling() == after


def test_nested_spans_count_once(monkeypatch):
    before = seconds_spent_compiling()
    with monkeypatch.context() as patch:
        patch.setattr(time, "perf_counter", iter([0, 1, 3, 7]).__next__)
        with counted_as_compiling(), counted_as_compiling():
            pass
    assert seconds_spent_compiling() == pytest.approx(before + 7)


def test_the_counter_does_not_import_numba():
    script = """
import sys
from torchcps.engines.compile_time import seconds_spent_compiling
print(seconds_spent_compiling(), "numba" in sys.modules)
"""
    assert printed(script) == ["0.0", "False"]
