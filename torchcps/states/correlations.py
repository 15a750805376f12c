"""Two-point functions to any distance, and the static structure factor."""

import cmath
import math
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from torchcps.errors import ConvergenceError, InputError
from torchcps.kernels.automaton import first_plaquette
from torchcps.kernels.transfer import act_power, squared_modulus
from torchcps.linalg.bicgstab import bicgstab
from torchcps.linalg.implicit import implicit
from torchcps.models import terms as algebra
from torchcps.models.flips import place
from torchcps.models.terms import Terms
from torchcps.states.expectation import Gauged, is_hermitian, left_vector, right_vector


class Pairs:
    """⟨A_x B_y⟩ for x in the first period of the state, and y anywhere from there on.

    Both operators are swept over one common run of plaquettes. Once B is `apart` periods on, the two runs are
    disjoint, and the value is l · Pⁿ r. Nearer pairs are ordinary local operators.
    """

    def __init__(self, gauged: Gauged, first: Terms, second: Terms) -> None:
        if any(couplings for terms in (first, second) for couplings, _ in terms):
            raise InputError(
                "The operators of a two-point function take plain numbers as coefficients."
            )
        self.gauged, self.first, self.second = gauged, first, second
        shape, frame = gauged.shape, gauged.frame
        self.period = math.lcm(
            shape.stride, frame.period, algebra.cell_of(first), algebra.cell_of(second)
        )
        sites = [site for terms in (first, second) for _, string in terms for site, _ in string] + [
            0
        ]
        run = range(
            first_plaquette(min(sites), shape), (max(sites) + self.period - 1) // shape.stride + 1
        )
        self.steps = self.period // shape.stride
        self.apart = -(-len(run) // self.steps)
        self.transitions = squared_modulus(gauged.form.correlator)
        lefts = torch.stack(
            [left_vector(gauged, place(first, frame, [x]), run) for x in range(self.period)]
        )
        self.lefts = act_power(
            self.transitions, lefts, self.apart * self.steps - len(run), left=True
        )
        rights = torch.stack(
            [right_vector(gauged, place(second, frame, [y]), run) for y in range(self.period)]
        )
        self.first_means, self.second_means = lefts.sum(1), (rights * gauged.form.stationary).sum(1)
        self.rights = rights - self.second_means[:, None]

    def product(self, distance: int) -> Terms:
        return algebra.multiply(
            self.first, algebra.translate(self.second, distance), self.gauged.shape.levels
        )

    def means(self, x: int, y: int) -> Tensor:
        return self.first_means[x] * self.second_means[y % self.period]

    def near(self, x: int, y: int) -> Tensor:
        """The connected function of one pair."""
        return self.gauged.total(place(self.product(y - x), self.gauged.frame, [x])) - self.means(
            x, y
        )

    def far(self) -> Iterator[Tensor]:
        """The connected functions [x, y] with B `apart` periods on, then one period further each time."""
        rights = self.rights
        while True:
            yield self.lefts @ rights.T
            rights = act_power(self.transitions, rights, self.steps)
            rights = rights - (rights * self.gauged.form.stationary).sum(1, keepdim=True)


def correlation(
    gauged: Gauged,
    first: Terms,
    second: Terms,
    distances: Sequence[int],
    connected: bool,
    site: int | None,
) -> Tensor:
    pairs = Pairs(
        gauged, *(map(algebra.without_constant, (first, second)) if connected else (first, second))
    )
    period = pairs.period
    origins = range(period) if site is None else [site % period]
    count = (max(origins) + max(distances)) // period - pairs.apart + 1
    tables = [table for _, table in zip(range(count), pairs.far(), strict=False)]

    def value(x: int, y: int) -> Tensor:
        far = y // period - pairs.apart
        result = tables[far][x, y % period] if far >= 0 else pairs.near(x, y)
        return result if connected else result + pairs.means(x, y)

    values = torch.stack(
        [torch.stack([value(x, x + r) for x in origins]).mean() for r in distances]
    )
    reach = pairs.apart * period
    real = all(is_hermitian(pairs.product(r)) for r in {min(r, reach) for r in distances})
    return values.real if real else values


def structure_factor(gauged: Gauged, terms: Terms, momenta: Sequence[float]) -> Tensor:
    """S(q) = Σ_r e^(iqr) ⟨A†_x A_(x+r)⟩, connected and averaged over x, with one solve for each momentum."""
    terms = algebra.without_constant(terms)
    pairs = Pairs(gauged, {key: pattern.conj() for key, pattern in terms.items()}, terms)
    period, device = pairs.period, gauged.tensor.device
    # Pairs with y < x are the conjugates of those with y > x.
    near = [
        (y - x, pairs.near(x, y)) for x in range(period) for y in range(x, pairs.apart * period)
    ]
    separations = torch.tensor([r for r, _ in near], dtype=torch.float64, device=device)
    values = torch.stack([value * (1 if r else 0.5) for r, value in near])
    offsets = torch.arange(period, dtype=torch.float64, device=device)
    results = []
    for q in momenta:
        phases = torch.exp(1j * q * offsets)
        summed = _geometric_sum(pairs, phases @ pairs.rights, cmath.exp(1j * q * period))
        tail = cmath.exp(1j * q * period * pairs.apart) * (phases.conj() @ pairs.lefts) @ summed
        results.append(2 * (torch.exp(1j * q * separations) @ values + tail).real / period)
    return torch.stack(results)


def _geometric_sum(pairs: Pairs, vector: Tensor, phase: complex) -> Tensor:
    """Σ_n (phase · Q)ⁿ vector, where Q is P over one period without its stationary mode."""
    chain, form = pairs.gauged.chain, pairs.gauged.form

    def residual(x: Tensor, transitions: Tensor, law: Tensor, b: Tensor | float) -> Tensor:
        return x - phase * (act_power(transitions, x, pairs.steps) - (law * x).sum()) - b

    def solve(b: Tensor, adjoint: bool) -> Tensor:
        def apply(x: Tensor) -> Tensor:
            if not adjoint:
                return residual(x, chain.transitions, chain.stationary, 0.0)
            return x - phase.conjugate() * (
                act_power(chain.transitions, x, pairs.steps, True) - x.sum() * chain.stationary
            )

        solution = bicgstab(apply, b, rtol=1e-13, max_iterations=2000, matrix_norm=2)
        if not solution.converged:
            raise ConvergenceError(
                "The structure factor did not converge. It diverges at a momentum with long-range order."
            )
        return solution.x

    with torch.no_grad():
        summed = solve(vector, False)
    return implicit(summed, residual, solve, pairs.transitions, form.stationary, vector)
