"""The TDVP vector of a state, as users ask for it."""

from typing import Any

import torch

from torchcps.engines.backend import Backend
from torchcps.engines.engine import SolverState
from torchcps.engines.environment import canonical_correlator
from torchcps.engines.memory import require_memory
from torchcps.engines.schedule import Schedule
from torchcps.models.layout import require_dense
from torchcps.models.operator import Operator, as_hamiltonian
from torchcps.states.cps import CPS, require_no_graph


def tangent(
    state: CPS,
    hamiltonian: Operator | str,
    *,
    gram: str = "closed-form",
    precondition: bool = True,
    kernel: str = "auto",
    engine: str = "auto",
    info: bool = False,
) -> Any:
    """The TDVP vector T, with which dC/dt = −iT in real time and dC/dτ = −T in imaginary time.

    Args:
        state: T belongs to its canonical form, and is in the right tangent gauge.
        hamiltonian: constant and Hermitian.
        gram: "bicgstab" takes the paper's route, whose preconditioner `precondition` switches.
        kernel: "dense", "grouped", "sweep" or "stacked", to compare them.
        engine: "compiled" or "torch". By default the faster one for the shape and the device.
        info: also return the solver's "iterations", and the "residual" of the Gram solve.

    Returns:
        A tensor of the correlator's shape, with no gradient. With `info`, that and a dictionary.

    Example:
        >>> eigenstate = tc.CPS.product("+x", overlap=2)
        >>> tc.tangent(eigenstate, "X").abs().max().item() < 1e-14
        True
    """
    backend = Backend(gram=gram, precondition=precondition, kernel=kernel, engine=engine)
    layout = require_no_graph(state, "tangent").layout
    require_dense(layout, "tangent")
    hamiltonian = as_hamiltonian(hamiltonian, layout.system)
    hamiltonian.terms_at()  # refuses a drive
    require_memory(layout, "autograd" if backend.is_papers else "tangent", state.device)
    with torch.no_grad():
        schedule = Schedule(hamiltonian, layout.frame, layout.stride)
        built = backend.build(schedule, layout, state.correlator)
        if backend.is_compiled(schedule, layout, state.correlator):  # it finds ρ faster itself
            correlator = canonical_correlator(layout, state.followed_correlator())
            point = built.evaluate(correlator, None, SolverState())
        else:  # `evaluate` would hold one more copy of C
            point = built.at(state.environment(), None, SolverState())
    work = {"iterations": point.solver.iterations, "residual": point.solver.residual}
    return (point.tangent, work) if info else point.tangent
