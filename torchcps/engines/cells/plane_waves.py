"""H on the plane waves Σ_n e^(ipn) Σ_x |… A X[x] B …⟩ of a cell, where n counts the cells.

As for one tensor, the rows of X[x] are orthogonal to those of B[x], so the waves are orthonormal.
"""

import cmath
import itertools
import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchcps.engines.cells import contractions
from torchcps.engines.cells.contractions import carry_left, columns, mirrored, rows
from torchcps.engines.cells.expansion import DISTANT_WEIGHT
from torchcps.engines.cells.halves import CellBackground, LeftCell, with_zero_rows
from torchcps.engines.cells.mixed_gauge import off_the_columns
from torchcps.engines.einsum.plane_waves import GeometricSum, Residual
from torchcps.engines.environment.cell_transfer import CellTransfer, flattened
from torchcps.engines.mpo import MPO
from torchcps.errors import ConvergenceError
from torchcps.linalg import arrays
from torchcps.linalg.arrays import Array, as_tensor, dagger, library, like
from torchcps.linalg.bicgstab import bicgstab
from torchcps.models.layout import Layout
from torchcps.models.opsum import OpSum

MOST_ITERATIONS = 2000


class Behind:
    """All that has the ket's X on one side of a cut, as it is read from that side.

    There the bra has the `bras` and the ground state's `environments`. Past X the ket has `kets`.
    """

    def __init__(
        self,
        layout: Layout,
        mpo: MPO,
        tensors: tuple[list[Array], list[Array]],
        environments: Sequence[Array],
        phase: complex,
        centre: Array | None,
        accuracy: float,
    ) -> None:
        self.mpo, (self.bras, self.kets), self.environments = mpo, tensors, environments
        self.phase, self.accuracy = phase, accuracy
        cells = [
            (layout.with_cuts([len(one) for one in some]), flattened(some)) for some in tensors
        ]
        mode = None if centre is None else as_tensor(centre).reshape(-1)
        fixed_point = None if mode is None else (mode, mode.conj_physical())
        self.sum = GeometricSum(
            CellTransfer(*cells[0], *cells[1]), True, phase, fixed_point, accuracy
        )

    def _across(self, first: Array, own: Sequence[Array] | None) -> tuple[list[Array], list[Array]]:
        """Before each site and after the last, and each site with its bra still missing."""
        found, halves = [first], []
        for site, (bra, ket) in enumerate(zip(self.bras, self.kets, strict=True)):
            half = contractions.half_applied(found[-1], self.mpo.matrix(site), ket)
            halves.append(half if own is None else half + own[site])
            found.append(contractions.closed(halves[-1], bra, ket.shape[2]))
        return found, halves

    def _with_open_terms(self, first: Array, own: Sequence[Array]) -> Array:
        """`first` holds the channel `start` alone."""
        mask = np.ones((first.shape[1], 1))
        mask[[self.mpo.start, self.mpo.end]] = 0
        inner, whole = self.phase * like(mask, first), first
        if self.mpo.reach is not None:
            for _ in range(math.ceil(self.mpo.reach / len(self.kets))):
                whole = first + inner * self._across(whole, own)[0][-1]
            return whole

        def apply(x: Tensor) -> Tensor:
            return x - as_tensor(inner * self._across(like(x, first), None)[0][-1])

        source = as_tensor(inner * self._across(first, own)[0][-1])
        with np.errstate(all="ignore"):
            solution = bicgstab(apply, source, rtol=self.accuracy, max_iterations=MOST_ITERATIONS)
        if not solution.converged:
            raise ConvergenceError("The sum over far couplings diverges at this momentum.")
        self.sum.iterations += solution.iterations * self.mpo.width
        return first + like(solution.x, first)

    def __call__(self, waves: Sequence[Array], is_left: bool) -> tuple[list[Array], list[Array]]:
        """From the left only what has not ended counts. From the right X alone gives nothing."""
        mpo, ket = self.mpo, self.kets[0]
        own = [
            contractions.half_applied(environment, mpo.matrix(site), wave)
            for site, (environment, wave) in enumerate(zip(self.environments, waves, strict=True))
        ]
        first = arrays.zeros((len(self.bras[0]), len(mpo[0]), len(ket)), ket)
        if is_left:
            plain = first[:, 0]
            for bra, later, wave in zip(self.bras, self.kets, waves, strict=True):
                plain = carry_left(plain, bra, later) + dagger(columns(bra)) @ columns(wave)
            first[:, mpo.start] = self._summed(plain)
        first = self._with_open_terms(first, own)
        if not is_left:
            first[:, mpo.end] = self._summed(self._across(first, own)[0][-1][:, mpo.end])
        return self._across(first, own)

    def _summed(self, source: Array) -> Array:
        summed = self.sum(as_tensor(arrays.contiguous(source)).reshape(-1))
        return self.phase * like(summed, source).reshape(source.shape)


class CellWaves:
    """H − E at one momentum, with the interface of `PlaneWaves`."""

    def __init__(
        self,
        before: CellBackground,
        after: CellBackground,
        momentum: float,
        accuracy: float,
        left: LeftCell | None = None,
    ) -> None:
        self.before, self.after, self.momentum, self.accuracy = before, after, momentum, accuracy
        self.left = left = left or before.left
        self.right, self.layout, self.mpo = after, before.layout, before.mpo
        self.like, self.phase = after.state.correlator, cmath.exp(1j * momentum)
        pairs = list(zip(left.tensors, after.tensors, strict=True))
        self.shapes = [(len(a), *b.shape[1:]) for a, b in pairs]
        self.size = sum(map(math.prod, self.shapes))
        self.dimension = self.size - sum(len(a) * len(b) for a, b in pairs)
        self.edges = 2 * self.mpo.width

        centre = left.centres[0] if before is after else None
        tensors = left.tensors, after.tensors
        arguments = 1 / self.phase, centre, accuracy
        self._behind = Behind(self.layout, self.mpo, tensors, left.environments, *arguments)
        tensors = mirrored(after.tensors), mirrored(left.tensors)
        arguments = self.phase, None if centre is None else centre.T, accuracy
        self._ahead = Behind(
            self.layout, self.mpo.mirrored, tensors, after.rights[::-1], *arguments
        )
        self.sums = self._behind.sum, self._ahead.sum

    def with_left(self, left: LeftCell) -> "CellWaves":
        return type(self)(self.before, self.after, self.momentum, self.accuracy, left)

    def by_site(self, vector: Tensor) -> list[Array]:
        ends = itertools.pairwise([0, *itertools.accumulate(map(math.prod, self.shapes))])
        flat = like(vector, self.after.tensors[0])
        return [flat[a:b].reshape(shape) for (a, b), shape in zip(ends, self.shapes, strict=True)]

    def embedded(self, smaller: "CellWaves", vector: Tensor) -> Tensor:
        pairs = zip(smaller.by_site(vector), self.shapes, strict=True)
        return flattened([with_zero_rows(wave, shape[0]) for wave, shape in pairs])

    def _projected(self, parts: Sequence[Array]) -> Tensor:
        pairs = zip(parts, self.after.tensors, self.shapes, strict=True)
        return flattened([contractions.off_the_rows(x.reshape(n[0], -1), b) for x, b, n in pairs])

    def project(self, vector: Tensor) -> Tensor:
        return self._projected(self.by_site(vector))

    @cached_property
    def _opened(self) -> list[Array]:
        """L W A of each site, with the bra still missing."""
        sites = enumerate(zip(self.left.environments, self.left.tensors, strict=True))
        return [contractions.half_applied(left, self.mpo.matrix(x), a) for x, (left, a) in sites]

    def _halves(self, vector: Tensor) -> tuple[list[Array], list[Array], Tensor]:
        """By site: all with X up to it, all with X beyond it, and the image under H − E."""
        waves = self.by_site(vector)
        behind = self._behind(waves, is_left=True)[1]
        ahead = self._ahead(mirrored(waves), is_left=False)[0][-2::-1]
        images = []
        for site, wave in enumerate(waves):
            image = behind[site] @ rows(self.after.rights[site]).T
            image += self._opened[site] @ rows(ahead[site]).T
            offset = (self.before.offsets[site] + self.after.offsets[site]) / 2
            images.append(image - offset * columns(wave))
        return behind, ahead, self._projected(images)

    def __call__(self, vector: Tensor) -> Tensor:
        return self._halves(vector)[2]

    def residual(self, vector: Tensor) -> Residual:
        """Of the wave with this X, as far as it shows on two neighbouring sites."""
        behind, ahead, image = self._halves(vector)
        squares = arrays.norm(image - torch.vdot(vector, image) * vector) ** 2
        waves, wanted = self.by_site(vector), []
        for site, wave in enumerate(waves):
            isometry, layer = self.after.tensors[site], self.mpo[site]
            right, earlier = self.after.rights[site], self.left.tensors[site - 1]
            passed = contractions.half_from_the_right(isometry, layer, right)
            coming = contractions.half_from_the_right(wave, layer, right)
            coming += contractions.half_from_the_right(self.left.tensors[site], layer, ahead[site])
            passed, coming = (
                contractions.off_the_rows(columns(x), isometry) for x in (passed, coming)
            )
            with_wave = off_the_columns(behind[site - 1], earlier) / (1 if site else self.phase)
            both = with_wave @ passed + off_the_columns(self._opened[site - 1], earlier) @ coming
            squares += arrays.norm(both) ** 2
            scale = DISTANT_WEIGHT * max(arrays.norm(both), 1e-6 * arrays.norm(passed))
            unended = with_wave[:, : -len(isometry)]
            wanted.append(library(both).concatenate([both, scale * unended], 1))
        return Residual(squares**0.5, wanted[1:] + wanted[:1])

    def _opening(self, site: int, ket: Array) -> Array:
        """The first site of a word, with whatever string ends there."""
        return ket

    def image_of(self, opsum: OpSum) -> Tensor:
        """The X nearest to Σ_n e^(ipn) O_n |ψ⟩, where O_n is the words moved by n cells."""
        stride, tensors, left = self.layout.stride, self.after.tensors, self.left
        images = [arrays.zeros(shape, tensors[0]) for shape in self.shapes]
        starts = [arrays.zeros((len(b), len(b)), b) for b in tensors]
        for word, value in opsum.items():
            factors = {site: like(factor.matrix(), tensors[0]) for site, factor in word}
            sites = range(word[0][0], word[-1][0] + 1)
            kets = {
                x: factors[x] @ tensors[x % stride] if x in factors else tensors[x % stride]
                for x in sites
            }
            kets[sites.start] = self._opening(sites.start, kets[sites.start])
            rights = {sites.stop: arrays.identity(tensors[sites[-1] % stride].shape[2], tensors[0])}
            for x in reversed(sites):
                rights[x] = contractions.carry_right(rights[x + 1], tensors[x % stride], kets[x])
            starts[sites.start % stride] += (
                value * self.phase ** -(sites.start // stride) * rights[sites.start]
            )
            mixed = left.centres[sites.start % stride]
            for x in sites:
                part = contractions.times_right(
                    contractions.times_left(mixed, kets[x]), rights[x + 1].T
                )
                images[x % stride] += value * self.phase ** -(x // stride) * part
                mixed = carry_left(mixed, left.tensors[x % stride], kets[x])

        # The words that begin to the right of each site.
        def to_the_left(later: Array) -> list[Array]:
            found = [later]
            for tensor, start in zip(reversed(tensors), reversed(starts), strict=True):
                found.append(start + contractions.carry_right(found[-1], tensor, tensor))
            return found[::-1]

        source = to_the_left(0 * starts[0])[0]
        later = like(self._sum_on_the_right(as_tensor(source).reshape(-1)), source)
        beyond = to_the_left(self.phase * later.reshape(source.shape))[1:]
        for site, (tensor, right) in enumerate(zip(tensors, beyond, strict=True)):
            centre = contractions.times_left(left.centres[site], tensor)
            images[site] += contractions.times_right(centre, right.T)
        return self._projected(images)

    @cached_property
    def _sum_on_the_right(self) -> GeometricSum:
        state = self.after.state
        fixed_point = state.identity, state.density
        return GeometricSum(state.transfer, False, self.phase, fixed_point, self.accuracy)
