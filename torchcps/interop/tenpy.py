"""Conversion to TeNPy's MPS."""

import re
from typing import Any

import numpy as np
import torch

from torchcps.engines.cells.contractions import times_left, times_right
from torchcps.engines.cells.mixed_gauge import mixed_gauge
from torchcps.errors import InputError
from torchcps.linalg.arrays import as_tensor, dagger
from torchcps.models.system import System
from torchcps.states.cps import CPS, require_no_graph
from torchcps.states.enlarge import cell_environment
from torchcps.states.uniform_mps import UniformMPS

OLDEST_TENPY = (1, 1)  # the first whose MPS takes unit_cell_width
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
        then y, then x. A finite system gives a finite MPS, whose sites follow `state.order`.

    Example:
        >>> psi = tc.to_tenpy(tc.CPS.product("neel", overlap=2))
        >>> psi.expectation_value("Sz").round(6)
        array([ 0.5, -0.5])
    """
    _require_tenpy()
    from tenpy.linalg.np_conserved import Array
    from tenpy.networks.mps import MPS

    mps = state.as_cps() if isinstance(state, UniformMPS) else require_no_graph(state, "to_tenpy")
    is_finite = mps.layout.is_finite
    mps = mps if mps.layout.is_cell or is_finite else UniformMPS.from_cps(mps).as_cps()
    if mps.layout.frame.is_purified:
        raise InputError("to_tenpy takes a pure state, and this one is thermal.")
    tensors, values = _schmidt_form(mps)
    site, our_levels = _their_site(mps.layout.system)
    sites, arrays = max(1 if is_finite else 2, mps.period), []
    for x in range(sites):
        unitary = mps.layout.frame.unitary(x)[our_levels]
        tensor = np.einsum("ij,ajb->aib", unitary, tensors[x % mps.period])
        array = Array.from_ndarray_trivial(tensor, dtype=complex, labels=["vL", "p", "vR"])
        array.legs[1], array.legs[2] = site.leg, array.legs[2].conj()
        arrays.append(array)
    schmidt = [values[x % mps.period] for x in range(sites + 1)]
    return MPS(
        [site] * sites,
        arrays,
        schmidt,
        bc="finite" if is_finite else "infinite",
        form="B",
        unit_cell_width=mps.layout.system.length or sites // mps.layout.system.cell,
    )
