"""The sectors of a dense state that keeps a symmetry, found from its tensors.

A symmetry turns the states to the right of a cut into each other. Their multiplets are the nodes.
"""

import math
from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchcps.engines.cells.charges import (
    all_turns,
    by_charges,
    lowering,
    on_the_host,
    real_if_close,
    unit_angle,
)
from torchcps.engines.cells.contractions import rows, times_left, times_right
from torchcps.engines.environment import Environment
from torchcps.engines.environment.cell import CellEnvironment
from torchcps.engines.ragged.dense import dense_tensor, invariant_part
from torchcps.engines.ragged.gauge import closed_cell, normalised_chain
from torchcps.engines.ragged.state import SectorEnvironment
from torchcps.engines.ragged.tensors import SiteTensor, each
from torchcps.errors import ConvergenceError
from torchcps.formats.state import StateRecord
from torchcps.linalg import arrays
from torchcps.linalg.arrays import as_tensor, dagger, falling_eigenpairs, fastest
from torchcps.models.charges import Conserved
from torchcps.models.frame import Frame
from torchcps.models.groups import Sector, multiplet
from torchcps.models.layout import Layout
from torchcps.models.sectors import Sectors, Space
from torchcps.states.cells import in_frame
from torchcps.states.enlarge import cell_environment
from torchcps.states.partners import local_states

NEARLY = 1e-3  # the amplitude by which a state that was found without its symmetry may break it
EMPTY = 1e-15  # a weight that is rounding
EXACT = 1e-6  # the amplitude, on any site, that a state which keeps a symmetry may lose to it


def _multiplets(conserved: Conserved, unitaries: list[np.ndarray]) -> dict[Sector, np.ndarray]:
    """The states of each sector, as columns that run by multiplet and member."""
    bases = by_charges(unitaries, conserved)
    if not conserved.rotates:
        return bases
    down, found = lowering(*unitaries[-2:]), {}
    for sector, basis in bases.items():
        raised = dagger(down) @ basis
        squares, vectors = np.linalg.eigh(dagger(raised) @ raised)
        members = [basis @ vectors[:, squares < 0.5]]
        for lowered in range(1, multiplet(sector)):
            members.append(down @ members[-1] / math.sqrt(lowered * (multiplet(sector) - lowered)))
        # A truncation may have cut through a multiplet.
        is_whole = np.linalg.norm(members[-1], axis=0) > 0.9
        if sector[-1] >= 0 and is_whole.any():
            found[sector] = np.stack(members, 2)[:, is_whole].reshape(len(basis), -1)
    return found


def _by_weight(bases: dict[Sector, np.ndarray], density: np.ndarray) -> dict[Sector, np.ndarray]:
    """The multiplets of each sector from the likeliest down, without those that are empty."""
    found = {}
    for sector, basis in sorted(bases.items()):
        members = basis.reshape(len(basis), -1, multiplet(sector)).transpose(2, 0, 1)
        weights, vectors = falling_eigenpairs(
            real_if_close((dagger(members) @ density @ members).sum(0), EMPTY)
        )
        if (weights > EMPTY).any():
            found[sector] = (
                (members @ vectors[:, weights > EMPTY]).transpose(1, 2, 0).reshape(len(basis), -1)
            )
    return found


def _bases(state: CellEnvironment, conserved: Conserved) -> tuple[Sectors, list[Tensor]]:
    """With the states of each cut in their order, as columns."""
    turns, count = all_turns(state.tensors, state.densities[0].T, conserved), state.layout.stride
    steps = list(map(unit_angle, conserved.group.moduli))
    totals = conserved.group.sector(
        [round(one.phase / step) for one, step in zip(turns, steps, strict=False)]
    )[:-1]
    spaces, bases = [], []
    for x in range(count):
        shares = [
            step * (total - total * x // count) for step, total in zip(steps, totals, strict=True)
        ]
        unitaries = [
            one.by_cut[x] * np.exp(-1j * share)
            for one, share in zip(turns, [*shares, 0, 0, 0], strict=False)
        ]
        if not (
            by_sector := _by_weight(
                _multiplets(conserved, unitaries), on_the_host(state.densities[x]).T
            )
        ):
            raise ConvergenceError("The state has no multiplets.")
        spaces.append(Space.of({m: one.shape[1] // multiplet(m) for m, one in by_sector.items()}))
        bases.append(as_tensor(np.hstack(list(by_sector.values()))).to(state.correlator.device))
    return Sectors(conserved, totals, tuple(spaces)), bases


def _projected(
    state: CellEnvironment, sectors: Sectors, bases: list[Tensor]
) -> tuple[list[SiteTensor], float]:
    """The invariant part of each tensor, and the largest weight that one has lost."""
    site, found, lost = sectors.conserved.site, [], 0.0
    is_real = not (state.correlator.is_complex() and state.correlator.imag.any()) and not any(
        one.is_complex() for one in bases
    )
    for x, (own, density) in enumerate(zip(state.tensors, state.densities, strict=True)):
        tensor, left, right = (
            as_tensor(one) + 0j for one in (own, bases[x], bases[(x + 1) % len(bases)])
        )
        part = invariant_part(
            site,
            times_left(left.T, times_right(tensor, right.conj())),
            sectors.fusion(x),
            sectors.spaces[x],
        )
        kept = times_left(
            left.conj(), times_right(dense_tensor(site, part, sectors.spaces[x], tensor), right.T)
        )
        rest = rows(tensor - kept)
        lost = max(lost, arrays.inner(rest, (as_tensor(density) + 0j) @ rest).real.item())
        found.append(
            SiteTensor(
                part.fusion,
                each(lambda one: fastest(one.real.contiguous() if is_real else one), part.blocks),
            )
        )
    return found, lost


def _is_locally_invariant(local: np.ndarray, conserved: Conserved, allowed: float) -> bool:
    generators, unitary = (
        conserved.generators,
        Frame.of(conserved.frame.system, conserved.frame.basis).unitary(0),
    )
    turned = (unitary @ one @ dagger(unitary) for one in (*generators.abelian, *generators.spin))
    return all(
        np.abs(one @ local - local @ one).max() <= 4 * allowed * np.abs(one).max() for one in turned
    )


@torch.no_grad()
def with_sectors_of(
    state: Environment, choices: Iterable[Conserved], allowed: float = EXACT
) -> SectorEnvironment | None:
    """With the first symmetry that it keeps, up to the amplitude `allowed` on each site."""
    local = None
    for conserved in choices:
        if isinstance(state, SectorEnvironment) and state.sectors.conserved == conserved:
            return state
        local = local_states(state, pairs=False) if local is None else local
        if not _is_locally_invariant(local, conserved, allowed):
            continue
        whole = cell_environment(state)
        turned = in_frame(StateRecord(whole.layout, whole.correlator), conserved.frame)
        whole = CellEnvironment(
            turned.layout, turned.correlator, whole.density.to(turned.correlator.dtype)
        )
        try:
            sectors, bases = _bases(whole, conserved)
            sites, lost = _projected(whole, sectors, bases)
            if lost > allowed**2 or sectors.total_spin:
                continue
            found = _assembled(replace(whole.layout, sectors=sectors), sites)
            # What has lost nearly nothing on each site may still have another fixed point.
            if (
                np.abs(
                    local_states(found, pairs=False)
                    - np.resize(local, (found.layout.period, *local.shape[1:]))
                ).max()
                < 4 * allowed
            ):
                return found
        except ConvergenceError:  # it is a superposition of sectors
            continue
    return None


def _assembled(layout: Layout, sites: list[SiteTensor]) -> SectorEnvironment:
    sites = normalised_chain(sites)[0] if layout.is_finite else closed_cell(sites)
    return SectorEnvironment.of(layout, sites).in_schmidt_basis()


def repeated(state: SectorEnvironment, sites: int) -> SectorEnvironment:
    """In a cell of so many sites, a multiple of its own."""
    own, times = state.sectors, sites // state.layout.stride
    sectors = Sectors(
        own.conserved, tuple(times * total for total in own.totals), own.spaces * times
    )
    layout = replace(state.layout, width=sites, stride=sites, sectors=sectors)
    return SectorEnvironment(layout, state.correlator.repeat(times), state.density, state.accuracy)
