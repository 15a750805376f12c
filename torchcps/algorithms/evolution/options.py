"""The options of a quench."""

from dataclasses import dataclass


@dataclass(frozen=True)
class QuenchOptions:
    """See `evolve` for their meaning."""

    bond: int | None = None
    start: float = 0.0
    tol: float = 1e-8
    integrator: str | None = None
    max_step: float | None = None
    gram: str = "closed-form"
    precondition: bool = True
    engine: str = "auto"
    trust_every: int | None = None
