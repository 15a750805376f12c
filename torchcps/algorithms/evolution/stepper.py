"""What a quench of a given shape and an automatic one have in common."""

import itertools
import math
from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import torch

from torchcps.algorithms.evolution.problem import QuenchProblem
from torchcps.algorithms.evolution.trajectory import Trajectory
from torchcps.algorithms.evolution.trust import TRUST
from torchcps.algorithms.history import History
from torchcps.algorithms.identity import identity_of
from torchcps.algorithms.lattice_cautions import lattice_cautions
from torchcps.algorithms.loop import Report
from torchcps.errors import InputError
from torchcps.formats.checkpoint import Identity
from torchcps.formats.state import StateRecord
from torchcps.models.layout import Layout
from torchcps.models.operator import Operator
from torchcps.states.cps import CPS
from torchcps.states.measure.observables import Observables, error_column


class BaseQuench(ABC):
    """Its arguments are checked at once. `begin` gives the state, which may take long to find.

    `given` is the layout in which it expects that state.
    """

    label: ClassVar[str] = "quench"
    variable: ClassVar[str] = "t"

    given: Layout
    layout: Layout
    device: torch.device
    problem: QuenchProblem
    times: list[float]
    observables: Observables
    history: History
    initial: StateRecord
    start_name = ""

    @abstractmethod
    def begin(self, state: CPS) -> None: ...

    @abstractmethod
    def step(self) -> None: ...

    @property
    @abstractmethod
    def time(self) -> float: ...

    @abstractmethod
    def latest(self) -> StateRecord: ...

    @abstractmethod
    def result(self) -> Trajectory[CPS]: ...

    @abstractmethod
    def identity(self) -> Identity:
        """What a checkpoint must share with the quench that takes it up."""

    @abstractmethod
    def snapshot(self) -> Any: ...

    @abstractmethod
    def restore(self, snapshot: Any) -> None: ...

    @property
    def done(self) -> bool:
        return len(self.history) == len(self.times)

    def report(self) -> Report:
        return Report(self.label, min(self.time, self.times[-1]), self.times[-1], "")

    @cached_property
    def ticks(self) -> float:
        """Logging steps in a unit of time: 1000, unless reports lie very close or far apart."""
        gaps = (later - earlier for earlier, later in itertools.pairwise(self.times))
        least = math.ceil(-math.log10(min(gaps, default=1.0)) - 1e-9)
        return 10 ** min(max(3, least), least + 6)

    def values(self) -> dict[str, np.ndarray]:
        history, errors = self.history, set(map(error_column, self.history.columns))
        skipped = {"time", *TRUST} | {name for name in errors if not self.observables.owner(name)}
        columns = {name: history[name] for name in history.columns if name not in skipped}
        return self.observables.gather(columns)

    def gathered_errors(self, columns: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """That of a complex value bounds its modulus."""
        with np.errstate(invalid="ignore"):  # an infinite error times i
            gathered = self.observables.gather(columns)
        return {name: np.abs(errors) for name, errors in gathered.items()}

    def lattice_cautions(self, is_given: bool) -> list[str]:
        layout, schedule = self.latest().layout, self.problem.schedule
        if layout.frame.lattice is None:
            return []
        return lattice_cautions(schedule.terms(self.times[-1]), layout, is_given)

    def description(self) -> str:
        hamiltonian = self.problem.schedule.hamiltonian
        model = hamiltonian.describe() if isinstance(hamiltonian, Operator) else "H(t)"
        return f"{self.start_name or 'a given state'} → {model}"

    def identity_with(self, shape: str) -> Identity:
        start, schedule = self.problem.start, self.problem.schedule
        return identity_of(
            shape, schedule, self.observables, start, start=start, is_timed=schedule.is_timed
        )

    def require_not_past(self, now: float) -> None:
        if self.times[-1] < now:
            raise InputError(
                f"The run has already reached {self.variable} = {now:g}, past the end at "
                f"{self.times[-1]:g}."
            )
