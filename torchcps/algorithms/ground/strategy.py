"""What the driver of a search leaves open: which branch grows next, and when a round has ended."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import torch

from torchcps.algorithms.budget import Clock
from torchcps.algorithms.ground.branch import Branch, Round
from torchcps.algorithms.ground.methods.descent import Descent, Method, Objective
from torchcps.algorithms.ground.problem import SearchProblem
from torchcps.algorithms.ground.progress import Attempt, Progress
from torchcps.algorithms.history import Row
from torchcps.errors import ConvergenceError, whole_number
from torchcps.formats.state import StateRecord
from torchcps.models.layout import Layout


class Move(NamedTuple):
    """A round of a branch in this layout, or with None a check of its stability."""

    branch: int
    layout: Layout | None


def read_seed(seed: int | None) -> int:
    if seed is None:
        return int(torch.randint(2**31, (), device="cpu"))
    return whole_number("seed", seed, 0)


class Strategy(ABC):
    """It decides from the `progress` alone, so a resume decides the same.

    `layout` is the one that is known ahead, `shape` tells its checkpoints from others, and
    `columns` are its own in the history. `status` is None until it has ended.
    """

    problem: SearchProblem
    layout: Layout
    shape: str
    columns: list[str]
    seed: int
    clock: Clock
    progress: Progress
    move: Move | None = None
    status: str | None = None
    starts: int | None = None  # if they are fixed ahead

    def resumed(self, progress: Progress) -> Progress:
        """That of a checkpoint, made ready to `take`."""
        return progress

    @abstractmethod
    def take(self, progress: Progress) -> None:
        """Set `progress`, and from it the next `move` or the `status`."""

    @abstractmethod
    def first_state(self, index: int) -> StateRecord: ...

    @abstractmethod
    def first_tol(self, branch: Branch, descent: Descent) -> float:
        """The gradient at which a round that has just begun may end."""

    @abstractmethod
    def looked_at(self, attempt: Attempt) -> tuple[Attempt, Round | None]:
        """After a step: the round as it ended, if it has."""

    @abstractmethod
    def latest(self) -> StateRecord: ...

    @abstractmethod
    def remark(self, row: Row) -> str:
        """For the progress bar."""

    def method(self, layout: Layout) -> Method:
        return self.problem.method_for(layout)

    def objective(self, branch: Branch, layout: Layout) -> Objective:
        return self.problem.objective(layout)

    def most_steps(self, branch: Branch, layout: Layout) -> int:
        return self.problem.max_steps

    def after_round(self) -> Row:
        """What it adds to the last row of a round."""
        return {}

    def check(self, index: int) -> Progress:
        """Only a strategy that moves so needs it."""
        raise NotImplementedError

    def without(self, index: int, error: ConvergenceError) -> Progress:
        """After the solves of this branch have failed."""
        raise error
