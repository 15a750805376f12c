"""What a run observes on the plane."""

from collections.abc import Sequence

import torch

from torchcps.algorithms.history import Row
from torchcps.models.plane import CELL, lacking, site_of
from torchcps.models.scalars import at_time
from torchcps.states.measure.observables import Observables, Observe, by_name, cells_of
from torchcps.states.plane.state import SYSTEM, PlaneCPS

KNOWN = ("energy", "correlation_length")


class PlaneObservables(Observables):
    def __init__(
        self, observe: Observe, reserved: Sequence[str] = (), evolving: bool = True
    ) -> None:
        super().__init__(observe, SYSTEM, reserved, evolving)
        lacked = [name for name in self.quantities if name not in KNOWN]
        lacked += [one for one in by_name(observe).values() if one == "entropies"]
        if lacked:
            raise lacking(f"{lacked[0].replace('_', ' ')}, so observe operators such as X")

    @torch.no_grad()
    def of_the_plane(self, state: PlaneCPS, time: float | None = None) -> Row:
        row = {name: state.correlation_length().item() for name in self.of_a_state}
        for name, (terms, site) in self.operators.items():
            sites = CELL if site is None else (site_of(site),)
            value = complex(
                state.of_terms(terms if time is None else at_time(terms, time), sites).item()
            )
            row |= {name: value.real} | (
                {f"Im {name}": value.imag} if name in self.complex_names else {}
            )
        for name, function in self.functions.items():
            found = state.profile(self.profiled[name]) if name in self.profiled else function(state)  # type: ignore[arg-type]
            row |= cells_of(name, found)
        return row
