"""What the evaluations of the plane have cost so far."""

from dataclasses import dataclass

from torchcps.engines.plane.tangent import Evaluation
from torchcps.formats.records import stored
from torchcps.linalg.bicgstab import Solution


@stored("plane costs")
@dataclass(frozen=True)
class Costs:
    """`work` is in the unit of a budget. `residual` is that of the last solve."""

    work: float = 0.0
    evaluations: int = 0
    iterations: int = 0
    residual: float = 0.0

    def after(self, evaluation: Evaluation, solution: Solution | None = None) -> "Costs":
        iterations, residual = (solution.iterations, solution.residual) if solution else (0, 0.0)
        work = self.work + evaluation.contraction.work
        return Costs(work, self.evaluations + 1, self.iterations + iterations, residual)


NO_COSTS = Costs()
