"""Conversion to TeNPy's MPS."""

from typing import Any

import numpy as np
import torch

from torchcps.engines.cells.charges import on_the_host
from torchcps.engines.cells.contractions import times_left, times_right
from torchcps.engines.cells.mixed_gauge import mixed_gauge
from torchcps.engines.ragged.dense import dense_tensor
from torchcps.engines.ragged.state import SectorEnvironment
from torchcps.engines.ragged.tensors import SiteTensor, column_space, each, times
from torchcps.errors import InputError
from torchcps.interop.tenpy.sites import TheirSite, require_tenpy
from torchcps.linalg.arrays import as_tensor, dagger, falling_eigenpairs
from torchcps.models.groups import multiplet
from torchcps.states.cps import CPS, require_no_graph
from torchcps.states.enlarge import cell_environment
from torchcps.states.measure.sectors import symmetric_state
from torchcps.states.uniform_mps import UniformMPS

SMALLEST_SCHMIDT_VALUE = 3e-8  # its square is at the rounding of the density matrix


@torch.no_grad()
def _schmidt_form(state: CPS) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """The right isometries of one period in the Schmidt basis, with the values left of each.

    The singular values of a centre keep the digits that the eigenvalues of ρ have lost.
    """
    whole = cell_environment(state.environment())
    centres = mixed_gauge(whole, refined=True).centres
    values, bases = [], []
    for centre in centres:
        _, singular, right = np.linalg.svd(as_tensor(centre).cpu().numpy())
        values.append(singular[singular > SMALLEST_SCHMIDT_VALUE])
        bases.append(right[: len(values[-1])])
    sites = zip(bases, whole.tensors, bases[1:] + bases[:1], strict=True)
    return [
        times_left(left, times_right(as_tensor(tensor).cpu().numpy(), dagger(right)))
        for left, tensor, right in sites
    ], values


@torch.no_grad()
def _with_charges(
    state: SectorEnvironment,
) -> tuple[list[np.ndarray], list[np.ndarray], list[np.ndarray]]:
    """The same with sectors, and the charges of the states of each cut, with 2 Sz last."""
    count, conserved = len(state.sites), state.sectors.conserved
    turns, values = [], []
    for density in state.sector_densities[:count]:
        pairs = each(falling_eigenpairs, density)
        weights = {m: on_the_host(one) / multiplet(m) for m, (one, _) in pairs.items()}
        kept = {m: one[one > SMALLEST_SCHMIDT_VALUE**2] for m, one in weights.items()}
        turns.append({m: pairs[m][1][:, : len(one)] for m, one in kept.items() if len(one)})
        values.append(np.concatenate([one.repeat(multiplet(m)) for m, one in kept.items()]) ** 0.5)
    tensors, charges = [], []
    for x, site in enumerate(state.sites):
        site, space = (
            site.with_bond_times(each(dagger, turns[(x + 1) % count])),
            column_space(turns[x]),
        )
        site = SiteTensor(site.fusion, each(as_tensor, times(site.blocks, turns[x])))
        tensors.append(on_the_host(dense_tensor(conserved.site, site, space, state.correlator)))
        members = [
            (*m[:-1], m[-1] - 2 * n)
            for m, dim in space.as_dict().items()
            for n in [*range(multiplet(m))] * dim
        ]
        charges.append(np.array(members)[:, : len(conserved.charges) + conserved.rotates])
    return tensors, values, charges


def to_tenpy(state: CPS | UniformMPS, symmetry: str | None = None) -> Any:
    """Convert a state for TeNPy, which the `tenpy` extra installs.

    Args:
        state: any state. Overlapping plaquettes give it the χ of bond × levels^(width − stride).
        symmetry: the charges that it gets, such as "Sz" or "none". By default `state.symmetry`.
            SU2 becomes Sz.

    Returns:
        An infinite `tenpy.MPS` in the user's frame. Its unit cell is the state's period, doubled
        if that is a single site. On a lattice, the sites run by sublattice, then y, then x. A
        finite system gives a finite MPS, whose sites follow `state.order`.

    Example:
        >>> psi = tc.to_tenpy(tc.CPS.product("neel", overlap=2))
        >>> psi.expectation_value("Sz").round(6)
        array([ 0.5, -0.5])
    """
    require_tenpy("to_tenpy")
    from tenpy.linalg.np_conserved import Array, LegCharge
    from tenpy.networks.mps import MPS

    mps = state.as_cps() if isinstance(state, UniformMPS) else require_no_graph(state, "to_tenpy")
    is_finite, symmetry = mps.layout.is_finite, mps.symmetry if symmetry is None else symmetry
    mps = mps if mps.layout.is_cell or is_finite else UniformMPS.from_cps(mps).as_cps()
    if mps.layout.frame.is_purified:
        raise InputError("to_tenpy takes a pure state, and this one is thermal.")
    if symmetry == "none":
        (tensors, values), frame, conserved = _schmidt_form(mps), mps.layout.frame, None
        charges = [np.zeros((len(one), 0), dtype=int) for one in values]
    else:
        own = symmetric_state(mps.environment(), symmetry)
        (tensors, values, charges), frame, conserved = (
            _with_charges(own),
            own.layout.frame,
            own.sectors.conserved,
        )
    site, our_levels, factors = TheirSite.of(mps.layout.system, conserved)
    orders = [np.lexsort([np.arange(len(one)), *(-one * factors).T]) for one in charges]
    info, count = site.leg.chinfo, len(tensors)
    legs = [
        LegCharge.from_qflat(info, info.make_valid(-(q * factors)[order])).bunch()[1]
        for q, order in zip(charges, orders, strict=True)
    ]
    sites, arrays = max(1 if is_finite else 2, count), []
    for x in range(sites):
        left, right = x % count, (x + 1) % count
        tensor = frame.unitary(x)[our_levels] @ tensors[left][orders[left]][..., orders[right]]
        own_legs = [legs[left], site.leg, legs[right].conj()]
        arrays.append(
            Array.from_ndarray(
                tensor, own_legs, complex, cutoff=1e-14 * bool(conserved), labels=["vL", "p", "vR"]
            )
        )
    schmidt = [values[x % count][orders[x % count]] for x in range(sites + 1)]
    return MPS(
        [site] * sites,
        arrays,
        schmidt,
        bc="finite" if is_finite else "infinite",
        form="B",
        unit_cell_width=mps.layout.system.length or sites // mps.layout.system.cell,
    )
