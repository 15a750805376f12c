"""What the pictures read of states and results, which lie above them."""

from collections.abc import Iterator, Mapping
from typing import Any, Protocol

import numpy as np
from torch import Tensor

from torchcps.models.layout import Layout


class MeasurableState(Protocol):
    @property
    def layout(self) -> Layout: ...

    def profile(self, operator: Any) -> Tensor: ...

    def correlation(
        self, first: Any, second: Any, distances: int | None, *, connected: bool, site: Any = None
    ) -> Tensor: ...

    def structure_factor(self, operator: Any, momenta: Any) -> Tensor: ...

    def sample(self, count: int, sites: int | None, *, seed: int) -> Tensor: ...


class Series(Protocol):
    """Values with error bars, by name."""

    @property
    def state(self) -> Any: ...

    @property
    def errors(self) -> Mapping[str, np.ndarray]: ...

    @property
    def observed(self) -> list[str]: ...

    @property
    def description(self) -> str: ...

    @property
    def accuracy(self) -> float | None: ...

    @property
    def accurate_until(self) -> float | None: ...

    @property
    def doubtful_from(self) -> float | None: ...

    @property
    def converged(self) -> bool | None: ...

    def __getitem__(self, name: str) -> np.ndarray: ...

    def __iter__(self) -> Iterator[str]: ...


class OverTime(Series, Protocol):
    @property
    def times(self) -> np.ndarray: ...


class OverTemperature(Series, Protocol):
    @property
    def betas(self) -> np.ndarray: ...

    @property
    def temperatures(self) -> np.ndarray: ...


class OverMomentum(Protocol):
    @property
    def momenta(self) -> np.ndarray: ...

    @property
    def energies(self) -> np.ndarray: ...

    @property
    def errors(self) -> np.ndarray: ...

    @property
    def weights(self) -> np.ndarray | None: ...

    @property
    def continuum(self) -> np.ndarray: ...

    @property
    def poles(self) -> list[tuple[np.ndarray, np.ndarray]]: ...

    @property
    def in_continuum(self) -> np.ndarray: ...

    @property
    def description(self) -> str: ...

    def frequencies(self, broadening: float | None) -> tuple[np.ndarray, float]: ...

    def structure_factor(self, frequencies: Any, broadening: float) -> np.ndarray: ...
