"""H(t) as Σ weight(t) × part, with real weights that carry gradients and Hermitian parts."""

from collections.abc import Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchcps.engines.schedule import Schedule
from torchcps.models import terms as algebra
from torchcps.models.operator import Hamiltonian, size
from torchcps.models.opsum import OpSum, per_stride, require_fit
from torchcps.models.terms import Couplings, Terms


class Weights(NamedTuple):
    """`numbers` has a row for each time and a column for each key. `live` lie at `places` in it."""

    keys: tuple[Hashable, ...]
    numbers: np.ndarray
    live: list[Tensor]
    places: list[tuple[int, int]]

    def paired(self, slopes: np.ndarray) -> Tensor:
        """Σ slope × weight."""
        weights = torch.stack([weight.cpu() for weight in self.live])
        return weights @ torch.from_numpy(slopes[tuple(zip(*self.places, strict=True))])


class Parts:
    """`operators` holds each part that has been met, by its key."""

    def __init__(self, schedule: Schedule) -> None:
        self.schedule = schedule
        self.operators: dict[Hashable, Terms] = {}
        self._peaks: dict[Hashable, float] = {}  # the largest weight of each part that is live
        self._phases: dict[Couplings, list[complex]] = {}
        if isinstance(schedule.hamiltonian, Hamiltonian):
            for couplings, part in self._split(0.0).items():
                for phase, share in algebra.hermitian_shares(part):
                    self._phases.setdefault(couplings, []).append(phase)
                    self.operators[couplings, phase] = share

    def _split(self, time: float) -> dict[Couplings, Terms]:
        """A term with a coupling of zero must fit the state too."""
        terms = algebra.without_constant(self.schedule.live_terms(time))
        require_fit(terms, self.schedule.frame, self.schedule.stride)
        return algebra.split(terms)

    def _at(self, time: float, constants: dict[Couplings, Any]) -> Iterator[tuple[Hashable, Any]]:
        if isinstance(self.schedule.hamiltonian, Hamiltonian):
            for couplings, phases in self._phases.items():
                if couplings not in constants or any(one.timed for one in couplings):
                    weight = algebra.weight(couplings, time)
                    constants[couplings] = [(weight if x == 1 else weight * x).real for x in phases]
                yield from zip(((couplings, x) for x in phases), constants[couplings], strict=True)
            return
        # A function may give any operator next, so each string on each site is a part.
        for couplings, part in self._split(time).items():
            weight = algebra.weight(couplings, time)
            for key, pattern in part.items():
                for site, value in enumerate(pattern.tolist()):
                    name = key, site, len(pattern)
                    if name not in self.operators:
                        self.operators[name] = {key: np.eye(len(pattern), dtype=complex)[site]}
                    yield name, (weight * (value if value.imag else value.real)).real

    def weights(self, times: Sequence[float]) -> Weights:
        constants: dict[Couplings, Any] = {}
        found = [(row, *one) for row, time in enumerate(times) for one in self._at(time, constants)]
        columns = {key: column for column, key in enumerate(self.operators)}
        weights = Weights(tuple(columns), np.zeros((len(times), max(1, len(columns)))), [], [])
        for row, key, weight in found:
            weights.numbers[row, columns[key]] += algebra.as_number(weight).real
            if isinstance(weight, Tensor) and weight.requires_grad:
                weights.live.append(weight)
                weights.places.append((row, columns[key]))
        for column in {column for _, column in weights.places}:
            key, peak = weights.keys[column], np.abs(weights.numbers[:, column]).max()
            self._peaks[key] = max(self._peaks.get(key, 0.0), peak)
        return weights

    def weaker_than(self, limit: float) -> list[Terms]:
        """Among those whose weights carry gradients."""
        parts = ((self.operators[key], peak) for key, peak in self._peaks.items())
        return [part for part, peak in parts if peak * size(part) < limit]

    def opsum(self, keys: Sequence[Hashable]) -> list[OpSum]:
        frame, stride = self.schedule.frame, self.schedule.stride
        return [per_stride(self.operators[key], frame, stride) for key in keys] or [{}]
