"""The options of a quench."""

from dataclasses import dataclass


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
    is_imaginary: bool = False
    energy_unit: float = 1.0  # in which energies must meet the accuracy
