"""What a run that chooses its own shape may spend.

Work is counted, so that a run takes the same course on every machine and after a resume. Its unit
is about a second of one core. A clock only ends a run that is much slower than it counts.
"""

import time
from collections.abc import Callable
from dataclasses import dataclass

import torch

from torchcps.defaults import DEFAULT_GIB, DEFAULT_WORK
from torchcps.engines.compile_time import seconds_spent_compiling
from torchcps.engines.memory import GIB, estimate
from torchcps.errors import InputError, positive_number
from torchcps.linalg.devices import usable_memory
from torchcps.models.layout import Layout

CALL = 3e-4  # the Python around one evaluation
PRODUCT = 1e-9  # one edge of one real entry, for each state of the bond
GATHERED = 2.5e-9  # one entry of a sparse matrix
SMALL_MATRICES = 3  # they cost as if the bond were larger by this
USUAL_EDGES = 8  # of a chain with two or three kinds of bond, where its graph is not yet built
USUAL_ITERATIONS = 15  # of the solves in one evaluation
ITERATION = 0.25  # of a transfer solve, in edges
COMPLEX = 4  # the cost of a complex product, in real ones
PAIR = 5e-8  # planning and calling one pair of edges in the variance
SECTOR = 1.5e-4  # the Python for each sector of a two-site step
SKETCH = 5e-9  # the entropy, for each state at the cut and each pair of Schmidt values
OVERTIME = 1.15  # seconds for each unit of work, after which the clock ends a run
GRACE = 1.0  # seconds by which a short run may be late, so that a hiccup changes no result


class Clock:
    """The seconds that a run has spent inside `with clock`, without those of compiling."""

    def __init__(self, seconds: float = 0.0) -> None:
        self._earlier = seconds
        self._starts: tuple[float, float, float] | None = None

    @staticmethod
    def _readings() -> tuple[float, float, float]:
        return time.perf_counter(), time.process_time(), seconds_spent_compiling()

    def __enter__(self) -> None:
        self._starts = self._readings()

    def __exit__(self, *_: object) -> None:
        self._earlier, self._starts = self.seconds, None

    @property
    def seconds(self) -> float:
        """Other programs stretch the time on the wall, and threads that of the processor."""
        if self._starts is None:
            return self._earlier
        pairs = zip(self._readings(), self._starts, strict=True)
        wall, processor, compiling = (now - start for now, start in pairs)
        return self._earlier + max(0.0, min(wall, processor) - compiling)

    def outlasts(self, work: float, more: float = 0.0) -> bool:
        """Whether a run with this budget is late, or would be after `more` seconds."""
        return self.seconds + more > max(OVERTIME * work, work + GRACE)


class Account:
    """The work that one part of a run may spend. `is_late` asks the clock of the whole run.

    What is needed may take `overdraft` times as much, since most parts need less than their share.
    """

    def __init__(self, work: float, is_late: Callable[[], bool], overdraft: float = 1.0) -> None:
        self.overdraft = overdraft
        self.work, self.is_late, self.spent, self.was_short = work, is_late, 0.0, False

    def allows(self, work: float = 0.0, is_needed: bool = True) -> bool:
        """The refusal of work that is needed is remembered."""
        most = self.work * (self.overdraft if is_needed else 1.0)
        fits = self.spent + work <= most and not self.is_late()
        self.was_short |= is_needed and not fits
        return fits

    def pays(self, work: float) -> bool:
        if fits := self.allows(work):
            self.spent += work
        return fits


@dataclass(frozen=True)
class Budget:
    work: float
    memory: float  # in bytes

    @staticmethod
    def read(work: float | None, gib: float | None) -> "Budget":
        return Budget(
            DEFAULT_WORK if work is None else positive_number("budget", work),
            GIB * (DEFAULT_GIB if gib is None else positive_number("max_memory", gib)),
        )

    def holds(
        self, layout: Layout, task: str, device: torch.device, real: bool = False, channels: int = 3
    ) -> bool:
        needed = estimate(layout, task, real, True, channels)
        return needed <= self.memory and (needed < GIB / 16 or needed <= usable_memory(device))


def _calls_and_products(layout: Layout, real: bool) -> tuple[float, float]:
    """The Python of one pass over a cell with sectors, and the work of one channel in it."""
    assert layout.sectors is not None
    sectors = max(len(one.sectors) for one in layout.sectors.spaces)
    pairs = max(len(layout.sectors.conserved.site.sectors) ** 2 / 6, 1)
    products = PRODUCT * layout.sectors.products * layout.growth**3 * (1 if real else COMPLEX)
    return layout.stride * (3 * CALL + SECTOR * sectors * pairs), products


@dataclass(frozen=True)
class Prices:
    """The work of one evaluation, of one iteration of its solves, and of one variance."""

    evaluation: float
    iteration: float
    variance: float

    @staticmethod
    def of(
        layout: Layout,
        edges: int,
        real: bool = False,
        in_one_call: bool = False,
        is_sketched: bool = False,
    ) -> "Prices":
        """The stages of a time step run `in_one_call`, and share its Python.

        The variance of a search `is_sketched`.
        """
        if layout.sectors:
            return Prices._with_sectors(layout, edges, real)
        if layout.is_cell:
            return Prices._of_a_cell(layout, edges, real, is_sketched)
        if layout.is_vector:  # an evaluation makes H, and an iteration applies it
            product = GATHERED * layout.size * (edges + 4)
            return Prices(CALL + 2 * product, CALL / 10 + product, 0.0)
        edge = PRODUCT * layout.size * (layout.bond + SMALL_MATRICES) * (1 if real else COMPLEX)
        return Prices(
            evaluation=(CALL / 3 if in_one_call else CALL) + edges * edge,
            iteration=ITERATION * edge * max(1, layout.blocks / 3),
            variance=CALL + (edges + 3) ** 2 * (PAIR + edge / 3),
        )

    @staticmethod
    def _with_sectors(layout: Layout, channels: int, real: bool) -> "Prices":
        """An evaluation is a pass of two-site steps over the cell."""
        calls, products = _calls_and_products(layout, real)
        evaluation = calls + 0.4 * layout.levels * (channels + 6) * products
        return Prices(evaluation, CALL / 2 + products / 2, 0.8 * evaluation)

    @staticmethod
    def of_steps_with_sectors(layout: Layout, channels: int, has_gates: bool) -> "Prices":
        """An evaluation is a step of gates, or half a sweep of TDVP, whose iterations apply H."""
        (calls, products), pairs = (
            _calls_and_products(layout, False),
            Prices._with_sectors(layout, channels, False),
        )
        if has_gates:
            return Prices(3 * calls + 1.5 * layout.levels * products, pairs.iteration, 0.0)
        return Prices(1.5 * pairs.evaluation, pairs.evaluation / 20, pairs.variance)

    @staticmethod
    def _of_a_cell(layout: Layout, channels: int, real: bool, is_sketched: bool) -> "Prices":
        """An evaluation is a sweep, or a TDVP vector in double precision, which costs as much."""
        products = PRODUCT * layout.size * layout.bond * (1 if real else COMPLEX / 2)
        calls = CALL * (layout.stride + 2)
        return Prices(
            evaluation=2 * calls + 1.2 * (channels + 3) * products,
            iteration=calls / 15 + products / 4,
            variance=calls
            + (channels + 3) * (0.6 if is_sketched else (channels + 3) / 8) * products,
        )

    def total(self, evaluations: float, iterations: float, variances: float = 0) -> float:
        return (
            evaluations * self.evaluation + iterations * self.iteration + variances * self.variance
        )


def refuse_limits(budget: float | None, max_memory: float | None) -> None:
    """For a run whose shape was given."""
    for name, limit in (("budget", budget), ("max_memory", max_memory)):
        if limit is not None:
            raise InputError(
                f"{name} limits how a state grows. With a shape, give an accuracy too."
            )


def remedy(status: str) -> str:
    """What a user can do about an accuracy that was not reached, by the reason."""
    return {
        "budget": "The budget ran out: raise budget (--budget), which is the total.",
        "memory": "A larger state does not fit: raise max_memory (--max-memory).",
        "fixed-shape": "The shape that you fixed allows no more: leave it out.",
        "initial-state": "The initial state is too rough: find a better one, or raise the budget.",
        "stalled": "Larger states no longer help: ask for less.",
    }[status]
