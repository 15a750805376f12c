"""Two-point functions to any distance, and the static structure factor."""

import cmath
import itertools
import math
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from torchcps.engines.environment import Environment
from torchcps.engines.graph import first_plaquette
from torchcps.errors import ConvergenceError, InputError
from torchcps.linalg.bicgstab import bicgstab
from torchcps.linalg.implicit import implicit
from torchcps.models import terms as algebra
from torchcps.models.fermions import has_odd_terms
from torchcps.models.opsum import place
from torchcps.models.terms import Terms
from torchcps.states.enlarge import cell_environment
from torchcps.states.measure.expectation import is_hermitian, left_vector, right_vector, total
from torchcps.states.measure.fermions import FermionString, parity_transfer

MAX_ITERATIONS = 2000


class Pairs:
    """⟨A_x B_y⟩ for x in the first period of the state, and y anywhere from there on.

    Both operators are swept over one common run of plaquettes. Once B is `apart` periods on, the
    two runs are disjoint, and the value is l Eⁿ r. Nearer pairs are ordinary local operators.
    """

    def __init__(self, environment: Environment, first: Terms, second: Terms) -> None:
        keys = [*first, *second]
        if any(couplings for couplings, _ in keys):
            raise InputError(
                "The operators of a two-point function take plain numbers as coefficients."
            )
        self.environment = environment = environment.traced
        self.first, self.second = first, second
        layout, frame = environment.layout, environment.layout.frame
        self.period = math.lcm(layout.period, algebra.cell_of(first), algebra.cell_of(second))
        self.steps = self.period // layout.stride

        sites = [0] + [site for _, string in keys for site, _ in string]
        last_plaquette = (max(sites) + self.period - 1) // layout.stride
        run = range(first_plaquette(min(sites), layout), last_plaquette + 1)
        self.apart = math.ceil(len(run) / self.steps)

        origins = range(self.period)
        lefts = [left_vector(environment, place(first, frame, [x]), run) for x in origins]
        rights = [right_vector(environment, place(second, frame, [y]), run) for y in origins]
        gap = self.apart * self.steps - len(run)
        self.lefts = environment.transfer.act(torch.stack(lefts), gap, left=True)
        self.rights = environment.centred(torch.stack(rights))
        self.first_means = environment.trace(torch.stack(lefts))
        self.second_means = environment.mean(torch.stack(rights))

    def averages(self, groups: Sequence[Sequence[tuple[int, int]]], connected: bool) -> Tensor:
        """The mean over each group of pairs (x, y)."""
        period, ends = self.period, [pair for group in groups for pair in group]
        furthest = max(y for _, y in ends) // period - self.apart
        tables = list(itertools.islice(self.far(), max(0, furthest + 1)))

        def value(x: int, y: int) -> Tensor:
            far = y // period - self.apart
            result = tables[far][x, y % period] if far >= 0 else self.near(x, y)
            return result if connected else result + self.means(x, y)

        means = [torch.stack([value(x, y) for x, y in group]).mean() for group in groups]
        values, reach = torch.stack(means), self.apart * period
        is_real = all(self.is_real(r) for r in {min(y - x, reach) for x, y in ends})
        return values.real if is_real else values

    def carried(
        self, vector: Tensor, correlator: Tensor, density: Tensor, left: bool = False
    ) -> Tensor:
        """Over one period, without the fixed point."""
        state = self.environment
        is_own = correlator is state.correlator
        transfer = state.transfer if is_own else state.transfer_of(state.layout, correlator)
        measure, mode = (state.identity, density) if left else (density, state.identity)
        return transfer.act(vector, self.steps, left) - (measure * vector).sum() * mode

    def product(self, distance: int) -> Terms:
        moved = algebra.translate(self.second, distance)
        return algebra.multiply(self.first, moved, self.environment.layout.system.levels)

    def is_real(self, distance: int) -> bool:
        return is_hermitian(self.product(distance))

    def means(self, x: int, y: int) -> Tensor:
        return self.first_means[x] * self.second_means[y % self.period]

    def near(self, x: int, y: int) -> Tensor:
        """The connected function of one pair."""
        opsum = place(self.product(y - x), self.environment.layout.frame, [x])
        return total(self.environment, opsum) - self.means(x, y)

    def far(self) -> Iterator[Tensor]:
        """The connected functions [x, y] with B `apart` periods on, then a period further each."""
        rights, environment = self.rights, self.environment
        while True:
            yield self.lefts @ rights.T
            rights = environment.centred(environment.transfer.act(rights, self.steps))


class FermionPairs(Pairs):
    """The same for two fermion operators, between which each site gives its parity."""

    def __init__(self, environment: Environment, first: Terms, second: Terms) -> None:
        self.environment = state = cell_environment(environment)
        self.first, self.second = first, second
        self.period = math.lcm(state.layout.period, *map(algebra.cell_of, (first, second)))
        self.steps, self.apart = self.period // state.layout.stride, 1
        self.string = FermionString(state, first, second, self.period)
        self.lefts, self.rights = self.string.ends()

    def is_real(self, distance: int) -> bool:
        return False

    def means(self, x: int, y: int) -> Tensor:
        return self.lefts.new_zeros(())

    def near(self, x: int, y: int) -> Tensor:
        return self.string.value(x, y)

    def carried(
        self, vector: Tensor, correlator: Tensor, density: Tensor, left: bool = False
    ) -> Tensor:
        return parity_transfer(self.environment.layout, correlator).act(vector, self.steps, left)

    def far(self) -> Iterator[Tensor]:
        rights, state = self.rights, self.environment
        transfer = parity_transfer(state.layout, state.correlator)
        while True:
            yield self.lefts @ rights.T
            rights = transfer.act(rights, self.steps)


def pairs_of(environment: Environment, first: Terms, second: Terms, connected: bool) -> Pairs:
    """A constant drops out of a connected function, and would only round it."""
    if has_odd_terms(first | second):
        return FermionPairs(environment, first, second)
    if connected:
        first, second = algebra.without_constant(first), algebra.without_constant(second)
    return Pairs(environment, first, second)


def correlation(
    environment: Environment,
    first: Terms,
    second: Terms,
    distances: Sequence[int],
    connected: bool,
    site: int | None,
) -> Tensor:
    pairs = pairs_of(environment, first, second, connected)
    origins = range(pairs.period) if site is None else [site % pairs.period]
    return pairs.averages([[(x, x + r) for x in origins] for r in distances], connected)


def structure_factor(environment: Environment, terms: Terms, momenta: Sequence[float]) -> Tensor:
    """S(q) = Σ_r e^(iqr) ⟨A†_x A_(x+r)⟩, connected and averaged over x. Each q takes one solve."""
    pairs = pairs_of(environment, algebra.adjoint(terms), terms, connected=True)
    period, device = pairs.period, environment.correlator.device

    # Pairs with y < x are the conjugates of those with y > x, so x = y counts half.
    near = [(x, y) for x in range(period) for y in range(x, pairs.apart * period)]
    separations = torch.tensor([y - x for x, y in near], dtype=torch.float64, device=device)
    values = torch.stack([pairs.near(x, y) * (1 if y > x else 0.5) for x, y in near])
    offsets = torch.arange(period, dtype=torch.float64, device=device)
    results = []
    for q in momenta:
        phases, per_period = torch.exp(1j * q * offsets), cmath.exp(1j * q * period)
        summed = _geometric_sum(pairs, phases @ pairs.rights, per_period)
        tail = per_period**pairs.apart * (phases.conj() @ pairs.lefts) @ summed
        results.append(2 * (torch.exp(1j * q * separations) @ values + tail).real / period)
    return torch.stack(results)


def _geometric_sum(pairs: Pairs, vector: Tensor, phase: complex) -> Tensor:
    """Σ_n (phase · Q)ⁿ vector, where Q is E over one period without its fixed point."""
    own = pairs.environment.correlator, pairs.environment.density

    def residual(x: Tensor, correlator: Tensor, density: Tensor, rhs: Tensor) -> Tensor:
        return x - phase * pairs.carried(x, correlator, density) - rhs

    def solve(rhs: Tensor, adjoint: bool) -> Tensor:
        if adjoint:  # its conjugate is a solve from the left
            rhs = rhs.conj().resolve_conj()

        def apply(x: Tensor) -> Tensor:
            return x - phase * pairs.carried(x, *own, left=adjoint)

        solution = bicgstab(apply, rhs, rtol=1e-13, max_iterations=MAX_ITERATIONS, matrix_norm=2)
        if not solution.converged:
            raise ConvergenceError(
                "The structure factor did not converge. It diverges at a momentum with long-range "
                "order."
            )
        return solution.x.conj().resolve_conj() if adjoint else solution.x

    with torch.no_grad():
        summed = solve(vector, False)
    return implicit(summed, residual, solve, *own, vector)
