"""The TDVP vector of a state, as users ask for it."""

from typing import Literal, overload

import torch
from torch import Tensor

from torchcps.kernels.field import CPSField
from torchcps.kernels.memory import require_memory
from torchcps.models.operator import Operator, as_hamiltonian
from torchcps.states.cps import CPS, require_no_graph, require_state


@overload
def tangent(
    state: CPS,
    hamiltonian: Operator | str,
    *,
    gram: str = ...,
    precondition: bool = ...,
    kernel: str = ...,
    info: Literal[False] = ...,
) -> Tensor: ...
@overload
def tangent(
    state: CPS,
    hamiltonian: Operator | str,
    *,
    gram: str = ...,
    precondition: bool = ...,
    kernel: str = ...,
    info: Literal[True],
) -> tuple[Tensor, dict[str, float]]: ...
def tangent(
    state: CPS,
    hamiltonian: Operator | str,
    *,
    gram: str = "closed-form",
    precondition: bool = True,
    kernel: str = "auto",
    info: bool = False,
) -> Tensor | tuple[Tensor, dict[str, float]]:
    """T at the canonical form of `state`, in the right tangent gauge: dC/dt = −iT, and dC/dτ = −T.

    gram="bicgstab" takes the paper's route. With `info`, also return the solver's "iterations" and the "residual" of
    the Gram solve (0 in closed form).
    """
    shape = require_no_graph(require_state("state", state), "tangent")._shape
    hamiltonian = as_hamiltonian(hamiltonian, shape.levels)
    hamiltonian.terms_at()
    require_memory(shape, "autograd" if gram == "bicgstab" else "tangent", state.device)
    with torch.no_grad():
        field = CPSField(
            hamiltonian, shape, state._frame, state.correlator, gram, precondition, kernel
        )
        vector = field.on_chain(state._gauged().chain).tangent
    return (
        (vector, {"iterations": field.iterations, "residual": field.residual}) if info else vector
    )
