"""The shapes from which a quench may choose, with the price of each."""

import math
from dataclasses import replace
from functools import cached_property

from torchcps.algorithms.budget import GRACE, USUAL_ITERATIONS, Prices
from torchcps.algorithms.couplings import diagonal_reach
from torchcps.algorithms.evolution.automatic.shapes import (
    FIRST_SECTOR_BOND,
    Family,
    Shape,
    first_layouts,
    tolerance,
)
from torchcps.algorithms.evolution.automatic.start import (
    as_a_cell_if_cheaper,
    fitting_layout,
    sampled_terms,
    strongest_terms,
)
from torchcps.algorithms.evolution.automatic.symmetry import Symmetric
from torchcps.algorithms.evolution.goal import Goal
from torchcps.algorithms.evolution.options import Request
from torchcps.engines.graph import build_graph
from torchcps.engines.vector import flips_of
from torchcps.errors import InputError
from torchcps.models.layout import Layout
from torchcps.models.opsum import OpSum, per_stride
from torchcps.models.tails import reaches_far, shortened
from torchcps.models.terms import Terms, without_constant
from torchcps.states.enlarge import at_bond_of, require_larger

FIRST_SAMPLE = 0.2  # of the budget: a family whose first error bar costs more gets no turn
USUAL_SECTORS, CALLS_AS_A_BOND = 2.5, 32  # by which a dense bond that costs as much is smaller


class Catalogue:
    def __init__(self, request: Request) -> None:
        self.request = request
        self._edges: dict[int, int] = {}

    @cached_property
    def _samples(self) -> list[Terms]:
        request = self.request
        start, system = request.options.start, request.layout.system
        return sampled_terms(request.hamiltonian, system, start, request.times[-1])

    @cached_property
    def _terms(self) -> Terms:
        return without_constant(strongest_terms(self._samples))

    @cached_property
    def _regular(self) -> Layout:
        return fitting_layout(self.request.layout, self._samples)

    @cached_property
    def smallest(self) -> Layout:
        """That holds the initial state and can follow H."""
        if self.request.layout.is_finite:
            return self.request.layout
        if self.request.options.width not in (None, 1, self._regular.stride):
            return self._regular
        return as_a_cell_if_cheaper(self.request.layout, self._regular, self._terms)

    @cached_property
    def _opsum(self) -> OpSum:
        is_short = self.smallest.is_cell and not self.smallest.is_finite
        terms = shortened(self._terms) if is_short else self._terms
        return per_stride(terms, self.request.layout.frame, self.smallest.stride)

    def families(self, goal: Goal) -> list[Family]:
        given, options = self.request.layout, self.request.options
        if goal.accuracy is None:
            return [Family(Shape(goal.probe.problem.largest, goal.probe.problem.tol), None)]
        families = []
        reach = 0 if given.is_finite or reaches_far(self._terms) else diagonal_reach(self._opsum)
        wide = given if given.is_finite else at_bond_of(given, self._regular.fused())
        width = self.smallest.width if options.width == 1 else options.width
        for layout, grows in first_layouts(self.smallest, wide, reach, width, options.bond):
            Layout.read(None, layout.width, layout.stride, layout.bond)
            least = at_bond_of(given, layout).bond
            if layout.bond < least:
                raise InputError(f"The state has the bond {least}, which cannot shrink.")
            require_larger(given, layout)
            tol = options.tol or tolerance(goal.accuracy / goal.strongest_norm, layout)
            families.append(Family(Shape(layout, tol), grows))
        fitting = [family for family in families if self.fits(family.first, goal)]
        fitting = fitting or [min(families, key=lambda family: family.first.layout.size)]
        return self._affordable(fitting, goal)

    def with_symmetry(
        self, families: list[Family], symmetric: Symmetric, goal: Goal
    ) -> list[Family]:
        """If the sectors pay from the start, theirs is the only family unless it fails."""
        assert goal.accuracy is not None
        options, layout = self.request.options, symmetric.state.layout
        if options.bond or not symmetric.least:
            larger = replace(layout, bond=options.bond or max(layout.bond, FIRST_SECTOR_BOND))
            tol = options.tol or tolerance(goal.accuracy / goal.strongest_norm, layout)
            only = Family(Shape(larger, tol), None if options.bond else "bond")
            reserves = [
                replace(one, is_reserve=True) for one in families if options.symmetry == "auto"
            ]
            return [only, *reserves] if larger.bond >= symmetric.least else families
        larger = replace(layout, bond=max(layout.bond, symmetric.least))
        return [
            replace(one, with_sectors=larger) if one.grows == "bond" else one for one in families
        ]

    def _affordable(self, families: list[Family], goal: Goal) -> list[Family]:
        """The first projection error cannot be cut short, and is dear where H reaches very far."""
        samples = [self._prices(family.first.layout, goal).variance for family in families]
        least, work = min(samples), goal.budget.work
        if least > work + GRACE:
            raise InputError(
                f"One error bar for this Hamiltonian and state takes the work {least:.2g}, and the "
                f"budget is {work:g}. Raise budget (--budget), or shorten the range of H."
            )
        most = max(FIRST_SAMPLE * work, least, GRACE)
        return [family for family, cost in zip(families, samples, strict=True) if cost <= most]

    def fits(self, shape: Shape, goal: Goal) -> bool:
        channels = goal.probe.problem.channels
        return goal.budget.holds(shape.layout, "evolve", self.request.device, channels=channels)

    def price(self, shape: Shape, goal: Goal) -> float:
        """The work of one evaluation."""
        return self._prices(shape.layout, goal).total(1, USUAL_ITERATIONS)

    def _prices(self, layout: Layout, goal: Goal) -> Prices:
        if layout.sectors:  # a few sectors share the bond, and their sizes are not yet known
            shared = math.ceil(layout.bond / USUAL_SECTORS)
            return Prices.of(
                layout.with_cuts([max(shared, CALLS_AS_A_BOND)] * layout.stride),
                goal.probe.problem.channels,
            )
        if layout.is_cell:
            return Prices.of(layout, goal.probe.problem.channels)
        if layout.is_vector:
            return Prices.of(layout, len({(), *map(flips_of, self._opsum)}))
        if layout.width not in self._edges:
            graph = build_graph(self._opsum, layout, self.request.device)
            self._edges[layout.width] = len(graph.edges)
        return Prices.of(layout, self._edges[layout.width], in_one_call=True)
