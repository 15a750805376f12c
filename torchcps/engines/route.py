"""Choosing the engine."""

from dataclasses import dataclass

from torch import Tensor

from torchcps.engines.einsum.engine import EinsumEngine
from torchcps.engines.engine import Engine
from torchcps.engines.paper.engine import PaperEngine
from torchcps.engines.schedule import Schedule
from torchcps.errors import InputError, one_of
from torchcps.models.layout import Layout

GRAMS = ("closed-form", "bicgstab")


@dataclass(frozen=True)
class Route:
    """How T is to be computed. Every route gives the same vector."""

    gram: str = "closed-form"
    precondition: bool = True
    kernel: str = "auto"

    def __post_init__(self) -> None:
        one_of("gram", self.gram, GRAMS)
        if not (self.is_papers or self.precondition):
            raise InputError("The preconditioner can be switched off only with gram='bicgstab'.")

    @property
    def is_papers(self) -> bool:
        return self.gram == "bicgstab"

    def require_fit(self, layout: Layout) -> None:
        if self.is_papers and not layout.is_papers_shape:
            raise InputError(
                "gram='bicgstab' needs the paper's shape, width = 2 × stride (an overlap) with no "
                f"bond, not {layout}."
            )

    def engine(self, schedule: Schedule, layout: Layout, like: Tensor) -> Engine:
        self.require_fit(layout)
        if self.is_papers:
            return PaperEngine(schedule, layout, like, self.precondition)
        return EinsumEngine(schedule, layout, like, self.kernel)


class Engines:
    """The engines of one Hamiltonian for the layouts that a state grows through."""

    def __init__(self, route: Route, schedule: Schedule, like: Tensor) -> None:
        self.route, self.schedule, self.like = route, schedule, like
        self._by_layout: dict[Layout, Engine] = {}

    def of(self, layout: Layout) -> Engine:
        if layout not in self._by_layout:
            self._by_layout[layout] = self.route.engine(self.schedule, layout, self.like)
        return self._by_layout[layout]
