"""Quenches as users ask for them."""

from typing import Any

from torchcps.algorithms.evolution.options import QuenchOptions
from torchcps.algorithms.evolution.quench import Quench
from torchcps.algorithms.evolution.trajectory import Trajectory
from torchcps.algorithms.options import by_name
from torchcps.engines.schedule import Drive
from torchcps.errors import warn
from torchcps.linalg.devices import Device, resolve_device
from torchcps.models.operator import Operator
from torchcps.states.cps import CPS, require_no_graph
from torchcps.states.measure.observables import Observe


def evolve(
    state: CPS,
    hamiltonian: Operator | str | Drive,
    times: Any,
    observe: Observe = ("rate",),
    *,
    bond: int | None = None,
    start: float = 0.0,
    tol: float = 1e-8,
    integrator: str | None = None,
    max_step: float | None = None,
    gram: str = "closed-form",
    precondition: bool = True,
    engine: str = "auto",
    trust_every: int | None = None,
    device: Device = None,
) -> Trajectory[CPS]:
    """Follow a state by real-time TDVP.

    Args:
        state: the state at the time `start`. It is left as it was.
        hamiltonian: may depend on time, through `t` or a `Pulse` in its text, through a parameter
            that is a function, or as a function from a time to a Hamiltonian.
        times: rising. The integrator lands on each of them exactly.
        observe: operators as text ("Z@0" for one site), "rate", "entropy" and
            "correlation_length", or a dictionary from names to operators.
        bond: the bond grows up to this as the projection error calls for it. By default it stays.
        tol: bounds the error of each step.
        integrator: "dop853", "dopri5" or "rkf45". By default one of the first two.
        max_step: the longest step. A drive is surveyed at half of it, or more finely.
        gram: "bicgstab" takes the paper's route, whose preconditioner `precondition` switches.
        engine: "compiled" or "torch". By default the faster one for the shape and the device.
        trust_every: the steps between samples of the projection error. 0 switches it off.
        device: by default that of the state.

    Returns:
        A `Trajectory`. Each of its `warnings` is also raised as a RuntimeWarning.

    Example:
        >>> path = tc.evolve(tc.CPS.product("+x", width=2), "-ZZ", [0, 0.3], ["X"])
        >>> path["X"].round(4)  # cos²(2t)
        array([1.    , 0.6812])
    """
    options = by_name(QuenchOptions, locals())
    layout = require_no_graph(state, "evolve").layout
    target = state.device if device is None else resolve_device(device)
    quench = Quench(layout, target, hamiltonian, times, observe, options)
    quench.begin(state)
    while not quench.done:
        quench.step()
    path = quench.result()
    warn(*path.warnings)
    return path
