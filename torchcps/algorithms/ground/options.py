"""The options of a search."""

from collections.abc import Mapping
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
    accuracy: float | None = None
    budget: float | None = None
    max_memory: float | None = None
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
    symmetry: str = "auto"
    density: Mapping[str, float] | None = None
    state_accuracy: float | None = None  # before a quench, which needs more than a good energy

    @property
    def is_automatic(self) -> bool:
        """Whether the search chooses what is left of the shape."""
        is_given = self.initial is not None and getattr(self.initial, "uncertainty", None) is None
        has_shape = is_given or (self.overlap, self.width) != (None, None)
        has_sectors = self.density is not None or self.symmetry not in ("auto", "none")
        return self.accuracy is not None or has_sectors or not has_shape
