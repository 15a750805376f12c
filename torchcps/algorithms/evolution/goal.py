"""What a quench is to reach: an accuracy in some of its columns, within a budget."""

import math
from dataclasses import dataclass

from torchcps.algorithms.budget import Budget
from torchcps.algorithms.evolution.error_bars import INITIAL_RESPONSE
from torchcps.algorithms.evolution.evolution import Evolution
from torchcps.algorithms.history import Row
from torchcps.states.measure.observables import error_column


@dataclass(frozen=True)
class Goal:
    """A given shape has no `accuracy`, and no `targets` that must meet it.

    `probe` is any evolution of this quench, which knows the observables and their norms.
    """

    accuracy: float | None
    budget: Budget
    targets: tuple[str, ...]
    energy_unit: float
    probe: Evolution

    def is_measured(self, column: str) -> bool:
        return column == "energy" or self.probe.observables.owner(column) is not None

    def is_target(self, column: str) -> bool:
        return (self.probe.observables.owner(column) or column) in self.targets

    def unit(self, column: str) -> float:
        return self.energy_unit if column in ("energy", "free_energy") else 1.0

    @property
    def strongest_norm(self) -> float:
        """Of its targets, in their units, and at least 1."""
        norms = self.probe.norms
        return max(
            [1.0, *(norms[name] / self.unit(name) for name in filter(self.is_target, norms))]
        )

    def _targets(self, row: Row) -> list[str]:
        """The free energy at β = 0 is exactly −∞."""
        return [name for name in row if self.is_target(name) and row[name] != -math.inf]

    def largest_error(self, row: Row) -> float:
        errors = (row[error_column(name)] / self.unit(name) for name in self._targets(row))
        return max(errors, default=0.0)

    def wants_more(self, row: Row, initial: float) -> bool:
        """No shape can take back the `initial` error, that of the first state."""
        if self.accuracy is None:
            return False
        norms = self.probe.norms_at(row)
        for name in self._targets(row):
            given = INITIAL_RESPONSE * initial * norms.get(name, max(1.0, abs(row[name])))
            accuracy = self.accuracy * self.unit(name)
            if row[error_column(name)] > max(accuracy, given + accuracy / 2):
                return True
        return False
