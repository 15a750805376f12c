"""The Python side of a job: its record, its work space, and its threads."""

import contextlib
import ctypes
import functools
import math
import sys
import threading
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcps.engines.compiled import binary, bonded, matrices, plain, solve, tiles
from torchcps.engines.compiled.lanes import LANES
from torchcps.engines.compiled.program import Program, address, tile_of
from torchcps.engines.compiled.records import JOB
from torchcps.engines.compiled.routines import Routine
from torchcps.engines.compiled.runge_kutta import CHUNK
from torchcps.engines.compiled.team import CACHE_LINE, PADDING
from torchcps.engines.environment import environment_type
from torchcps.engines.environment.bonded import REGULARISATION
from torchcps.engines.environment.solver import ACCURACY, iteration_limit
from torchcps.engines.environment.transfer import preconditioner_terms
from torchcps.linalg.buffers import empty, empty_like
from torchcps.linalg.thresholds import THRESHOLDS
from torchcps.models.layout import Layout

WORK_PER_THREAD = 2**21  # with less, a thread costs more to wake than it saves
SHORT_SOLVE = 16  # unknowns up to which a solve ends so soon that it may as well be exact

_COLUMN = {name: index for index, name in enumerate(JOB.names or ())}

# The routine that each pass of a plain state calls for each tile
_ON_A_TILE = {
    "sweep_from_right": "right_tile",
    "sweep_from_left": "left_tile",
    "carry": "carry_tile",
    "mixed_step": "mixed_tile",
}

CPU = torch.device("cpu")


@functools.cache
def _give_way() -> int:
    """The address of the system's call by which a waiting thread offers its core."""
    if sys.platform == "win32":
        function = ctypes.windll.kernel32.SwitchToThread
    else:
        function = ctypes.CDLL(None).sched_yield
    return ctypes.cast(function, ctypes.c_void_p).value or 0


def _team_size(layout: Layout, weight: float) -> int:
    """As many threads as torch may use, if a call outlasts the spinning of torch's own threads."""
    work = int(weight * layout.size * layout.blocks * max(1, layout.bond // 2))
    if layout.nodes == 1 or work < THRESHOLDS.threaded_pass:
        return 1
    return min(torch.get_num_threads(), layout.nodes, max(2, work // WORK_PER_THREAD))


def aligned(length: int) -> np.ndarray:
    """Doubles that begin at a cache line."""
    raw = np.empty(length + CACHE_LINE)
    skip = -address(raw) // 8 % CACHE_LINE
    return raw[skip : skip + length]


class Job:
    """One record for each thread. It owns buffers, so only one routine may run on it at a time.

    `passes` says how many passes over C one call makes, against the cost of starting its threads.
    """

    def __init__(self, layout: Layout, is_complex: bool, passes: float = 1) -> None:
        self.layout, self.kind = layout, plain if layout.is_plain else bonded
        self.parts = parts = 2 if is_complex else 1
        self.dtype = torch.complex128 if is_complex else torch.float64
        self._size, self._dimensions = layout.size, layout.dimensions
        self.tile, self.team = tile_of(layout), _team_size(layout, parts * passes)
        self.is_binary = layout.levels == 2 and self.tile >= LANES
        self._records = np.zeros(self.team, dtype=JOB)
        self._integers = self._records.view(np.int64).reshape(self.team, -1)
        self._floats = self._integers.view(np.float64)
        # A memoryview takes a number several times faster than an array does.
        views: dict[type, Any] = {int: self._integers[0].data, float: self._floats[0].data}
        self._only_record = views if self.team == 1 else {}
        self._address = address(self._records)
        self.arrays: dict[str, np.ndarray] = {}

        self.tensor_length = parts * layout.size
        self.vector_length = layout.nodes * (1 if layout.is_plain else parts * layout.bond**2)
        self.plane = layout.entries + PADDING
        self.channel_length = self.vector_length
        if layout.is_plain:
            self.channel_length = parts * (layout.nodes + PADDING)
        self.set(
            rank=np.arange(self.team),
            team=self.team,
            stride=layout.stride,
            block=layout.block,
            nodes=layout.nodes,
            entries=layout.entries,
            blocks=layout.blocks,
            bond=layout.bond,
            tile=self.tile,
            parts=parts,
            tensor_length=self.tensor_length,
            vector_length=self.vector_length,
            channel_length=self.channel_length,
            plane=self.plane,
            terms=preconditioner_terms(layout),
            max_iterations=iteration_limit(layout),
        )
        self._make_own_space()
        if self.team > 1:
            self.hold(barrier=np.zeros(1, np.int64), partial_sums=aligned(CACHE_LINE * self.team))
            self.set(give_way=_give_way())

        # Work space, in doubles for each field
        if layout.is_plain:
            self.for_state = {"correlator": parts * self.plane, "transitions": layout.entries}
        else:
            self.for_state = {"correlator": self.tensor_length, "adjoint": self.tensor_length}
            self.set(
                product=matrices.product.address, orthonormalise=matrices.orthonormalise.address
            )
        krylov = solve.KRYLOV_VECTORS * (self.vector_length + PADDING)
        self.for_solves = self.for_state | {"krylov": krylov}
        self.for_energy: dict[str, int] = {}  # these two depend on the program
        self.for_tangent: dict[str, int] = {}

    def link(self, *names: str) -> None:
        """Put these routines into the record, compiling them if need be."""
        self.set(**{name: getattr(self.kind, name).address for name in names})
        if self.layout.is_plain:
            for name in filter(None, map(_ON_A_TILE.get, names)):
                self.set(**{name: getattr(binary if self.is_binary else tiles, name).address})

    def link_solver(self) -> None:
        self.link("take_state", "transfer", "find_density")
        self.set(solve=solve.solve.address)
        like = torch.empty(
            0, dtype=torch.float64 if self.layout.is_plain else self.dtype, device=CPU
        )
        self.identity = environment_type(self.layout).identity_of(self.layout, like)
        self.set(identity=self.identity.data_ptr())

    def load(self, program: Program) -> None:
        self.program = program
        self.hold(edges=program.table, right_steps=program.right_steps)
        self.set(right_count=len(program.right_steps))

    def _make_own_space(self) -> None:
        layout, tile = self.layout, self.tile
        if layout.is_plain:
            length = 2 * tiles.SCRATCH_TILES * (tile + 8)
        else:
            length = (bonded.SCRATCH_MATRICES + layout.block) * self.parts * layout.bond**2
        spacing = CACHE_LINE * math.ceil((length + CHUNK) / CACHE_LINE)
        own = self.arrays["own"] = aligned(self.team * spacing).reshape(self.team, spacing)
        own[:] = 0
        if layout.is_plain:  # the last tile holds the right vector at END: ones
            own[:, CHUNK + length - 2 * (tile + 8) : CHUNK + length - (tile + 8)] = 1
        first = address(own) + 8 * spacing * np.arange(self.team)
        self.set(chunk=first, scratch=first + 8 * CHUNK)

    def set(self, **values: Any) -> None:
        for name, value in values.items():
            if record := self._only_record.get(type(value)):
                record[_COLUMN[name]] = value
            else:
                columns = self._floats if isinstance(value, float) else self._integers
                columns[:, _COLUMN[name]] = value

    def get(self, name: str) -> int:
        return int(self._integers[0, _COLUMN[name]])

    def hold(self, **arrays: np.ndarray) -> None:
        """Keep arrays alive, with their addresses in the record."""
        self.arrays |= arrays
        self.set(**{name: address(array) for name, array in arrays.items()})

    @contextlib.contextmanager
    def space(self, lengths: Mapping[str, int]) -> Iterator[None]:
        """Work space. If it is large it is given back, so that a measurement can use the memory."""
        for name, length in lengths.items():
            if name not in self.arrays or len(self.arrays[name]) < length:
                self.hold(**{name: aligned(length)})
        try:
            yield
        finally:
            if self.tensor_length >= THRESHOLDS.released_space:
                for name in lengths:
                    del self.arrays[name]

    def new_tensor(self) -> Tensor:
        return empty(self._dimensions, self.dtype, CPU)

    def readable(self, tensor: Tensor) -> Tensor:
        """A tensor like C whose memory holds just what it seems to. Routines check no bounds."""
        if tensor.numel() != self._size or not tensor.is_cpu:
            raise ValueError(f"This tensor is no correlator at {self.layout} on the CPU.")
        if tensor.dtype != self.dtype or tensor.is_conj() or not tensor.is_contiguous():
            return self.new_tensor().copy_(tensor.reshape(self.layout.dimensions))
        return tensor

    def begin(self, density: Tensor | None, h_right: Tensor | None, accuracy: float) -> None:
        """Solves will start from copies of these vectors."""
        self._density, self._h_right = empty_like(self.identity), empty_like(self.identity)
        if density is None:
            density = self.identity / (self.layout.nodes * self.layout.bond)
        self._density.copy_(density)
        if h_right is None:
            self._h_right.zero_()
        elif self.layout.is_plain:
            self._h_right.copy_(h_right.real if h_right.is_complex() else h_right)
        else:  # torch's right vectors have the bra's index first
            self._h_right.copy_(h_right.conj())
        self.set(
            density=self._density.data_ptr(),
            h_right=self._h_right.data_ptr(),
            accuracy=ACCURACY if self.vector_length <= SHORT_SOLVE else accuracy,
            regularisation=REGULARISATION * accuracy,
            iterations=0,
            failed=0,
        )

    def solution(self) -> tuple[Tensor, Tensor]:
        """ρ and u."""
        return self._density, self._h_right.conj_physical()

    def run(self, routine: Routine, *arguments: Any) -> float:
        function = routine.run
        if self.team == 1:
            return function(self._address, *arguments)
        gate, others = threading.Barrier(self.team), []

        def work(rank: int) -> float:
            try:
                gate.wait()  # a thread that ran without the others would wait for them for ever
            except threading.BrokenBarrierError:
                return math.nan
            return function(self._address + rank * JOB.itemsize, *arguments)

        # Signal handlers run in the main thread, and may raise there. So it only waits.
        results: dict[int, float] = {}
        try:
            for rank in range(self.team):
                others.append(threading.Thread(target=lambda r=rank: results.update({r: work(r)})))
                others[-1].start()
            for thread in others:
                thread.join()
        except BaseException:
            if len(others) < self.team or not others[-1].ident:
                gate.abort()
            for thread in filter(threading.Thread.is_alive, others):
                thread.join()  # they write to arrays that the caller is about to drop
            raise
        return results[0]
