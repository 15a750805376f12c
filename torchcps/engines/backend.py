"""Choosing the engine."""

from dataclasses import dataclass

from torch import Tensor

from torchcps.engines.adjoint import RegularAdjoint
from torchcps.engines.cells.chain import ChainEngine
from torchcps.engines.cells.engine import CellEngine
from torchcps.engines.cells.neighbours import GateEngine
from torchcps.engines.compile_time import counted_as_compiling
from torchcps.engines.einsum.adjoint import EinsumAdjoint
from torchcps.engines.einsum.engine import EinsumEngine
from torchcps.engines.engine import Engine
from torchcps.engines.paper.engine import PaperEngine
from torchcps.engines.ragged.engine import SectorEngine
from torchcps.engines.schedule import SMALLEST_SCALE, Schedule
from torchcps.engines.vector import VectorEngine
from torchcps.errors import InputError, one_of
from torchcps.linalg.thresholds import THRESHOLDS
from torchcps.models.charges import Conserved
from torchcps.models.layout import Layout
from torchcps.models.opsum import OpSum

GRAMS = ("closed-form", "bicgstab")
ENGINES = ("auto", "compiled", "torch")


@dataclass(frozen=True)
class Backend:
    """How T is to be computed. Every route gives the same vector."""

    gram: str = "closed-form"
    precondition: bool = True
    kernel: str = "auto"
    engine: str = "auto"
    takes_gates: bool = False  # on an open chain whose neighbours alone are coupled

    def __post_init__(self) -> None:
        one_of("gram", self.gram, GRAMS)
        one_of("engine", self.engine, ENGINES)
        if self.engine == "compiled" and (self.is_papers or self.kernel != "auto"):
            asked = "gram='bicgstab'" if self.is_papers else f"kernel='{self.kernel}'"
            raise InputError(f"{asked} runs in torch, and does not go with engine='compiled'.")
        if not (self.is_papers or self.precondition):
            raise InputError("The preconditioner can be switched off only with gram='bicgstab'.")

    @property
    def is_papers(self) -> bool:
        return self.gram == "bicgstab"

    def require_fit(self, layout: Layout) -> None:
        if layout.is_finite and (self.is_papers or self.engine == "compiled"):
            asked = "gram='bicgstab'" if self.is_papers else "engine='compiled'"
            raise InputError(f"{asked} is for infinite systems. Leave it out.")
        if self.is_papers and not layout.is_papers_shape:
            raise InputError(
                "gram='bicgstab' needs the paper's shape, width = 2 × stride (an overlap) with no "
                f"bond, not {layout}."
            )

    def is_compiled(self, schedule: Schedule, layout: Layout, like: Tensor) -> bool:
        if self.engine == "compiled" and not like.is_cpu:
            raise InputError(f"The compiled engine runs on the CPU, and not on {like.device}.")
        if not schedule.is_timed and schedule.scale < SMALLEST_SCALE:
            return False  # only torch scales its solves
        if self.engine != "auto":
            return self.engine == "compiled"
        is_free = like.is_cpu and self.kernel == "auto" and not self.is_papers
        # Torch's grouped kernel holds two copies of C fewer, which counts at the largest overlaps.
        is_huge = layout.is_papers_shape and layout.entries > THRESHOLDS.compiled_overlap_entries
        return is_free and not is_huge and layout.bond <= THRESHOLDS.compiled_bond

    def build(self, schedule: Schedule, layout: Layout, like: Tensor) -> Engine:
        self.require_fit(layout)
        if layout.sectors:
            return SectorEngine(schedule, layout, like)
        if layout.is_cell and self.takes_gates:
            return GateEngine(schedule, layout, like)
        if layout.is_cell:
            return (ChainEngine if layout.is_finite else CellEngine)(schedule, layout, like)
        if layout.is_vector:
            return VectorEngine(schedule, layout, like)
        if self.is_papers:
            return PaperEngine(schedule, layout, like, self.precondition)
        if self.is_compiled(schedule, layout, like):
            with counted_as_compiling():  # numba is slow to import
                from torchcps.engines.compiled.engine import CompiledEngine

            return CompiledEngine(schedule, layout, like)
        return EinsumEngine(schedule, layout, like, self.kernel)


class Engines:
    """The engines of one Hamiltonian for the layouts that a state grows through."""

    def __init__(self, backend: Backend, schedule: Schedule, like: Tensor) -> None:
        self.backend, self.schedule, self.like = backend, schedule, like
        self._by_layout: dict[Layout | Conserved, Engine] = {}

    def of(self, layout: Layout) -> Engine:
        key = (
            layout.sectors.conserved if layout.sectors else layout
        )  # its sizes change in each step
        if (engine := self._by_layout.get(key)) is None:
            engine = self._by_layout[key] = self.backend.build(self.schedule, layout, self.like)
        return engine

    def adjoint(self, parts: list[OpSum], layout: Layout) -> RegularAdjoint:
        """For any parts, on the engine that H has."""
        if self.backend.is_compiled(self.schedule, layout, self.like):
            from torchcps.engines.compiled.adjoint.adjoint import CompiledAdjoint

            return CompiledAdjoint(parts, layout, self.like)
        return EinsumAdjoint(parts, layout, self.like)

    def closed_form(self, layout: Layout) -> Engine:
        return Backend(engine="torch").build(self.schedule, layout, self.like)
