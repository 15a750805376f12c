"""The costates of a quench, from its last report that matters back to its start."""

import itertools
import math
from collections.abc import Hashable

import numpy as np
import torch
from torch import Tensor

from torchcps.algorithms.evolution.adjoint.check import CostateDrift, pairing
from torchcps.algorithms.evolution.adjoint.parts import Parts, Weights
from torchcps.algorithms.evolution.adjoint.reports import Reports
from torchcps.algorithms.evolution.adjoint.slopes import Slopes
from torchcps.algorithms.evolution.adjoint.tape import Stretch, TapedEvolution
from torchcps.algorithms.evolution.evolution import EvolvedStates
from torchcps.algorithms.evolution.integrator import BACKWARDS, FORWARDS, Evolved
from torchcps.algorithms.evolution.projection_error import ERROR
from torchcps.algorithms.nudges import WEAK, cancelled_caution, weak_caution
from torchcps.engines.adjoint import Adjoint, before_normalising
from torchcps.engines.cells.adjoint import CellAdjoint
from torchcps.engines.engine import Point
from torchcps.engines.environment import Environment
from torchcps.engines.environment.cell import cell
from torchcps.engines.environment.cell_transfer import flattened, site_tensors
from torchcps.engines.environment.matrices import change_basis
from torchcps.formats.state import StateRecord
from torchcps.linalg.arrays import like
from torchcps.linalg.captured import StandIns
from torchcps.linalg.devices import without_autograd
from torchcps.models.layout import Layout

INITIAL = -1  # among the costates, beside those of the evolved states
FACTORS = (FORWARDS, FORWARDS, BACKWARDS)  # of the state and its two halves


class Backward:
    """After `run`, `slopes` are the gradients in the user's tensors, and `initial` that in C."""

    def __init__(self, quench: TapedEvolution, stand_ins: StandIns, reports: Reports) -> None:
        self.quench, self.problem, self.stand_ins = quench, quench.problem, stand_ins
        self.tableau = self.problem.tdvp.method.tableau
        self.parts, self.reports = Parts(self.problem.schedule), reports
        self.drift = CostateDrift(self.tableau)
        self._reported = 0.0  # the lengths of all costates that reports have added
        self.costates: dict[int, Tensor] = {}
        self.slopes = Slopes(stand_ins)
        self._adjoints: dict[tuple[Layout, tuple[Hashable, ...]], Adjoint] = {}
        self._report_at = {
            reported.steps: report
            for report, reported in enumerate(quench.reports)
            if self.reports.matter(report)
        }

    @property
    def initial(self) -> Tensor | None:
        return self.costates.get(INITIAL)

    def run(self, final: Tensor | None) -> None:
        """`final` is the gradient in the last correlator."""
        self._add_reported(0, final)
        last = max(self._report_at, default=0) if final is None else self.quench.steps
        for stretch in self.quench.stretches(last):
            self._through(stretch)
        first = self.quench.checkpoints[0]
        self._take_report(0, first)
        self._to_the_start(first, range(len(first)))

    def cautions(self, reaches_the_start: bool) -> list[str]:
        scale, kept = self.problem.scale, list(self.quench.checkpoints.values())
        states = [
            evolved_states[0].point.environment
            for evolved_states in (kept[len(kept) // 2], self.quench.evolved_states)
        ]
        found = [self.drift.caution(self._reported * scale, reaches_the_start)]
        if self.quench.projection.every and self.quench.projection.doubtful_from() is None:
            weak, every = (self.parts.weaker_than(limit) for limit in (WEAK * scale, math.inf))
            own = self.quench.projection.samples[ERROR].max() / scale
            backend = self.problem.tdvp.engines.backend
            found.append(
                weak_caution(weak, backend, states)
                or cancelled_caution(every, own, backend, states)
            )
        return [caution for caution in found if caution]

    def _add(self, index: int, costate: Tensor | None) -> None:
        if costate is not None:
            self.costates[index] = costate + self.costates.get(index, 0)

    def _add_reported(self, index: int, costate: Tensor | None) -> None:
        self._add(index, costate)
        self._reported += 0.0 if costate is None else costate.norm().item()

    def _take_report(self, steps: int, evolved_states: EvolvedStates) -> None:
        if (report := self._report_at.get(steps)) is None:
            return
        self._add_reported(
            0, self.reports.of_operators(report, evolved_states[0].point.environment)
        )
        if names := self.reports.names_in_autograd(report):
            states: list[Environment | StateRecord] = [
                *(one.point.environment for one in evolved_states),
                self.quench.initial,
            ]
            records = [
                StateRecord(one.layout, one.correlator.clone().requires_grad_()) for one in states
            ]
            leaves = [record.correlator for record in records]
            is_two_sided = self.quench.reports[report].is_two_sided
            chosen = records[:3] if is_two_sided else [records[0], records[-1]]
            with torch.enable_grad(), self.stand_ins.substituted():
                paired = [self.reports.paired(name, report, chosen) for name in names]
                total = torch.stack(paired).sum()
            found = self.slopes.add(total, leaves)
            for index, costate in zip([*range(len(evolved_states)), INITIAL], found, strict=True):
                self._add_reported(index, costate)

    def _through(self, stretch: Stretch) -> None:
        weights, stages = self._weights(stretch), len(self.tableau.weights)
        slopes = np.zeros_like(weights.numbers)
        for n in reversed(range(len(stretch.evolved_states) - 1)):
            before, after = stretch.evolved_states[n : n + 2]
            self._take_report(stretch.first + n + 1, after)
            self._to_the_start(after, range(len(before), len(after)))
            rows = np.arange(n * stages, (n + 1) * stages) % len(slopes)  # a constant H has one
            for index, (earlier, later) in enumerate(zip(before, after, strict=False)):
                if later is not earlier and index in self.costates:
                    found = self._step_back(index, earlier, later, weights, rows)
                    np.add.at(slopes, rows, found)
        if weights.live:
            with torch.enable_grad():
                self.slopes.add(weights.paired(slopes), [])

    def _weights(self, stretch: Stretch) -> Weights:
        times = [self.problem.start]
        if self.problem.schedule.is_timed:  # then there are no halves
            fractions, times = [0.0, *map(sum, self.tableau.rows)], []
            for (earlier,), (later,) in itertools.pairwise(stretch.evolved_states):
                latest = self.problem.interval(earlier.time, later.time).latest
                length = later.time - earlier.time
                times += [min(earlier.time + fraction * length, latest) for fraction in fractions]
        with torch.enable_grad(), self.stand_ins.substituted():
            return self.parts.weights(times)

    def _step_back(
        self, index: int, earlier: Evolved, later: Evolved, weights: Weights, rows: np.ndarray
    ) -> np.ndarray:
        point, engines = earlier.point, self.problem.tdvp.engines
        costate = _before_growing(point.layout, later.point, self.costates[index])
        if later.turn is not None:
            costate = _before_turning(point, later.turn, costate)
        if point.solver.h_right is None:  # the paper's route has no use for it
            point = engines.closed_form(point.layout).evaluate(
                point.correlator, earlier.time, point.solver
            )
        key = point.layout, weights.keys
        if key not in self._adjoints:
            self._adjoints = {key: self._adjoint(weights.keys, point.layout)}
        turn = FACTORS[index].imag * (later.time - earlier.time)
        with without_autograd(self.quench.device):
            pulled = self._adjoints[key].step_back(
                self.tableau, point, weights.numbers[rows], turn, costate
            )
        change, factor = None, FACTORS[index]
        if later.point.layout == point.layout and not self._ends_in_a_jump(earlier, later):
            change = pairing(self.costates[index], later.point, factor)
            change -= pairing(pulled.costate, point, factor)
        self.drift.add(
            index, later.time - earlier.time, change, weights.numbers[rows], pulled.slopes
        )
        self.costates[index] = pulled.costate
        return pulled.slopes

    def _adjoint(self, keys: tuple[Hashable, ...], layout: Layout) -> Adjoint:
        if layout.is_cell:
            parts = [self.parts.operators[key] for key in keys]
            return CellAdjoint(parts, layout, self.problem.schedule.tolerance / self.problem.scale)
        return self.problem.tdvp.engines.adjoint(self.parts.opsum(keys), layout)

    def _ends_in_a_jump(self, earlier: Evolved, later: Evolved) -> bool:
        return self.problem.interval(earlier.time, later.time).latest < later.time

    def _to_the_start(self, evolved_states: EvolvedStates, indices: range) -> None:
        """These states have just begun."""
        for index in indices:
            if (costate := self.costates.pop(index, None)) is not None:
                layout = self.quench.initial.layout
                self._add(INITIAL, _before_growing(layout, evolved_states[index].point, costate))


def _before_turning(point: Point, turn: Tensor, costate: Tensor) -> Tensor:
    cuts = point.layout.cuts
    if not cuts:
        return change_basis(costate, turn.mH)
    turns = [
        one.view(cut, cut).mH
        for one, cut in zip(turn.split([n**2 for n in cuts]), cuts, strict=True)
    ]
    state = cell(point.environment)
    return state.turned(costate, [like(one, state.tensors[0]) for one in turns])


def _before_growing(layout: Layout, grown: Point, costate: Tensor) -> Tensor:
    """The new rows are held fixed, apart from keeping them orthogonal to the old."""
    if grown.layout == layout:
        return costate
    costate = before_normalising(grown.layout, grown.correlator, grown.correlator, costate)
    if layout.is_cell:
        pairs = zip(site_tensors(grown.layout, costate), layout.site_shapes, strict=True)
        return flattened([part[:left, :, :right] for part, (left, _, right) in pairs])
    return costate[..., : layout.bond, : layout.bond].reshape(layout.dimensions)
