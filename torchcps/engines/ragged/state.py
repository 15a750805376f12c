"""A state with a symmetry, and the same state as a cell of dense tensors."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchcps.engines.cells.finite import compressed
from torchcps.engines.environment import Environment, environment_of
from torchcps.engines.environment.cell import CellEnvironment, cell
from torchcps.engines.environment.cell_transfer import flattened
from torchcps.engines.environment.cell_transfer import site_tensors as dense_tensors
from torchcps.engines.environment.solver import ACCURACY
from torchcps.engines.memory import require_memory
from torchcps.engines.ragged import tensors
from torchcps.engines.ragged.dense import dense_tensor, invariant_part
from torchcps.engines.ragged.gauge import NO_PERIOD
from torchcps.engines.ragged.tensors import (
    Blocks,
    SiteTensor,
    column_space,
    each,
    views,
)
from torchcps.engines.ragged.transfer import SectorTransfer
from torchcps.errors import ConvergenceError
from torchcps.formats.records import stored
from torchcps.linalg import arrays
from torchcps.linalg.arrays import Array, as_tensor, dagger, fastest
from torchcps.models.groups import Sector, multiplet
from torchcps.models.layout import Layout
from torchcps.models.sectors import Sectors

SLACK = 1e3  # times the accuracy, at which a solve for ρ that has stalled still counts
ORTHONORMAL = 1e-12


def sectors_of(layout: Layout) -> Sectors:
    assert layout.sectors is not None
    return layout.sectors


def site_tensors(layout: Layout, flat: Array) -> list[SiteTensor]:
    """Views. The rows of each are the site with all that lies to its right."""
    sectors = sectors_of(layout)
    sizes = [sum(a * b for a, b in shapes.values()) for shapes in sectors.shapes]
    ends = itertools.pairwise([0, *itertools.accumulate(sizes)])
    pieces = flat.split(sizes) if isinstance(flat, Tensor) else [flat[a:b] for a, b in ends]
    return [
        SiteTensor(sectors.fusion(x), views(one, sectors.shapes[x])) for x, one in enumerate(pieces)
    ]


@stored("sector environment")
class SectorEnvironment(CellEnvironment):
    """Right isometries with sectors. `density` is ρ at the first cut, sector by sector.

    What has no code of its own for sectors begins with `traced`, and so gets the dense cell.
    """

    @classmethod
    def of(
        cls,
        layout: Layout,
        sites: Sequence[SiteTensor],
        guess: Blocks | None = None,
        accuracy: float = ACCURACY,
    ) -> Self:
        """`layout` gives all but the spaces. `guess` is a ρ that may have other ones."""
        spaces = tuple(column_space(one.blocks) for one in sites)
        layout = replace(layout, sectors=replace(sectors_of(layout), spaces=spaces))
        correlator = flattened([tensors.flat(one.blocks) for one in sites])
        density = tensors.unit_centre(spaces[0], tensors.any_block(sites[0].blocks))
        for m, block in density.items() if guess else ():
            block *= 0
            if guess and m in guess:
                size = min(len(block), len(guess[m]))
                block[:size, :size] = arrays.like(guess[m][:size, :size], block)
        iterations = 0
        if not layout.is_finite:
            density, iterations = _fixed_point(sites, density, accuracy)
        state = cls(layout, correlator, as_tensor(tensors.flat(density)), accuracy)
        vars(state)["iterations"] = iterations
        return state

    @cached_property
    def iterations(self) -> int:
        """Of the solve that has made it."""
        return 0

    @property
    def sectors(self) -> Sectors:
        return sectors_of(self.layout)

    @cached_property
    def sites(self) -> list[SiteTensor]:
        return site_tensors(self.layout, fastest(self.correlator.detach()))

    @property
    def first_density(self) -> Blocks:
        shapes = {m: (dim, dim) for m, dim in self.sectors.spaces[0].as_dict().items()}
        return views(fastest(self.density), shapes)

    @cached_property
    def sector_densities(self) -> list[Blocks]:
        """At each cut, and at the one after the cell."""
        return SectorTransfer(self.sites[::-1]).carried(self.first_density, is_outwards=False)[::-1]

    @property
    def centre(self) -> Blocks:
        """At the first cut, for a state in its Schmidt basis there."""
        roots = each(
            lambda rho: (rho * arrays.identity(len(rho), rho)).real.clip(0, None) ** 0.5,
            self.first_density,
        )
        like = tensors.any_block(self.sites[0].blocks)
        return {self.sectors.group.dual(m): arrays.like(root, like) for m, root in roots.items()}

    def in_schmidt_basis(self) -> Self:
        """At the first cut."""
        if self.layout.is_finite:
            return self
        pairs, sites = each(arrays.falling_eigenpairs, self.first_density), list(self.sites)
        turns = {m: vectors for m, (_, vectors) in pairs.items()}
        sites[0] = SiteTensor(sites[0].fusion, tensors.times(sites[0].blocks, turns))
        sites[-1] = sites[-1].with_bond_times(each(dagger, turns))
        density = tensors.flat(
            {m: values * arrays.identity(len(values), turns[m]) for m, (values, _) in pairs.items()}
        )
        correlator = flattened([tensors.flat(one.blocks) for one in sites])
        turned = replace(self, correlator=correlator, density=as_tensor(density))
        vars(turned)["iterations"] = self.iterations
        return turned

    def schmidt_weights(self, cut: int = 0) -> dict[Sector, Tensor]:
        """Of each state of a multiplet, falling, by the sector to the right of the cut."""
        weights = each(lambda rho: arrays.falling_eigenpairs(rho)[0], self.sector_densities[cut])
        return {m: as_tensor(values).clamp_min(0) / multiplet(m) for m, values in weights.items()}

    def all_weights(self, cut: int = 0) -> Tensor:
        """Falling, with one for each state."""

        def of_a_cell(state: Environment) -> Tensor:
            density = as_tensor(cell(state.traced).densities[cut % self.layout.stride])
            vectors = torch.linalg.eigh(density.detach())[1].flip(1)
            return (vectors.conj() * (density @ vectors)).sum(0).real

        weights = torch.cat(
            [one.repeat(multiplet(m)) for m, one in self.schmidt_weights(cut).items()]
        )
        return with_dense_gradient(weights.sort(descending=True).values, self, of_a_cell).clamp_min(
            1e-300
        )

    @cached_property
    def dense(self) -> Environment:
        source = self.correlator if self.source is None else self.source
        layout, correlator = dense_state(self.layout, source)
        if self.layout.is_finite:
            return environment_of(layout, correlator)
        blocks = ((m, as_tensor(rho).T.contiguous()) for m, rho in self.first_density.items())
        spread = (
            torch.kron(rho, arrays.identity(multiplet(m), rho) / multiplet(m)) for m, rho in blocks
        )
        state = CellEnvironment(
            layout, correlator.detach(), torch.block_diag(*spread).reshape(-1).to(correlator)
        )
        state.source = correlator
        return state

    @property
    def traced(self) -> Self:
        return self.dense.traced  # type: ignore[return-value]

    def refined(self) -> Self:
        return self


def _fixed_point(sites: Sequence[SiteTensor], guess: Blocks, accuracy: float) -> tuple[Blocks, int]:
    def with_unit_trace(density: Blocks) -> Blocks:
        trace = sum(float(block.trace().real) for block in density.values())
        if not trace > 0:
            raise ConvergenceError(NO_PERIOD)
        return each(lambda rho: (rho + dagger(rho)) / (2 * trace), density)

    transfer, guess = SectorTransfer(sites[::-1]), with_unit_trace(guess)
    density, solution = transfer.solved(guess, guess, False, accuracy)
    if not (solution.converged or solution.residual < SLACK * accuracy):
        raise ConvergenceError(
            f"The solve for the density matrix ended with {solution.status} at the residual "
            f"{solution.residual:.1e}. The state is close to a superposition of different phases."
        )
    return with_unit_trace(transfer.carried(density, is_outwards=False)[0]), solution.iterations


def is_canonical(layout: Layout, flat: Tensor) -> bool:
    blocks = (
        x for one in site_tensors(layout, fastest(flat.detach())) for x in one.blocks.values()
    )
    return all(
        abs(dagger(x) @ x - arrays.identity(x.shape[1], x)).max() < ORTHONORMAL for x in blocks
    )


def dense_state(layout: Layout, flat: Tensor) -> tuple[Layout, Tensor]:
    """It is differentiable. Of a multiplet with a total spin it is the member that points up."""
    require_memory(layout.dense(), "state", flat.device)
    sectors = sectors_of(layout)
    site = sectors.conserved.site
    flat = flat + 0j if np.iscomplexobj(site.basis) else flat
    pairs = zip(site_tensors(layout, flat), sectors.spaces, strict=True)
    found = [dense_tensor(site, tensor, space, flat) for tensor, space in pairs]
    if sectors.total_spin:
        found = compressed(
            [one.detach() for one in (found[0][:1], *found[1:])], layout.dense().bond
        )
    return layout.with_cuts([len(one) for one in found]), flattened(found)


def with_only_sectors(layout: Layout, flat: Tensor) -> Tensor:
    """The inverse of `dense_state`, which is differentiable too."""
    sectors, whole = sectors_of(layout), dense_tensors(layout.dense(), flat)
    parts = (
        invariant_part(sectors.conserved.site, one, sectors.fusion(x), sectors.spaces[x])
        for x, one in enumerate(whole)
    )
    return torch.cat([tensors.flat(one.blocks) for one in parts])


def dense(state: Environment) -> Environment:
    return state.dense if isinstance(state, SectorEnvironment) else state


class _Deferred(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, source: Tensor, value: Tensor, layout: Layout, function: Any) -> Tensor:
        ctx.layout, ctx.function = layout, function
        ctx.save_for_backward(source)
        return value.clone()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        (source,), keeps_graph = ctx.saved_tensors, torch.is_grad_enabled()
        with torch.enable_grad():
            value = ctx.function(environment_of(*dense_state(ctx.layout, source))).to(gradient)
        return (
            torch.autograd.grad(value, source, gradient, create_graph=keeps_graph)[0],
            None,
            None,
            None,
        )


def with_dense_gradient(
    value: Tensor, state: SectorEnvironment, function: Callable[[Environment], Tensor]
) -> Tensor:
    """Only a backward pass makes the dense cell, in which `function` gives the same value."""
    return (
        _Deferred.apply(state.source, value, state.layout, function)
        if state.is_differentiable
        else value
    )
