"""Conversion to TeNPy's infinite MPS."""

import re
from typing import Any

import numpy as np
import torch

from torchcps.engines.environment import environment_of
from torchcps.engines.environment.cell import cell
from torchcps.errors import InputError
from torchcps.linalg.arrays import as_tensor
from torchcps.models.system import System
from torchcps.states.cps import CPS, require_no_graph
from torchcps.states.enlarge import truncated_cell
from torchcps.states.uniform_mps import UniformMPS

OLDEST_TENPY = (1, 1)  # the first whose MPS takes unit_cell_width
SMALLEST_SCHMIDT_VALUE = 3e-8  # its square is at the rounding of the density matrix


def _site_tensors(state: CPS) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Right-canonical tensors for the sites of one block, with the Schmidt values left of each."""
    environment, levels = state.environment(), state.layout.levels
    weights, vectors = np.linalg.eigh(environment.density.view(state.bond, -1).cpu().numpy())
    kept = np.flatnonzero(weights > SMALLEST_SCHMIDT_VALUE**2)[::-1]
    schmidt, vectors = np.sqrt(weights[kept]), vectors[:, kept]
    rest = (vectors.conj().T @ environment.correlator[0].cpu().numpy() @ vectors).transpose(1, 0, 2)

    tensors: list[np.ndarray] = []
    values: list[np.ndarray] = []
    for _ in range(state.stride - 1):  # split off the last site
        bond = rest.shape[-1]
        weighted = (schmidt[:, None, None] * rest).reshape(-1, levels * bond)
        _, singular, right = np.linalg.svd(weighted, full_matrices=False)
        right = right[singular > SMALLEST_SCHMIDT_VALUE]
        tensors.insert(0, right.reshape(-1, levels, bond))
        values.insert(0, singular[: len(right)])
        rest = rest.reshape(-1, levels * bond) @ right.conj().T
        rest = rest.reshape(len(schmidt), -1, len(right))
    return [rest, *tensors], [schmidt, *values]


@torch.no_grad()
def _cell_tensors(state: CPS) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """The same for a cell, which has them already."""
    whole = cell(state.environment())
    kept = truncated_cell(whole, whole.layout.bond, SMALLEST_SCHMIDT_VALUE**2)
    ordered = cell(environment_of(kept.layout, kept.correlator)).diagonalised()[0]
    tensors = [as_tensor(one).cpu().numpy() for one in ordered.tensors]
    return tensors, [
        as_tensor(rho).diagonal().abs().sqrt().cpu().numpy() for rho in ordered.densities
    ]


def _require_tenpy() -> None:
    try:
        import tenpy
    except ImportError:
        advice = "Install it with: pip install physics-tenpy"
        raise InputError(f"to_tenpy needs TeNPy. {advice}") from None
    release = tuple(int(number) for number in re.findall("[0-9]+", tenpy.__version__)[:2])
    if release < OLDEST_TENPY:
        raise InputError(
            f"to_tenpy needs TeNPy 1.1 or later, and this is {tenpy.__version__}. "
            "Upgrade it with: pip install --upgrade physics-tenpy"
        )


def _their_site(system: System) -> tuple[Any, np.ndarray]:
    """With our level for each of its own."""
    from tenpy.linalg.charges import LegCharge
    from tenpy.networks import site as theirs

    levels, ours = system.levels, system.site
    if ours is None:
        spin = (levels - 1) / 2
        site = theirs.SpinHalfSite(None) if levels == 2 else theirs.SpinSite(spin, conserve=None)
        return site, np.argsort(np.argsort(-np.diag(site.Sz.to_ndarray()).real))
    if ours.kind == "boson":
        site = theirs.BosonSite(levels - 1, conserve=None)
    elif ours.kind == "clock":
        site = theirs.ClockSite(levels, conserve=None)
    else:
        matrices = {name: matrix for name, matrix in ours.matrices.items() if name != "I"}
        site = theirs.Site(LegCharge.from_trivial(levels), **matrices)
    return site, np.arange(levels)


def to_tenpy(state: CPS | UniformMPS) -> Any:
    """Convert a state for TeNPy, which the `tenpy` extra installs.

    Args:
        state: any state. The result holds d × (D × bond)² numbers.

    Returns:
        An infinite `tenpy.MPS` in the user's frame, without charges. Its unit cell is the state's
        period, doubled if that is a single site. On a lattice, the sites run by sublattice,
        then y, then x.

    Example:
        >>> psi = tc.to_tenpy(tc.CPS.product("neel", overlap=2))
        >>> psi.expectation_value("Sz").round(6)
        array([ 0.5, -0.5])
    """
    _require_tenpy()
    from tenpy.linalg.np_conserved import Array
    from tenpy.networks.mps import MPS

    mps = state.as_cps() if isinstance(state, UniformMPS) else require_no_graph(state, "to_tenpy")
    mps = mps if mps.layout.is_cell else UniformMPS.from_cps(mps).as_cps()
    if mps.layout.frame.is_purified:
        raise InputError("to_tenpy takes a pure state, and this one is thermal.")
    tensors, values = (_cell_tensors if mps.layout.is_cell else _site_tensors)(mps)
    site, our_levels = _their_site(mps.layout.system)
    sites, arrays = max(2, mps.period), []
    for x in range(sites):
        unitary = mps.layout.frame.unitary(x)[our_levels]
        tensor = np.einsum("ij,ajb->aib", unitary, tensors[x % mps.stride])
        array = Array.from_ndarray_trivial(tensor, dtype=complex, labels=["vL", "p", "vR"])
        array.legs[1], array.legs[2] = site.leg, array.legs[2].conj()
        arrays.append(array)
    schmidt = [values[x % mps.stride] for x in range(sites + 1)]
    return MPS(
        [site] * sites,
        arrays,
        schmidt,
        bc="infinite",
        form="B",
        unit_cell_width=sites // mps.layout.system.cell,
    )
