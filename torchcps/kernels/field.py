"""The TDVP vector field of one Hamiltonian on the correlators of one shape."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import torch
from torch import Tensor

from torchcps.errors import ConvergenceError, InputError, one_of
from torchcps.kernels.canonical import Canonical
from torchcps.kernels.chain import ACCURACY, MarkovChain
from torchcps.kernels.dense import DenseKernel
from torchcps.kernels.eigenbasis import left_gauge_tangent, require_solved
from torchcps.kernels.shape import Shape
from torchcps.kernels.tangent import Kernel, closed_form, make_kernel
from torchcps.kernels.transfer import cap_rows, normalize_rows, project_rows, scale_rows
from torchcps.kernels.variance import Variance
from torchcps.models import terms as algebra
from torchcps.models.flips import per_stride, require_fit
from torchcps.models.frame import Frame
from torchcps.models.operator import Hamiltonian, Operator, as_hamiltonian

GRAMS = ("closed-form", "bicgstab")
ROW_CAP = 0.5

Drive = Callable[[float], Operator | str]


@dataclass(frozen=True)
class Point:
    """A state with its TDVP vector. `energy` is per site, and `metric` is what the field's `weigh` needs."""

    tensor: Tensor
    tangent: Tensor
    energy: Tensor
    metric: Tensor


class Field(Protocol):
    """What the steppers need of a manifold. The uniform MPS has one too."""

    sites: int  # in one repetition of the tensor
    accuracy: float  # of the linear solves, which a stepper may relax
    evaluations: int
    iterations: int

    def __call__(self, tensor: Tensor, time: float | None = None) -> Point:
        """Bring a tensor that is close to canonical back to canonical form, and evaluate the field there."""

    def weigh(self, point: Point, vector: Tensor) -> Tensor:
        """The Gram matrix applied to a tangent vector."""

    def project(self, point: Point, vector: Tensor) -> Tensor: ...

    def limit(self, step: Tensor) -> Tensor:
        """A step cut to a length over which the metric still holds."""

    def state_dict(self) -> dict[str, Any]: ...

    def load_state_dict(self, state: dict[str, Any]) -> None: ...


def norm_per_site(field: Field, point: Point, vector: Tensor) -> float:
    squared = torch.vdot(vector.reshape(-1), field.weigh(point, vector).reshape(-1)).item().real
    return math.sqrt(abs(squared) / field.sites)


class CPSField:
    """Keeps the kernels and the warm starts from one evaluation to the next. `like` gives the type and the device.

    The constant in H is left out of all that it computes, and `offset` gives it.
    """

    def __init__(
        self,
        hamiltonian: Hamiltonian | Drive,
        shape: Shape,
        frame: Frame,
        like: Tensor,
        gram: str = "closed-form",
        precondition: bool = True,
        kernel: str = "auto",
    ) -> None:
        self.paper = one_of("gram", gram, GRAMS) == "bicgstab"
        if self.paper and shape.blocks != 2:
            raise InputError(
                f"gram='bicgstab' needs the paper's shape, width = 2 × stride (an overlap), not {shape}."
            )
        if not (self.paper or precondition):
            raise InputError("The preconditioner can be switched off only with gram='bicgstab'.")
        self.hamiltonian, self.shape, self.frame, self.like = (
            hamiltonian,
            shape,
            frame,
            like.new_empty(0),
        )
        self.precondition, self.kernel_name, self.sites = precondition, kernel, shape.stride
        self.accuracy, self.evaluations, self.iterations, self.residual = ACCURACY, 0, 0, 0.0
        self._law: Tensor | None = None
        self._future: Tensor | None = None
        self._parts: list[tuple[tuple[algebra.Coupling, ...], Kernel]] = []
        self._variance: Variance | None = None
        self.timed = not isinstance(hamiltonian, Hamiltonian) or hamiltonian.time_dependent
        if isinstance(hamiltonian, Hamiltonian):
            terms = algebra.without_constant(
                hamiltonian.terms if self.timed else hamiltonian.terms_at()
            )
            require_fit(terms, frame, shape.stride)
            if not self.paper or not self.timed:
                self._parts = [
                    (couplings, self._compile(part))
                    for couplings, part in algebra.split(terms).items()
                ]

    def _compile(self, terms: algebra.Terms) -> Kernel:
        flips = per_stride(terms, self.frame, self.sites)
        if self.paper:
            return DenseKernel(flips, self.shape, self.like.to(torch.complex128))
        return make_kernel(flips, self.shape, self.like, self.kernel_name)

    def whole_terms(self, time: float | None) -> algebra.Terms:
        """The Hamiltonian at one time, checked."""
        if isinstance(self.hamiltonian, Hamiltonian):
            return self.hamiltonian.terms_at(time)
        assert time is not None
        terms = as_hamiltonian(self.hamiltonian(time), self.shape.levels).terms_at(time)
        require_fit(terms, self.frame, self.sites)
        return terms

    def terms(self, time: float | None) -> algebra.Terms:
        return algebra.without_constant(self.whole_terms(time))

    def offset(self, time: float | None) -> float:
        return algebra.constant_of(self.whole_terms(time)).real

    def _kernels(self, time: float | None) -> list[tuple[complex, Kernel]]:
        if not self._parts:
            return [(1, self._compile(self.terms(time)))]
        if self.timed:
            self.terms(time)  # a coefficient may turn complex or infinite at any time
        return [
            (algebra.as_number(algebra.weight(key, time)) if key else 1, kernel)
            for key, kernel in self._parts
        ]

    def __call__(self, tensor: Tensor, time: float | None = None) -> Point:
        return self.on_chain(MarkovChain(normalize_rows(tensor), self._law, self.accuracy), time)

    def on_chain(self, chain: MarkovChain, time: float | None = None) -> Point:
        correlator, law = chain.correlator, chain.stationary
        (weight, kernel), *others = self._kernels(time)
        self.evaluations += 1
        if isinstance(kernel, DenseKernel) and self.paper:
            left, solution = left_gauge_tangent(kernel, correlator, self.precondition)
            self.iterations, self.residual = (
                self.iterations + solution.iterations,
                solution.residual,
            )
            require_solved(solution)
            energy = (law * kernel(correlator, law)[1]).sum().real
            return Point(correlator, chain.to_right_gauge(left), energy / self.sites, law)
        gradient, local = kernel(correlator, law)
        if weight != 1:
            gradient, local = gradient.mul_(weight), local * weight
        for weight, kernel in others:
            more, more_local = kernel(correlator, law)
            gradient, local = gradient.add_(more, alpha=weight), local + weight * more_local
        vector, energy, future = closed_form(chain, gradient, local, self._future)
        self.iterations += chain.iterations
        # A failed trial step must not poison the next warm start.
        self._law, self._future = law.nan_to_num(1 / len(law)), future.nan_to_num(0, 0, 0)
        return Point(correlator, vector, energy / self.sites, law)

    def weigh(self, point: Point, vector: Tensor) -> Tensor:
        return scale_rows(vector, point.metric)

    def project(self, point: Point, vector: Tensor) -> Tensor:
        return project_rows(point.tensor, vector)

    def limit(self, step: Tensor) -> Tensor:
        return cap_rows(step, ROW_CAP)

    def variance(self, time: float | None) -> Variance:
        if self._variance is None or self.timed:
            self._variance = Variance(
                per_stride(self.terms(time), self.frame, self.sites), self.shape, self.like
            )
        return self._variance

    def projection_error(self, point: Point, time: float | None) -> float:
        """The norm, per √site, of the part of (H − e)|ψ⟩ that the state cannot follow."""
        chain = MarkovChain(point.tensor, point.metric)
        form = Canonical(point.tensor, chain.stationary, chain)
        variance = self.variance(time)(form).item() / self.sites
        missed = variance - norm_per_site(self, point, point.tangent) ** 2
        if not math.isfinite(missed):
            raise ConvergenceError("The projection error is not finite.")
        return math.sqrt(max(missed, 0.0))

    def state_dict(self) -> dict[str, Any]:
        return {
            "law": self._law,
            "future": self._future,
            "counts": [self.accuracy, self.evaluations, self.iterations, self.residual],
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._law, self._future = state["law"], state["future"]
        self.accuracy, self.evaluations, self.iterations, self.residual = state["counts"]
