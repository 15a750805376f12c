"""A state from TeNPy's MPS."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch

from torchcps.engines.environment import environment_of
from torchcps.engines.environment.cell_transfer import flattened
from torchcps.errors import InputError
from torchcps.formats.state import StateRecord
from torchcps.interop.tenpy.sites import our_levels, our_system, require_tenpy
from torchcps.linalg.devices import Device, resolve_device
from torchcps.models.conservation import named_choices
from torchcps.models.extent import Extent
from torchcps.models.frame import Frame
from torchcps.models.layout import Layout
from torchcps.states.cps import CPS
from torchcps.states.sectors import with_own_bond
from torchcps.states.symmetric import NEARLY, with_sectors_of


@torch.no_grad()
def from_tenpy(psi: Any, *, device: Device = None) -> CPS:
    """Convert a state of TeNPy, with its charges.

    Args:
        psi: a finite or infinite `tenpy.MPS`, whose sites are all of one kind.
        device: by default torch's own.

    Returns:
        A CPS with the sites in the order of the MPS. It takes the lattice of any operator.

    Example:
        >>> psi = tc.to_tenpy(tc.CPS.product("neel", length=4), symmetry="Sz")
        >>> state = tc.from_tenpy(psi)
        >>> state.symmetry, state.profile("Z").tolist()
        ('Sz', [1.0, -1.0, 1.0, -1.0])
    """
    require_tenpy("from_tenpy")
    from tenpy.networks.mps import MPS

    if type(psi) is not MPS or psi.bc == "segment":
        raise InputError(
            f"from_tenpy takes a finite or infinite tenpy MPS, not {type(psi).__name__}."
        )
    if len({(type(site), site.dim) for site in psi.sites}) > 1:
        raise InputError("The sites of this MPS differ, and torchcps has one kind for all.")
    system, symmetry = our_system(psi.sites[0])
    system = (
        replace(system, extent=Extent(tuple(range(psi.L)), False, ())) if psi.finite else system
    )
    tensors = [
        psi.get_B(x).transpose(["vL", "p", "vR"]).to_ndarray()[:, np.argsort(our_levels(site))]
        for x, site in enumerate(psi.sites)
    ]
    layout = Layout(1, 1, 1, Frame.of(system)).with_cuts([len(one) for one in tensors])
    state = environment_of(layout, flattened(tensors))
    if symmetry:
        state = with_sectors_of(state, named_choices(symmetry, system), NEARLY) or state
    return CPS.from_record(with_own_bond(StateRecord(state.layout, state.correlator))).to(
        resolve_device(device)
    )
