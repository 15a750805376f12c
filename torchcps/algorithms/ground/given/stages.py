"""The smaller layouts that a start passes on its way, each of which is a start for the next."""

import math
from dataclasses import dataclass, replace

from torchcps.algorithms.ground.methods.descent import Descent
from torchcps.algorithms.ground.problem import SearchProblem
from torchcps.models.layout import Layout


@dataclass(frozen=True)
class Stages:
    """The width grows by one stride at a time, and then the bond doubles.

    Below `first_nodes`, a step costs about the same at every width. The next stage moves all
    rows anyway, so one that passes ends at `rough_gradient` times the largest coupling, and with a
    bond after `rough_steps` at the latest.
    """

    problem: SearchProblem
    first_nodes: int = 512
    rough_gradient: float = 1e-4
    rough_steps: int = 40

    def smallest(self, layout: Layout) -> Layout:
        """Where a fresh start begins. A narrow state could not be trusted to find unknown signs."""
        layout = replace(layout, bond=1)
        if self.problem.in_frame(layout.frame).signs is not None:
            while layout.blocks > 2 and layout.nodes > self.first_nodes:
                layout = replace(layout, width=layout.width - layout.stride)
        return layout

    def smallest_uniform(self, layout: Layout) -> Layout:
        """The same for a start of period 1. Stride 1 holds the same nodes in far less."""
        layout, signs = self.smallest(layout), self.problem.in_frame(layout.frame).signs
        is_uniform = layout.frame.period == self.problem.hamiltonian.cell == 1
        if signs and signs[0] == signs[1] and is_uniform and layout.nodes > self.first_nodes:
            return replace(layout, width=layout.width - layout.stride + 1, stride=1)
        return layout

    def is_final(self, layout: Layout) -> bool:
        return (layout.width, layout.bond) == (self.problem.layout.width, self.problem.layout.bond)

    def after(self, layout: Layout) -> Layout:
        final = self.problem.layout
        if layout.width < final.width:
            shared = layout.width - layout.stride
            wider = replace(layout, width=shared + final.stride, stride=final.stride)
            return replace(layout, width=layout.width + final.stride) if wider == layout else wider
        bond = final.bond  # halving down from it makes the last, dearest stage a full doubling
        while bond > 2 * layout.bond:
            bond = math.ceil(bond / 2)
        return replace(layout, bond=bond)

    def tol(self, descent: Descent) -> float:
        """For a descent that has just begun."""
        problem = self.problem
        if self.is_final(descent.point.layout):
            return problem.tol
        return max(
            problem.tol, min(self.rough_gradient * problem.scale, descent.gradient_norm / 30)
        )

    def most_steps(self, layout: Layout) -> int:
        most = self.problem.max_steps
        return min(most, self.rough_steps) if layout.bond > 1 else most
