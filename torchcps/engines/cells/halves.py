"""The two half chains of a cell, between which its excitations live."""

from collections.abc import Sequence
from functools import cached_property

from torchcps.engines.cells import contractions
from torchcps.engines.cells.contractions import columns, rows, times_left
from torchcps.engines.cells.environments import Half, environments, right_environments
from torchcps.engines.cells.mixed_gauge import mixed_gauge
from torchcps.engines.environment.cell import CellEnvironment
from torchcps.engines.environment.solver import ACCURACY
from torchcps.engines.mpo import MPO
from torchcps.linalg import arrays
from torchcps.linalg.arrays import Array, library
from torchcps.models.layout import Layout

WANTED = 0.02  # of the largest direction. What is left out now is not seen again


def with_zero_rows(array: Array, count: int) -> Array:
    padding = arrays.zeros((count - len(array), *array.shape[1:]), array)
    return library(array).concatenate([array, padding])


class LeftCell:
    """The left isometries A[x], each with the environment to its left.

    A cut may have more states than the ground state uses. They describe what an excitation has left
    behind, and lead nowhere. The `centres` have a row of zeros for each.
    """

    def __init__(
        self, layout: Layout, mpo: MPO, tensors: list[Array], centres: list[Array]
    ) -> None:
        self.layout, self.mpo, self.tensors, self.centres = layout, mpo, tensors, centres
        self.states = max(map(len, tensors))

    @cached_property
    def environments(self) -> list[Array]:
        centre = self.centres[0]
        identity, outgoing = arrays.identity(len(centre), centre), centre.conj() @ centre.T
        half = Half(self.tensors, self.mpo, identity, outgoing, ACCURACY)
        return environments(half, self.layout).by_site

    def grown(self, wanted: Sequence[list[Array]], most: int) -> "LeftCell":
        """With up to `most` more states after each site, along the columns that matter."""
        xp = library(self.tensors[0])
        by_site = [xp.concatenate(some, 1) for some in zip(*wanted, strict=True)]
        found = [xp.linalg.svd(one, full_matrices=False)[:2] for one in by_site]
        least = WANTED * max(float(sizes[0]) for _, sizes in found)
        return self._with([u[:, : min(most, int((sizes > least).sum()))] for u, sizes in found])

    def completed(self) -> "LeftCell":
        """With every state that one more site can give."""
        qr = library(self.tensors[0]).linalg.qr
        return self._with(
            [qr(columns(a), mode="complete")[0][:, a.shape[2] :] for a in self.tensors]
        )

    def _with(self, new: list[Array]) -> "LeftCell":
        wider = []
        for tensor, more in zip(self.tensors, new, strict=True):
            together = library(tensor).concatenate([columns(tensor), more], 1)
            isometry = arrays.positive_qr(together[:, : len(together)])[0]
            wider.append(isometry.reshape(*tensor.shape[:2], -1))
        cuts = [wider[site - 1].shape[2] for site in range(len(wider))]
        tensors, centres = (list(map(with_zero_rows, some, cuts)) for some in (wider, self.centres))
        return LeftCell(self.layout, self.mpo, tensors, centres)


class CellBackground:
    """A state as its two halves. `offsets` are the energies that they give its own centres."""

    def __init__(self, state: CellEnvironment, mpo: MPO) -> None:
        self.state = state = state.diagonalised()[0]
        self.layout, self.tensors = state.layout, state.tensors
        self.mpo, self.states = mpo.like(state.tensors[0]), state.layout.bond
        gauge = mixed_gauge(state, refined=True)
        self.left = LeftCell(state.layout, self.mpo, gauge.lefts, gauge.centres)
        self.rights = right_environments(state, self.mpo).by_site
        self.offsets, squares = [], 0.0
        for site, tensor in enumerate(self.tensors):
            centre, left = times_left(gauge.centres[site], tensor), self.left.environments[site]
            image = contractions.applied(left, self.mpo.matrix(site), self.rights[site], centre)
            self.offsets.append(float(arrays.inner(centre, image).real))
            squares += arrays.norm(contractions.off_the_rows(rows(image), tensor)) ** 2
        self.gradient_norm = (squares / len(self.tensors)) ** 0.5
