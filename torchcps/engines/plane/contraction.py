"""The plane contracted layer by layer, until the boundary stands still.

The layers are kept. A derivative runs back through the last of them, as far as correlations
reach, so no gauge of the boundary has to be fixed.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchcps.engines.plane import channels
from torchcps.engines.plane.corners import (
    Boundary,
    Projectors,
    around_a_block,
    around_a_face,
    grown_by_a_layer,
    projectors,
    quadrants,
    shells,
)
from torchcps.engines.plane.faces import Q, following, turned
from torchcps.errors import ConvergenceError

DEEPEST = 40  # layers that a derivative follows
LARGEST_BOND = 16
KEPT = 24 * 16**3  # the bytes that a layer keeps for its derivative, by direction and bond squared
LOOK_AGAIN = 0.01  # the decay is estimated anew as the change falls by this factor, down to this
DRIFT = 1e-6
SLOWEST = 0.98  # a decay that the estimate of the remaining change assumes at worst


@dataclass(frozen=True)
class Precision:
    """Bounds on the first singular value that is cut off, on what the probabilities of a block may
    still change, and on the share of a derivative that lies beyond its last layer.

    Derivatives feel the root of what is cut off, so up to a `cheap_bond` nothing is.
    """

    cutoff: float
    change: float
    tail: float
    cheap_bond: int = 4
    most_layers: int = 400
    memory: float = 4 * 2**30


class ClassicalLayer(NamedTuple):
    """`weights` is a view of its own, so that a derivative can stop at any layer."""

    before: Boundary
    weights: Tensor
    cut: Projectors


class Contraction:
    """Of the state whose `log_face` is the share of each face in log ψ.

    The last `spare` layers begin from a boundary that has converged already.
    """

    def __init__(
        self,
        log_face: Tensor,
        directions: int,
        precision: Precision,
        start: Boundary | None = None,
        spare: int = 0,
    ) -> None:
        self.log_face, self.precision = log_face, precision
        self._log = log_face - log_face.detach().real.max()
        self._weights = (2 * self._log.real).exp()
        self._turned = torch.stack([turned(self._weights, r) for r in range(directions)])
        self.weights = self._weights.view_as(self._weights)
        self.layers: list[ClassicalLayer] = []
        self.boundary = start or Boundary.leaning(self._weights.new_ones(Q), directions)
        self.decay, self.work = 0.0, 0.0
        self._converge()
        for _ in range(spare):
            self.add_layer()

    def _converge(self) -> None:
        before, looked_at = around_a_block(self.boundary).detach(), math.inf
        self.add_layer()
        for _ in range(self.precision.most_layers):
            now = around_a_block(self.boundary).detach()
            change, before = (now - before).abs().sum().item(), now
            if change < LOOK_AGAIN * looked_at and looked_at > LOOK_AGAIN:
                self.decay, looked_at = self._rough_decay(), change
            rate = max(self.decay, 0.1)
            remaining = change * rate / (1 - rate) / self.precision.change
            if self.is_degenerate:  # rounding shifts weight between the phases for ever
                remaining = min(remaining, change / DRIFT)
            depth = self.depth(self.precision.tail)
            if remaining <= 1 and len(self.layers) >= depth:
                return
            if remaining * rate**depth > 1 or len(self.layers) >= 2 * DEEPEST:
                self.layers, self.boundary = (
                    [],
                    self.boundary.detached(),
                )  # none will look so far back
            self.add_layer()
        raise ConvergenceError(
            "The contraction of the plane did not converge: the state is critical, or has an order "
            "with a period above two."
        )

    @property
    def is_degenerate(self) -> bool:
        """Whether |ψ|² is critical, or a sum of ordered phases."""
        return self.decay >= SLOWEST

    def _rough_decay(self) -> float:
        whole = self.boundary.detached().all_around()
        return min(channels.rough_decay(whole, min(len(self._turned), 2)), SLOWEST)

    def depth(self, tail: float) -> int:
        return min(DEEPEST, 1 + math.ceil(math.log(tail) / math.log(max(self.decay, 1e-9))))

    def add_layer(self) -> None:
        before, weights = self.boundary, self._turned.view_as(self._turned)
        with torch.no_grad():
            halves = quadrants(weights, shells(before))
        if not halves.sum().isfinite():
            raise ConvergenceError("The contraction of the plane has overflowed.")
        most = math.sqrt(self.precision.memory / (2 * DEEPEST * KEPT * len(weights)))
        growth = self.precision.cheap_bond, min(int(most), LARGEST_BOND), self.precision.cutoff
        cut = projectors(halves, following(halves), before.bond, *growth)
        self.layers.append(ClassicalLayer(before, weights, cut))
        self.boundary = grown_by_a_layer(weights, before, cut)
        self.work += self._work_of_a_layer

    @property
    def _work_of_a_layer(self) -> float:
        return 2e-3 + len(self._turned) * (1e-3 + 1.2e-4 * self.boundary.bond**2)

    @cached_property
    def whole(self) -> Boundary:
        return self.boundary.all_around()

    @cached_property
    def _amplitudes(self) -> Tensor:
        return self._log.exp()

    @cached_property
    def amplitudes(self) -> Tensor:
        return self._amplitudes.view_as(self._amplitudes)

    @cached_property
    def probabilities(self) -> Tensor:
        """Of the configurations of one face."""
        weights = self.weights * around_a_face(self.whole)
        return weights / weights.sum()

    def slope(self, value: Tensor, cotangent: Tensor | None, tail: float) -> Tensor:
        """The gradient in `log_face`, without the layers that hold less than `tail` of it."""
        layers = [layer.weights for layer in self.layers[-self.depth(tail) :]]
        views = [self.weights, *layers, *([self.amplitudes] if "amplitudes" in vars(self) else [])]
        direct, *others = torch.autograd.grad(
            value, views, cotangent, retain_graph=True, allow_unused=True
        )
        around = [one for one in others[: len(layers)] if one is not None]
        pairs = [(self._weights, direct), (self._turned, sum(around) if around else None)]
        pairs += [(self._amplitudes, one) for one in others[len(layers) :]]
        outputs, slopes = zip(*(pair for pair in pairs if pair[1] is not None), strict=True)
        self.work += len(layers) * self._work_of_a_layer / 2
        return torch.autograd.grad(outputs, self.log_face, slopes, retain_graph=True)[0]
