"""From the arguments of `evolve` to its initial state and the kind of quench."""

from typing import Any, NamedTuple

import torch

from torchcps.algorithms.evolution.automatic.quench import AutomaticQuench
from torchcps.algorithms.evolution.automatic.start import product_start, sampled_terms
from torchcps.algorithms.evolution.options import QuenchOptions
from torchcps.algorithms.evolution.quench import Quench
from torchcps.algorithms.evolution.stepper import BaseQuench
from torchcps.algorithms.evolution.trajectory import read_times
from torchcps.algorithms.ground.result import GroundState
from torchcps.engines.schedule import Drive
from torchcps.errors import InputError, finite_number
from torchcps.linalg.devices import Device, resolve_device
from torchcps.models.layout import Layout
from torchcps.models.operator import Operator, as_hamiltonian
from torchcps.states.cps import CPS, require_state
from torchcps.states.measure.observables import Observe

Initial = CPS | GroundState | str


class Beginning(NamedTuple):
    state: CPS
    name: str


def read_initial(
    state: Initial, hamiltonian: Operator | str | Drive, times: Any, start: float, device: Device
) -> Beginning:
    if isinstance(state, GroundState):
        return Beginning(state.state, f"the ground state of {state.describe()}")
    if not isinstance(state, str):
        return Beginning(require_state("state", state), "")
    start = finite_number("start", start)
    end = read_times(times, start)[-1]
    sample = hamiltonian((start + end) / 2) if callable(hamiltonian) else hamiltonian
    levels = as_hamiltonian(sample).levels
    record = product_start(state, levels, sampled_terms(hamiltonian, levels, start, end))
    return Beginning(CPS.from_record(record).to(resolve_device(device)), state)


def is_automatic(state: CPS, options: QuenchOptions) -> bool:
    """A state whose shape torchcps chose goes on that way."""
    return options.accuracy is not None or state.uncertainty is not None


def new_quench(
    automatic: bool,
    layout: Layout,
    device: torch.device,
    hamiltonian: Operator | str | Drive,
    times: Any,
    observe: Observe,
    options: QuenchOptions,
) -> BaseQuench:
    if automatic:
        return AutomaticQuench(layout, device, hamiltonian, times, observe, options)
    for name in ("budget", "max_memory"):
        if getattr(options, name) is not None:
            raise InputError(
                f"{name} limits how a state grows. With a shape, give an accuracy too."
            )
    return Quench(layout, device, hamiltonian, times, observe, options)
