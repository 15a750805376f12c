"""What an engine does: one whole evaluation of the TDVP vector, for one H and one layout."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

from torch import Tensor

from torchcps.engines.einsum.expansion import expand_bond
from torchcps.engines.einsum.variance import Variance
from torchcps.engines.environment import Environment, environment_type
from torchcps.engines.environment.bonded import BondedEnvironment
from torchcps.engines.environment.cell import CellEnvironment
from torchcps.engines.environment.cell_transfer import flattened
from torchcps.engines.environment.matrices import change_basis
from torchcps.engines.environment.solver import ACCURACY
from torchcps.engines.schedule import Schedule
from torchcps.engines.space import TangentSpace
from torchcps.errors import ConvergenceError
from torchcps.formats.records import stored, with_fields
from torchcps.formats.state import StateRecord
from torchcps.linalg.arrays import as_tensor
from torchcps.linalg.runge_kutta import Tableau, embedded_step
from torchcps.models.layout import Layout

if TYPE_CHECKING:  # numba is slow to import
    from torchcps.engines.compiled.meter import Meter


@stored("solver")
@dataclass(frozen=True)
class SolverState:
    """What passes from one evaluation to the next: warm starts, the accuracy, and the work so far.

    `h_right` is u, the sum of all terms to the right. `residual` is that of the last Gram solve.
    """

    density: Tensor | None = None
    h_right: Tensor | None = None
    accuracy: float = ACCURACY
    evaluations: int = 0
    iterations: int = 0
    residual: float = 0.0

    def cold(self, accuracy: float) -> "SolverState":
        """For another state, to which only the count of the work carries over."""
        return SolverState(None, None, accuracy, self.evaluations, self.iterations)


@stored("point")
@dataclass(frozen=True)
class Point:
    """A canonical state with its TDVP vector T, and its energy per site without H's constant."""

    environment: Environment
    tangent: Tensor
    energy: float
    solver: SolverState

    @property
    def correlator(self) -> Tensor:
        return self.environment.correlator

    @property
    def layout(self) -> Layout:
        return self.environment.layout

    def with_solver(self, solver: SolverState) -> "Point":
        return with_fields(self, solver=solver)

    def aligned(self) -> tuple["Point", Tensor | None]:
        """With the states of its bond in the order of their weights, and the unitaries to those."""
        old = self.environment
        if isinstance(old, CellEnvironment):
            new, turns = old.diagonalised()
            tangent, edge = old.turned(self.tangent, turns), as_tensor(turns[0])
            return self._turned(new, tangent, edge), flattened(turns)
        if isinstance(old, BondedEnvironment):
            ordered, turn = old.diagonalised()
            return self._turned(ordered, change_basis(self.tangent, turn), turn), turn
        return self, None

    def _turned(
        self, new: BondedEnvironment | CellEnvironment, tangent: Tensor, turn: Tensor
    ) -> "Point":
        """`turn` is that of the bond between two plaquettes."""
        h_right = self.solver.h_right
        if h_right is not None:
            h_right = (turn.mT @ new.unflatten(h_right) @ turn.conj()).view(-1)
        solver = replace(self.solver, density=new.density, h_right=h_right)
        return Point(new, tangent, self.energy, solver)


class TimeStep(NamedTuple):
    """The norms of its errors, and the energy at each stage."""

    reached: Point
    errors: list[float]
    energies: list[float]


class Engine(ABC):
    """It holds what can be prepared once, and nothing that an evaluation changes.

    `like` gives the type and the device of its correlators.
    """

    def __init__(self, schedule: Schedule, layout: Layout, like: Tensor) -> None:
        self.schedule, self.layout, self.like = schedule, layout, like.new_empty(0)
        self._variance: Variance | None = None

    def evaluate(self, tensor: Tensor, time: float | None, solver: SolverState) -> Point:
        """Bring a tensor that is close to canonical back to that form, and find T there."""
        kind = environment_type(self.layout)
        correlator = kind.normalise(self.layout, tensor)
        environment = kind.solved(self.layout, correlator, solver.density, solver.accuracy)
        return self.at(environment, time, solver)

    @abstractmethod
    def at(self, environment: Environment, time: float | None, solver: SolverState) -> Point:
        """T for an environment that is already solved."""

    def runge_kutta_step(
        self,
        tableau: Tableau,
        point: Point,
        time: float,
        length: float,
        factor: complex,
        latest: float,
    ) -> TimeStep:
        """Of dC/dt = factor · T, for a real or imaginary factor. H is not read after `latest`."""
        reached, energies = point, [point.energy]

        def slope(stage_time: float, tensor: Tensor) -> Tensor:
            nonlocal reached
            reached = self.evaluate(tensor, min(stage_time, latest), reached.solver)
            energies.append(reached.energy)
            return reached.tangent

        _, errors = embedded_step(
            tableau, slope, time, point.correlator, point.tangent, length, factor
        )
        return TimeStep(
            reached, [reached.environment.norm_per_site(error) for error in errors], energies
        )

    def variance(self, time: float | None) -> Variance:
        if self._variance is None or self.schedule.is_timed:
            self._variance = Variance(self.schedule.opsum(time), self.layout, self.like)
        return self._variance

    def edges(self, time: float | None) -> int:
        """In the graph that the variance runs through, whose cost goes with their square."""
        return len(self.variance(time).bra.edges)

    def variance_per_site(self, point: Point, time: float | None) -> float:
        return self.variance(time)(point.environment.refined()).item() / self.layout.stride

    def energy_and_variance(self, point: Point) -> tuple[float, float]:
        """For a search: the exact energy, and the variance to a few per cent at least."""
        return point.energy, self.variance_per_site(point, None)

    def expanded(
        self, state: Environment, time: float | None, scale: float, bond: int
    ) -> StateRecord:
        """The same state with a larger bond, along the part of H|ψ⟩ that it misses."""
        return expand_bond(state, self.schedule.opsum(time), scale, bond)

    def exact_energy(self, point: Point, time: float | None) -> float:
        """That of the point, with all that a compressed H has lost."""
        return point.energy

    def lost_error(self, time: float | None) -> float:
        """The part of the projection error that a compressed H causes, and no bond can mend."""
        return 0.0

    def is_injective(self, correlator: Tensor) -> bool:
        """Whether a quick test shows that E has no second eigenvalue of modulus 1."""
        return False

    @cached_property
    def space(self) -> TangentSpace:
        return TangentSpace()

    @property
    def meter(self) -> "Meter | None":
        """Faster measurements of its points, if it has any."""
        return None

    def projection_error(self, point: Point, time: float | None) -> float:
        """The norm, per √site, of the part of (H − e)|ψ⟩ that the state cannot follow."""
        variance = self.variance_per_site(point, time)
        squared = self.space.dot(point.environment, point.tangent, point.tangent)
        missed = variance - abs(squared) / self.layout.stride
        if not math.isfinite(missed):
            raise ConvergenceError("The projection error is not finite.")
        return math.sqrt(max(missed, 0.0))
