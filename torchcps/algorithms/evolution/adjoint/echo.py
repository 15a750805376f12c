"""The gradient of a finite system's quench, by an echo.

The costate λ = ∂L/∂ψ̄ evolves as a state does, and the slope in the weight of a part P of H is
2 Im ⟨λ|P|ψ⟩ at each time. That is (⟨P⟩₊ − ⟨P⟩₋) / 2ε for ψ± = ψ ± iε λ. So two states run back
from the end, and each report kicks them apart. It needs no tape, and nothing but local values.
"""

import itertools
import math
from dataclasses import dataclass

import numpy as np
import torch
from numpy.polynomial import legendre, polynomial
from torch import Tensor

from torchcps.algorithms.evolution.adjoint.kicks import Kicks, TooStrong
from torchcps.algorithms.evolution.adjoint.parts import Parts, Weights
from torchcps.algorithms.evolution.adjoint.reports import Reports
from torchcps.algorithms.evolution.adjoint.slopes import Slopes
from torchcps.algorithms.evolution.adjoint.tape import CHANGED, WatchedEvolution
from torchcps.algorithms.evolution.finite import FiniteTDVP
from torchcps.engines.engine import SolverState
from torchcps.engines.environment import Environment
from torchcps.engines.finite import Advanced
from torchcps.errors import InputError
from torchcps.linalg.captured import StandIns
from torchcps.linalg.devices import without_autograd
from torchcps.models.operator import size
from torchcps.states.cps import CPS
from torchcps.states.measure.finite import Sums, log_overlap

# A panel has four equal steps. The polynomial through its five slopes is read at Gauss points,
# which are exact for weights up to the fifth degree and keep off the jumps of a drive.
STEPS = 4
_NODES, _WIDTHS = legendre.leggauss(STEPS + 1)
NODES = (_NODES + 1) / 2
QUADRATURE = (_WIDTHS / 2)[:, None] * np.linalg.solve(
    polynomial.polyvander(np.linspace(0, 1, STEPS + 1), STEPS).T,
    polynomial.polyvander(NODES, STEPS).T,
).T


@dataclass(frozen=True)
class EchoTolerances:
    """The echo errs by the square of its `kick`, ε|λ|. Its exponentials must resolve that kick.

    Simpson's rule may miss the share `simpson` of a slope, and the rule in use misses far less. A
    slope below `negligible` times |λ| is not resolved. The pair may miss the share `held` of λ.
    """

    kick: float
    krylov: float
    simpson: float
    negligible: float = 0.01
    held: float = 0.03
    shortest_step: float = 1 / 64  # of the forward one, below which noise would drive it

    @staticmethod
    def of(tol: float) -> "EchoTolerances":
        accuracy = min(max(30 * tol, 1e-9), 1e-3)
        kick = math.sqrt(accuracy) / 3
        return EchoTolerances(kick, accuracy * kick / 30, accuracy ** (2 / 3) / 10)


class Echo:
    """After `run`, `slopes` are the gradients in the user's tensors, and `initial` that in C."""

    def __init__(self, quench: WatchedEvolution, stand_ins: StandIns, reports: Reports) -> None:
        self.quench, self.problem = quench, quench.problem
        self.stand_ins, self.reports = stand_ins, reports
        assert isinstance(self.problem.tdvp, FiniteTDVP)
        self.tdvp, self.tolerances = self.problem.tdvp, EchoTolerances.of(self.problem.tol)
        self.parts = Parts(self.problem.schedule)
        self._sums: dict[tuple[object, ...], Sums] = {}

    def run(self, final: Tensor | None) -> None:
        """`final` is the gradient in the last correlator."""
        survey = self.problem.survey
        if survey and not survey.had_past(survey.past(self.quench.time)):
            raise InputError(CHANGED)
        strength = None
        while True:
            try:
                return self._run(final, strength)
            except TooStrong as error:  # an earlier report matters far more than the last
                strength = error.strength

    def _run(self, final: Tensor | None, strength: float | None) -> None:
        quench, survey = self.quench, self.problem.survey
        self.slopes = Slopes(self.stand_ins)
        self.kicks = Kicks(self.reports, self.slopes, self.tolerances.kick, strength)
        self._panel, self._largest, self._missed = math.inf, 0.0, 0.0
        report_at = {time: n for n, time in enumerate(quench.times) if self.reports.matter(n)}
        ends = (piece.end for piece in survey.pieces) if survey else ()
        cuts = sorted({self.problem.start, quench.time, *report_at, *ends}, reverse=True)

        pair = self.kicks.at_the_end(quench.evolved.point.environment, final)
        for later, earlier in itertools.zip_longest(cuts, cuts[1:]):
            if later in report_at:
                pair = self.kicks.at_report(pair, report_at[later])
            while earlier is not None and later > earlier:
                pair, later = self._panel_back(pair, later, earlier)
        self.initial = self._at_the_start(pair)

    def _step_back(self, pair: list[Environment], time: float, step: float) -> list[Environment]:
        starts = (Advanced(state, 0.0, SolverState()) for state in pair)
        with without_autograd(self.quench.device):
            tol = self.tolerances.krylov
            return [self.tdvp.advanced(one, time, -step, tol).environment for one in starts]

    def _panel_back(
        self, pair: list[Environment], time: float, earliest: float
    ) -> tuple[list[Environment], float]:
        longest = STEPS * min(
            self.quench.step_before(time), self.problem.interval(earliest, time).max_step
        )
        while True:
            panels = math.ceil((time - earliest) / min(self._panel, longest) - 1e-9) or 1
            length, pairs = (time - earliest) / panels, [pair]
            for n in range(STEPS):
                pairs.append(self._step_back(pairs[-1], time - n * length / STEPS, length / STEPS))
            reached = time - length if panels > 1 else earliest
            if len(pair) == 1:  # no report has kicked it yet
                return pairs[-1], reached
            with torch.enable_grad(), self.stand_ins.substituted():
                weights = self.parts.weights((time - length * NODES).tolist())
            slopes, ratio = self._slopes(pairs, weights)
            self._panel = length * min(2.0, max(0.2, 0.9 * max(ratio, 1e-9) ** -0.25))
            self._panel = max(self._panel, self.tolerances.shortest_step * longest)
            if ratio <= 1 or self._panel >= length:
                break
        if weights.live:
            with torch.enable_grad():
                self.slopes.add(weights.paired(length * QUADRATURE @ slopes), [])
        middle = Advanced(pairs[STEPS // 2][0], 0.0, SolverState())
        self._missed += length * self.tdvp.arrived(middle, time - length / 2)[1]
        return pairs[-1], reached

    def _slopes(self, pairs: list[list[Environment]], weights: Weights) -> tuple[np.ndarray, float]:
        """With a row for each pair, and the error of their panel over what is allowed."""
        columns = sorted({column for _, column in weights.places})
        slopes, keys = np.zeros_like(weights.numbers), tuple(weights.keys[n] for n in columns)
        if not keys:
            return slopes, 0.0
        if keys not in self._sums:
            self._sums = {keys: Sums(self.parts.opsum(keys))}
        for row, pair in zip(slopes, pairs, strict=True):
            above, below = (self._sums[keys](state).real.cpu().numpy() for state in pair)
            row[columns] = (above - below) / (2 * self.kicks.strength)
        relative = slopes[:, columns] / [size(self.parts.operators[key]) for key in keys]
        floor = self.tolerances.negligible * self.kicks.total_length
        self._largest = max(self._largest, np.abs(relative).max(), floor)
        error = np.abs(np.diff(relative, STEPS, axis=0)).max() / 180
        return slopes, error / self._largest / self.tolerances.simpson

    def _at_the_start(self, pair: list[Environment]) -> Tensor | None:
        """⟨ψ±|δψ⟩ = ∓iε ⟨λ|δψ⟩, so the phases of two overlaps hold the costate."""
        if len(pair) == 1:  # every gradient in the state was zero
            leaves = zip(self.slopes.sums, self.stand_ins.leaves, strict=True)
            self.slopes.sums = [0 * leaf if one is None else one for one, leaf in leaves]
            return self.kicks.in_the_first_state
        first = self.quench.initial
        with torch.enable_grad():
            leaf = first.correlator.clone().requires_grad_()
            state = CPS.computed(first.layout, leaf).environment()
            above, below = (log_overlap(one, state).imag for one in pair)
            (gradient,) = torch.autograd.grad((below - above) / self.kicks.strength, leaf)
        direct = self.kicks.in_the_first_state
        return gradient if direct is None else gradient + direct

    def cautions(self, reaches_the_start: bool) -> list[str]:
        own = self.quench.projection.extrapolated(self.quench.time)
        lost = self.tdvp.engine(self.quench.evolved.point.layout).lost_error(self.quench.time)
        beyond = self._missed - 2 * own - lost * (self.quench.time - self.problem.start)
        share = beyond / (self.kicks.strength * self.kicks.total_length or 1.0)
        if not self.quench.projection.every or share <= self.tolerances.held:
            return self.kicks.cautions
        return [
            f"The gradient may be off by {share:.0e} of its natural size: this bond holds the "
            "state, but not its derivative. Give a larger bond (--bond).",
            *self.kicks.cautions,
        ]
