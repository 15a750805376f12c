"""The options of a search."""

from dataclasses import dataclass

from torchcps.linalg.devices import Device
from torchcps.models.frame import Basis
from torchcps.states.cps import CPS


@dataclass(frozen=True)
class SearchOptions:
    """See `ground_state` for their meaning."""

    overlap: int | None = None
    width: int | None = None
    stride: int | None = None
    bond: int | None = None
    basis: Basis | None = None
    method: str | None = None
    gram: str = "closed-form"
    precondition: bool = True
    engine: str = "auto"
    starts: int | None = None
    seed: int | None = 0
    tol: float | None = None
    max_steps: int = 5000
    initial: CPS | None = None
    device: Device = None
