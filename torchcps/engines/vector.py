"""A few sites as one state vector, on which H is a sparse matrix."""

from collections.abc import Callable, Iterable, Sequence
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array
from torch import Tensor

from torchcps.engines.engine import Point, SolverState
from torchcps.engines.environment import Environment
from torchcps.engines.environment.bonded import BondedEnvironment
from torchcps.engines.finite import KRYLOV_SHARE, Advanced, FiniteEngine, Shares, magnus_shares
from torchcps.engines.schedule import Schedule
from torchcps.formats.records import with_fields
from torchcps.linalg import arrays
from torchcps.linalg.arrays import Array, as_tensor, fastest, like
from torchcps.linalg.lanczos import exponential
from torchcps.models.layout import Layout
from torchcps.models.operator import Hamiltonian
from torchcps.models.opsum import OpSum, WeightedWord, Word, per_stride, table

Flips = tuple[tuple[int, int], ...]  # each site whose level changes, and by how much


def flips_of(word: Word) -> Flips:
    return tuple((site, factor.shift) for site, factor in word if factor.shift)


class SparseParts:
    """(H ψ)[n] = Σ_k values[n, k] ψ[sources[n, k]], with one k for each set of flips."""

    def __init__(self, parts: Sequence[OpSum], layout: Layout) -> None:
        self.shape = (layout.levels,) * layout.stride
        by_flips: dict[Flips, dict[int, list[WeightedWord]]] = {(): {}}
        for n, part in enumerate(parts):
            for word, value in part.items():
                by_flips.setdefault(flips_of(word), {}).setdefault(n, []).append((word, value))
        self.tables = [
            {n: self._table(words) for n, words in by_part.items()} for by_part in by_flips.values()
        ]
        states = np.arange(layout.entries, dtype=np.int32).reshape(self.shape)
        self.sources = np.empty((layout.entries, len(by_flips)), dtype=np.int32)
        for k, flips in enumerate(by_flips):
            sites, shifts = [site for site, _ in flips], [-shift for _, shift in flips]
            self.sources[:, k] = (np.roll(states, shifts, sites) if flips else states).ravel()

    def _table(self, words: list[WeightedWord]) -> np.ndarray:
        """With an axis of length 1 for each site that it does not depend on."""
        sites = sorted({site for word, _ in words for site, factor in word if not factor.uniform})
        axes = [levels if site in sites else 1 for site, levels in enumerate(self.shape)]
        return table(words, sites, self.shape[0]).reshape(axes)

    def operator(self, weights: Iterable[float], vector: Array) -> Callable[[Array], Array]:
        """For flat vectors of the type and the device of this one."""
        weights, values = list(weights), np.zeros((len(self.tables), *self.shape), dtype=complex)
        for row, by_part in zip(values, self.tables, strict=True):
            row += sum(weights[n] * one for n, one in by_part.items())
        values = values.reshape(len(values), -1).T
        values = like(
            np.ascontiguousarray(values if arrays.is_complex(vector) else values.real), vector
        )
        if isinstance(vector, Tensor):
            sources = as_tensor(self.sources).to(vector.device).long()
            return lambda state: (values * state[sources]).sum(1)
        starts = np.arange(0, self.sources.size + 1, len(self.tables), dtype=np.int32)
        shape = (len(values),) * 2
        return csr_array((values.ravel(), self.sources.ravel(), starts), shape).__matmul__


def vector_environment(layout: Layout, vector: Array) -> BondedEnvironment:
    """Of a unit vector."""
    correlator = as_tensor(vector).reshape(layout.dimensions)
    return BondedEnvironment(layout, correlator, correlator.new_ones(1))


class VectorEngine(FiniteEngine):
    """Its tangent space is the whole space, so T = (H − E) ψ, and nothing is missed."""

    _constant: Callable[[Array], Array] | None = None

    @cached_property
    def _parts(self) -> SparseParts:
        frame, stride = self.layout.frame, self.layout.stride
        parts = [per_stride(part, frame, stride) for part in self.schedule.driven_parts]
        return SparseParts(parts, self.layout)

    def operator(self, shares: Shares) -> Callable[[Array], Array]:
        """Σ share × H(time). The shares of a constant H add up to 1."""
        schedule, vector = self.schedule, fastest(self.like)
        if not schedule.is_timed:
            self._constant = self._constant or self._parts.operator([1.0], vector)
            return self._constant
        if schedule.has_parts:
            return self._parts.operator(schedule.blended_weights(shares), vector)
        whole = per_stride(schedule.blended_terms(shares), self.layout.frame, self.layout.stride)
        return SparseParts([whole], self.layout).operator([1.0], vector)

    def at(self, environment: Environment, time: float | None, solver: SolverState) -> Point:
        vector = fastest(environment.correlator).reshape(-1)
        image = self.operator({time: 1.0})(vector)
        energy = float(arrays.inner(vector, image).real)
        tangent = as_tensor(image - energy * vector).reshape(self.layout.dimensions)
        solver = with_fields(solver, evaluations=solver.evaluations + 1)
        return Point(environment.bare(), tangent, energy / self.layout.stride, solver)

    def edges(self, time: float | None) -> int:
        if self.schedule.has_parts:
            return len(self._parts.tables)
        return len({(), *map(flips_of, self.schedule.opsum(time))})

    def variance_per_site(self, point: Point, time: float | None) -> float:
        return arrays.norm(point.tangent) ** 2 / self.layout.stride

    def projection_error(self, point: Point, time: float | None) -> float:
        return 0.0

    def advanced(
        self, start: Advanced, time: float, length: float, factor: complex, tol: float
    ) -> Advanced:
        vector, log_norm, solver = (
            fastest(start.environment.correlator).reshape(-1),
            start.log_norm,
            start.solver,
        )
        stages: Sequence[Shares] = (
            magnus_shares(time, length) if self.schedule.is_timed else [{None: 1.0}]
        )
        for shares in stages:
            vector, gained, products = exponential(
                self.operator(shares), vector, factor * length / len(stages), KRYLOV_SHARE * tol
            )
            log_norm += gained
            solver = with_fields(
                solver, evaluations=solver.evaluations + 1, iterations=solver.iterations + products
            )
        return Advanced(
            vector_environment(self.layout, vector / arrays.norm(vector)), log_norm, solver
        )

    def distance(self, first: Environment, second: Environment) -> float:
        own, other = (fastest(one.correlator) for one in (first, second))
        return arrays.norm(other - arrays.inner(own, other) * own)

    def arrived(self, state: Advanced, time: float, tol: float) -> tuple[Point, float]:
        return self.at(state.environment, time, state.solver), 0.0


def vector_operator(hamiltonian: Hamiltonian, state: Environment) -> Callable[[Tensor], Tensor]:
    """A constant H without its constant, on flat vectors like that of this state."""
    layout, tensor = state.layout, state.correlator.detach()
    engine = VectorEngine(Schedule(hamiltonian, layout.frame, layout.stride), layout, tensor)
    apply = engine.operator({None: 1.0})
    return lambda vector: as_tensor(apply(fastest(vector)))
