"""Quenches as users ask for them."""

from typing import Any

import torch

from torchcps.algorithms.drivers import beginning_of, quench_for
from torchcps.algorithms.evolution.adjoint.neighbours import with_sound_slopes
from torchcps.algorithms.evolution.adjoint.tensors import with_tensors
from torchcps.algorithms.evolution.kinds import (
    Initial,
    is_automatic,
    read_once,
)
from torchcps.algorithms.evolution.options import QuenchOptions, Request
from torchcps.algorithms.evolution.quench import Quench
from torchcps.algorithms.evolution.trajectory import Trajectory
from torchcps.algorithms.ground.result import GroundState
from torchcps.algorithms.loop import run
from torchcps.engines.schedule import Drive
from torchcps.errors import warn
from torchcps.linalg.devices import Device, resolve_device
from torchcps.models.operator import Operator
from torchcps.models.plane import is_plane
from torchcps.states.cps import CPS, require_no_graph
from torchcps.states.measure.observables import Observe


def evolve(
    state: Initial,
    hamiltonian: Operator | str | Drive,
    times: Any,
    observe: Observe = ("rate",),
    *,
    accuracy: float | None = None,
    budget: float | None = None,
    max_memory: float | None = None,
    width: int | None = None,
    stride: int | None = None,
    bond: int | None = None,
    start: float = 0.0,
    tol: float | None = None,
    integrator: str | None = None,
    max_step: float | None = None,
    gram: str = "closed-form",
    precondition: bool = True,
    engine: str = "auto",
    trust_every: int | None = None,
    device: Device = None,
    progress: bool = False,
    differentiable: bool = False,
    symmetry: str = "auto",
) -> Trajectory[CPS]:
    """Follow a state by real-time TDVP.

    With an accuracy, or from a state whose shape you did not give, torchcps chooses the shape.

    Args:
        state: at the time `start`: a product state by name, such as "+x" or "neel", a
            `GroundState`, or a `CPS`. It is left as it was.
        hamiltonian: may depend on time, through `t` or a `Pulse` in its text, through a parameter
            that is a function, or as a function from a time to a Hamiltonian.
        times: rising. The integrator lands on each of them exactly.
        observe: operators as text ("Z@0" for one site), "rate", "entropy" and
            "correlation_length", or a dictionary from names to operators or to functions of a CPS.
        accuracy: of each observable at each time. By default 1e-3.
        budget: the most work, in about seconds of one core. By default 120.
        max_memory: in GiB. By default 4.
        width, stride: the state is widened to these, and keeps them.
        bond: the bond grows up to this as the projection error calls for it. In a given shape it
            stays by default.
        tol: bounds the error of each step. In a given shape it is 1e-8 by default.
        integrator: "dop853", "dopri5" or "rkf45". By default one of the first two.
        max_step: the longest step. A drive is surveyed at half of it, or more finely.
        gram: "bicgstab" takes the paper's route, whose preconditioner `precondition` switches.
        engine: "compiled" or "torch". By default the faster one for the shape and the device.
        trust_every: the steps between samples of the projection error. 0 switches it off.
        device: by default that of the state.
        progress: show a progress bar.
        differentiable: give `tensors` and a final state that carry gradients to tensor couplings,
            to what a drive reads, and to the initial state.
        symmetry: as for `ground_state`. Both H and the state must have it.

    Returns:
        A `Trajectory`. Each of its `warnings` is also raised as a RuntimeWarning.

    Example:
        >>> path = tc.evolve("+x", "-ZZ", [0, 0.3], ["X"])
        >>> path["X"].round(3)  # cos²(2t)
        array([1.   , 0.681])
    """
    options = QuenchOptions(
        accuracy=accuracy,
        budget=budget,
        max_memory=max_memory,
        width=width,
        stride=stride,
        bond=bond,
        start=start,
        tol=tol,
        integrator=integrator,
        max_step=max_step,
        gram=gram,
        precondition=precondition,
        engine=engine,
        trust_every=trust_every,
        differentiable=differentiable,
        symmetry=symmetry,
    )
    hamiltonian = read_once(hamiltonian, state)
    first, name = beginning_of(state, hamiltonian, times, options, device)
    if not (differentiable or is_plane(first.layout.system)):
        require_no_graph(first, "evolve without differentiable=True")
    target = first.device if device is None else resolve_device(device)
    automatic = is_automatic(first, options)

    def followed(
        first: CPS, hamiltonian: Operator | Drive, options: QuenchOptions
    ) -> tuple[Trajectory[CPS], Quench]:
        with torch.no_grad():
            quench: Any = quench_for(
                Request(first.layout, target, hamiltonian, times, observe, options, automatic)
            )
            quench.start_name = name
            quench.begin(first)
            run(quench, progress)
        path = quench.result()
        return with_tensors(path, quench, first) if differentiable else path, quench

    path, quench = followed(first, hamiltonian, options)
    if differentiable and automatic and torch.is_grad_enabled():
        starts = state.following_neighbours() if isinstance(state, GroundState) else []
        starts = [one.with_uncertainty(0.0).on(first.layout.system) for one in starts]
        path = with_sound_slopes(path, quench, first, starts, lambda *given: followed(*given)[0])
    warn(*path.warnings)
    return path
