"""What a quench is asked to do."""

from dataclasses import dataclass, replace

import torch

from torchcps.algorithms.evolution.trajectory import read_times
from torchcps.engines.schedule import Drive
from torchcps.errors import finite_number
from torchcps.models.layout import Layout
from torchcps.models.operator import Operator
from torchcps.states.measure.observables import Observe


@dataclass(frozen=True)
class QuenchOptions:
    """See `evolve` for their meaning. The commands always observe more than the `targets` of the
    accuracy.
    """

    accuracy: float | None = None
    budget: float | None = None
    max_memory: float | None = None
    bond: int | None = None
    start: float = 0.0
    tol: float | None = None
    integrator: str | None = None
    max_step: float | None = None
    gram: str = "closed-form"
    precondition: bool = True
    engine: str = "auto"
    trust_every: int | None = None
    targets: tuple[str, ...] | None = None
    width: int | None = None
    stride: int | None = None
    differentiable: bool = False
    symmetry: str = "auto"
    is_imaginary: bool = False
    energy_unit: float = 1.0  # in which energies must meet the accuracy


@dataclass(frozen=True)
class Request:
    """A quench from a state in this `layout`. If it `is_automatic`, torchcps chooses the shape."""

    layout: Layout
    device: torch.device
    hamiltonian: Operator | str | Drive
    times: list[float]
    observe: Observe
    options: QuenchOptions
    is_automatic: bool = False

    def __post_init__(self) -> None:
        start = finite_number("start", self.options.start)
        object.__setattr__(self, "options", replace(self.options, start=start))
        object.__setattr__(self, "times", read_times(self.times, start))
