"""States with sectors as users get them, and product states in a sector."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchcps.engines.environment import Environment, environment_of
from torchcps.engines.ragged.state import SectorEnvironment, dense_state, is_canonical, site_tensors
from torchcps.formats.state import StateRecord
from torchcps.linalg.arrays import fastest
from torchcps.models.charges import Conserved
from torchcps.models.frame import Frame
from torchcps.models.groups import Sector
from torchcps.models.layout import Layout
from torchcps.models.sectors import Sectors, Space
from torchcps.states.cells import in_frame

MOST_DENSE = 2**22  # numbers, up to which users get the dense cell, which can break the symmetry
KEPT_PATHS = 64
STRAYING = 0.05  # the cost of a running charge that is not the expected one
HELD = 4.0  # the same beyond half a particle, which no sweep may carry back over a barrier
UNLIKELY = 0.05  # the probability that any level is granted


def any_environment(layout: Layout, tensor: Tensor, guess: Tensor | None = None) -> Environment:
    """`environment_of`, also for a state with sectors."""
    if layout.sectors is None:
        return environment_of(layout, tensor, guess)
    values = tensor.detach()
    if layout.sectors.total_spin or not is_canonical(layout, values):
        return environment_of(*dense_state(layout, tensor))
    values = values.real.contiguous() if values.is_complex() and not values.imag.any() else values
    state = SectorEnvironment.of(layout, site_tensors(layout, fastest(values)))
    state.source = tensor
    return state


def dense_record(state: StateRecord) -> StateRecord:
    if state.layout.sectors is None:
        return state
    found = dense_state(state.layout, state.correlator)
    return StateRecord(*found, state.uncertainty)


def with_own_bond(state: StateRecord) -> StateRecord:
    """In place of the most that it may take. A multiplet gives way to its member that points up."""
    sectors = state.layout.sectors
    if sectors is None or sectors.total_spin:
        return dense_record(state)
    return replace(state, layout=replace(state.layout.dense(), sectors=sectors))


def as_given_out(
    state: StateRecord, keeps_sectors: bool, frame: Frame | None = None
) -> StateRecord:
    """A symmetry that nobody has asked for leaves a dense state in this frame, if that is small."""
    if state.layout.sectors is None or keeps_sectors or state.layout.dense().size > MOST_DENSE:
        return with_own_bond(state)
    return in_frame(dense_record(state), frame or state.layout.frame)


def product_in_sector(
    conserved: Conserved, totals: tuple[int, ...], spin: int, probabilities: np.ndarray
) -> StateRecord | None:
    """The likeliest path through the sectors, if there is one.

    `probabilities` are those of the working levels of each site. `spin` is twice that at the first
    cut: the total one of a finite system, and the one that an infinite chain comes back to.
    """
    group, site, count = conserved.group, conserved.site, len(probabilities)
    sectors = Sectors(conserved, totals, (Space((), ()),) * count)
    by_multiplet = np.add.reduceat(
        probabilities @ np.abs(site.basis) ** 2, [one.start for one in site.slices], 1
    )
    costs, first = -np.log(by_multiplet + UNLIKELY), (*group.trivial[:-1], spin)
    # The charge to the right of each cut, less its share, as the probabilities have it.
    means = (by_multiplet @ np.array(site.sectors))[::-1].cumsum(0)[::-1]
    expected = means - (means[0] - first) * np.linspace(1, 0, count, endpoint=False)[:, None]
    expected[:, -1] = spin * np.linspace(1, 0, count, endpoint=False)
    counts = np.array([not modulus for modulus in (*group.moduli, 0)])
    # Probabilities that have the right total also know where it lies.
    whole = np.array([*totals, 0])
    is_held = counts & (np.abs(means[0] - whole) < 0.5) & bool(conserved.frame.extent)
    is_held[-1] = False
    exact = means - whole + np.outer(range(count), whole) // count
    last = group.trivial if conserved.frame.extent else first
    steps: list[dict[Sector, tuple[float, Sector, int]]] = [{last: (0.0, last, 0)}]
    for x in reversed(range(count)):
        reached: dict[Sector, tuple[float, Sector, int]] = {}
        strayings: dict[Sector, float] = {}
        for node, (cost, _, _) in steps[-1].items():
            for s, level in enumerate(sectors.levels(x)):
                for m in group.fused(node, level):
                    if m not in strayings:
                        apart = (m - expected[x])[counts]
                        beyond = (np.abs(m - exact[x])[is_held] - 0.5).clip(0)
                        strayings[m] = STRAYING * apart @ apart + HELD * beyond @ beyond
                    entry = cost + costs[x, s] + strayings[m], node, s
                    reached[m] = min(reached.get(m, entry), entry)
        steps.append(
            dict(sorted(reached.items(), key=lambda one: round(one[1][0], 9))[:KEPT_PATHS])
        )
    if first not in steps[-1]:
        return None

    path = [(first, 0)]
    for step in reversed(steps[1:]):
        path.append(step[path[-1][0]][1:])
    sectors = replace(sectors, spaces=tuple(Space.of({node: 1}) for node, _ in path[:-1]))
    layout = Layout(count, count, 1, conserved.frame, (1,) * count, sectors)
    correlator = torch.zeros(layout.size, dtype=torch.float64, device="cpu")
    for (fusion, blocks), (node, _), edge in zip(
        site_tensors(layout, correlator.numpy()), path, path[1:], strict=False
    ):
        blocks[node][fusion.rows[node][edge]] = 1
    return StateRecord(layout, correlator)
