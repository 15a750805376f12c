"""Compiling routines on first use, and keeping them on the disk."""

import contextlib
import ctypes
import functools
import hashlib
import inspect
import os
import platform
import sys
import tempfile
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import llvmlite
import numba
from numba import types
from numba.core import event
from numba.core.registry import cpu_target

from torchcps.engines.compile_time import counted_as_compiling
from torchcps.engines.compiled.pointers import DOUBLES, JOB_TYPE

Job = Annotated[Any, "job"]
Pointer = Annotated[Any, "pointer"]

_NUMBA_TYPES = {Job: JOB_TYPE, Pointer: DOUBLES, int: types.int64, float: types.float64}
# Sums may be reordered for the vector units, but NaN and infinity must keep their meaning.
_OPTIONS: dict[str, Any] = {"fastmath": {"contract", "reassoc", "nsz"}, "error_model": "numpy"}
_OPTIONS["_nrt"] = False  # there are no arrays, so it compiles sooner
# Those of numba's own settings that change the machine code.
_SWITCHES = (
    "ENABLE_AVX",
    "OPT",
    "LOOP_VECTORIZE",
    "SLP_VECTORIZE",
    "USING_SVML",
    "BOUNDSCHECK",
    "DEBUGINFO_DEFAULT",
)

_compiling = threading.RLock()

# For what only other compiled code calls.
helper: Any = numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS)
# For what must be copied into its caller, so that constant arguments remove its branches.
inlined: Any = numba.njit(
    forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS
)


def _target() -> list[Any]:
    """All that the machine code depends on, besides the sources."""
    # The system, the CPU and its features, after NUMBA_CPU_NAME and NUMBA_CPU_FEATURES.
    processor = cpu_target.target_context.codegen().magic_tuple()
    switches = [getattr(numba.config, name, None) for name in _SWITCHES]
    python = [sys.implementation.cache_tag, platform.python_version()]
    libraries = [numba.__version__, llvmlite.__version__]
    return [platform.machine(), *processor, *switches, *python, *libraries]


@functools.cache
def cache_folder() -> Path | None:
    """The first folder that this user can write to, if there is one.

    Its name holds a digest of all sources, since numba would notice a change in one file only.
    The digest covers the processor too. numba's index tells processors apart, but unlike channels
    that compile at once can give their code the same file name, and then load each other's.
    """
    engines = Path(__file__).parent.parent
    with_constants = [engines / "graph.py", engines / "environment" / "base.py"]
    with_constants.append(engines / "ragged" / "fields.py")
    paths = sorted(engines.glob("compiled/**/*.py")) + with_constants
    sources = b"".join(path.read_bytes() for path in paths)
    digest = hashlib.sha256(sources + repr(_target()).encode()).hexdigest()[:16]
    user = os.getuid() if hasattr(os, "getuid") else None
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser(os.path.join("~", ".cache"))
    roots = [Path(home, "torchcps"), Path(tempfile.gettempdir(), f"torchcps-{user}")]
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        roots.insert(0, Path(chosen, "torchcps"))
    for root in filter(Path.is_absolute, roots):
        try:
            root.mkdir(mode=0o700, parents=True, exist_ok=True)
            if user is None or root.stat().st_uid == user:  # cached code is run, so it must be ours
                (root / digest).mkdir(exist_ok=True)
                tempfile.TemporaryFile(dir=root / digest).close()
                return root / digest
        except OSError:
            continue
    return None


class _Notice(event.Listener):
    """Says once that the wait has a reason."""

    has_spoken = False

    def on_start(self, happening: Any) -> None:
        if not _Notice.has_spoken:
            _Notice.has_spoken = True
            kept = "Later runs reuse it." if cache_folder() else "There is no folder to keep it in."
            print(f"torchcps: compiling the CPU engine. {kept}", file=sys.stderr, flush=True)

    def on_end(self, happening: Any) -> None:
        pass


class Routine:
    """A compiled function that returns a double. Its annotations give its signature."""

    def __init__(self, function: Callable[..., float]) -> None:
        self.function = function
        parameters = inspect.signature(function).parameters.values()
        self.kinds = [parameter.annotation for parameter in parameters]

    def _build(self, folder: Path | None) -> Any:
        signature = types.float64(*(_NUMBA_TYPES[kind] for kind in self.kinds))
        # numba reads its folder from a global setting, which other code in this process shares.
        before, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder or "")
        try:
            with event.install_listener("numba:run_pass", _Notice()):
                return numba.cfunc(signature, cache=folder is not None, **_OPTIONS)(self.function)
        finally:
            numba.config.CACHE_DIR = before

    @functools.cached_property
    def _compiled(self) -> Any:
        with _compiling, counted_as_compiling():
            folder = cache_folder()
            for _ in range(2 if folder else 0):
                try:
                    return self._build(folder)
                except numba.core.errors.NumbaError:
                    raise
                except Exception:  # a spoilt file or a full disk, which only costs the cache
                    self._forget(folder)
            return self._build(None)

    def _forget(self, folder: Any) -> None:
        name = f"{self.function.__module__.rpartition('.')[2]}.{self.function.__name__}"
        for path in folder.glob(f"*/{name}-*"):
            with contextlib.suppress(OSError):
                path.unlink()

    @functools.cached_property
    def address(self) -> int:
        return self._compiled.address

    @functools.cached_property
    def run(self) -> Callable[..., float]:
        """It takes addresses for the job and for pointers, and lets other threads run meanwhile."""
        kinds = [ctypes.c_double if kind is float else ctypes.c_int64 for kind in self.kinds]
        return ctypes.CFUNCTYPE(ctypes.c_double, *kinds)(self.address)


routine = Routine
