"""The environments of an MPO in an infinite chain: all that lies to one side of each cut."""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchcps.engines.cells.contractions import carry_left, mirrored, moved
from torchcps.engines.environment.cell import CellEnvironment
from torchcps.engines.environment.cell_transfer import CellTransfer, flattened
from torchcps.engines.environment.solver import TransferSolver
from torchcps.engines.mpo import MPO
from torchcps.errors import ConvergenceError, InputError
from torchcps.linalg import arrays
from torchcps.linalg.arrays import Array, as_tensor, like
from torchcps.linalg.bicgstab import bicgstab
from torchcps.linalg.implicit import implicit, linear_fixed_point
from torchcps.models.layout import Layout

MOST_ITERATIONS = 300
ROUGH = 1e-3  # an accuracy that only steers
SINGLE = 1e-5  # an accuracy that single precision surely holds
SLACK = 1e3  # channels that pass so many sites raise the floor of rounding by as much


class Half(NamedTuple):
    """A cell as it is read away from one end of the chain.

    `incoming` is the fixed point that comes from that end, and `outgoing` the one that it meets.
    """

    tensors: Sequence[Array]
    mpo: MPO
    incoming: Array
    outgoing: Array
    accuracy: float

    def rough(self, accuracy: float) -> "Half":
        """For environments that only steer. Far couplings enter the energy, and stay exact."""
        if self.mpo.reach is None:
            return self
        if accuracy < SINGLE:
            return self._replace(accuracy=max(self.accuracy, accuracy))
        *tensors, incoming, outgoing = (
            arrays.in_precision(one, True) for one in (*self.tensors, self.incoming, self.outgoing)
        )
        return Half(tensors, self.mpo.like(incoming), incoming, outgoing, accuracy)


def from_the_left(state: CellEnvironment, mpo: MPO) -> Half:
    """In the gauge of the state itself."""
    stride, density = state.layout.stride, state.densities[0]
    if stride % len(mpo.layers):
        raise InputError(
            f"A cell of {stride} sites cannot hold a state that alternates from site to site. "
            f"Use the stride {2 * stride}."
        )
    identity = arrays.identity(len(density), density)
    return Half(state.tensors, mpo.like(density), density, identity, state.accuracy)


def from_the_right(state: CellEnvironment, mpo: MPO) -> Half:
    tensors, mpo, density, identity, accuracy = from_the_left(state, mpo)
    return Half(mirrored(tensors), mpo.mirrored, identity, density, accuracy)


def passing(half: Half) -> np.ndarray:
    """The matrix by which the channels pass a whole cell, where no operator acts."""
    mpo, double = half.mpo, np.zeros(0, dtype=complex)
    layers = (like(mpo[site], double) for site in range(len(half.tensors)))
    return reduce(np.matmul, (np.einsum("wssv->wv", one) / one.shape[1] for one in layers))


def settled(
    across: Callable[[Array], Array], seed: Array, mask: np.ndarray, decay: np.ndarray, half: Half
) -> Array:
    """The environment x = seed + mask · across(x), where `mask` marks the channels that decay.

    A power law has channels that pass thousands of sites. Along the fixed point they follow the
    small matrix `decay`, whose inverse is the preconditioner.
    """
    decay = mask[:, None] * decay * mask
    summed = np.linalg.solve(np.eye(len(decay)) - decay, decay)
    summed = like(summed if arrays.is_complex(seed) else summed.real, seed)
    inner = like(mask[:, None], seed)

    def step(x: Tensor) -> Tensor:
        return as_tensor(inner * across(like(x, seed)))

    def precondition(x: Tensor) -> Tensor:
        means = (like(x, seed) * half.outgoing[:, None]).sum((0, 2))
        return x + as_tensor(half.incoming[:, None] * (means @ summed)[:, None])

    with torch.no_grad(), np.errstate(all="ignore"):  # a breakdown shows as NaN
        source = step(as_tensor(seed))
        solution = bicgstab(
            lambda x: x - step(x),
            source,
            precondition=precondition,
            rtol=half.accuracy,
            max_iterations=MOST_ITERATIONS,
            matrix_norm=4.0,
        )
    if not (solution.converged or solution.residual < SLACK * half.accuracy):
        raise ConvergenceError(
            f"The sum over far couplings ended with {solution.status} at the residual "
            f"{solution.residual:.1e}. The state is close to a superposition of different phases."
        )
    found = like(solution.x, seed)
    if _has_graph(half.tensors[0]):
        found = linear_fixed_point(lambda x: inner * across(seed + x), found)
    return seed + found


def open_terms(half: Half) -> Array:
    """The environment at the start of the cell, without the terms that have ended."""
    tensors, mpo, sites = half.tensors, half.mpo, len(half.tensors)

    def seed(site: int, fixed_point: Array) -> Array:
        environment = arrays.zeros(
            (len(fixed_point), len(mpo[site]), len(fixed_point)), fixed_point
        )
        environment[:, mpo.start] = fixed_point
        return environment

    def across(environment: Array, first: int = 0, last: int = sites) -> Array:
        for site in range(first, last):
            environment = moved(environment, mpo.matrix(site), tensors[site % sites])
        return environment

    mask = np.ones(len(mpo[0]))
    mask[mpo.end] = 0
    if mpo.reach is None:
        mask[mpo.start] = 0
        return settled(across, seed(0, half.incoming), mask, passing(half), half)
    fixed_point = half.incoming
    for tensor in tensors[: -mpo.reach % sites]:
        fixed_point = carry_left(fixed_point, tensor, tensor)
    return across(seed(-mpo.reach, fixed_point), -mpo.reach, 0) * like(mask[:, None], fixed_point)


class Environments(NamedTuple):
    """One before each site. `ended` is the sum of the terms before the cell, less its mean."""

    by_site: list[Array]
    energy: Array  # of a cell
    ended: Tensor
    iterations: int

    def mirrored(self) -> "Environments":
        return self._replace(by_site=self.by_site[::-1])


def environments(
    half: Half, layout: Layout, guess: Tensor | None = None, sites: int | None = None
) -> Environments:
    """For isometries in the direction of reading, and so many `sites`, by default all."""
    mpo, by_site = half.mpo, [open_terms(half)]
    for site, tensor in enumerate(half.tensors):
        by_site.append(moved(by_site[-1], mpo.matrix(site), tensor))
    terms = by_site.pop()[:, mpo.end]
    energy = (terms * half.outgoing).sum()
    if layout.is_finite:  # no term lies before it
        return Environments(by_site[:sites], energy.real, as_tensor(0 * terms).reshape(-1), 0)
    ended, iterations = _geometric_sum(half, layout, terms - energy * half.incoming, guess)
    carried = like(ended, terms).reshape(terms.shape)
    for site, tensor in enumerate(half.tensors[:sites]):
        by_site[site] = by_site[site] * 1 if _has_graph(carried) else by_site[site]
        by_site[site][:, mpo.end] += carried
        carried = carry_left(carried, tensor, tensor)
    return Environments(by_site[:sites], energy.real, ended, iterations)


def _has_graph(array: Array) -> bool:
    return isinstance(array, Tensor) and array.requires_grad


def _geometric_sum(
    half: Half, layout: Layout, source: Array, guess: Tensor | None
) -> tuple[Tensor, int]:
    """Σ source Eⁿ, for a source with no part along the fixed point."""
    layout = layout.with_cuts([len(tensor) for tensor in half.tensors])
    flat, *inputs = (
        arrays.in_precision(as_tensor(one).reshape(-1), is_single=False)
        for one in (flattened(half.tensors), source, half.incoming, half.outgoing)
    )
    rhs, incoming, outgoing = (one.detach() for one in inputs)
    transfer = CellTransfer(layout, flat.detach(), layout, flat.detach())
    solver = TransferSolver(transfer, incoming, outgoing, half.accuracy)
    summed = solver.solve(rhs, guess, left=True)
    if not (flat.requires_grad or inputs[0].requires_grad):
        return summed, solver.iterations

    def residual(
        x: Tensor, flat: Tensor, rhs: Tensor, incoming: Tensor, outgoing: Tensor
    ) -> Tensor:
        carried = CellTransfer(layout, flat, layout, flat).act(x, left=True)
        return x - carried + (x * outgoing).sum() * incoming - rhs

    def solve(b: Tensor, adjoint: bool) -> Tensor:
        if not adjoint:
            return solver.solve(b, left=True)
        return solver.solve(b.conj().resolve_conj()).conj().resolve_conj()

    return implicit(summed, residual, solve, flat, *inputs), solver.iterations


def right_environments(
    state: CellEnvironment, mpo: MPO, guess: Tensor | None = None
) -> Environments:
    """Here `by_site[x]` lies to the right of the site x."""
    return environments(from_the_right(state, mpo), state.layout, guess).mirrored()
