"""Two fermion operators at a distance, with the parity of each site between them."""

from collections.abc import Sequence
from functools import cached_property, reduce

import numpy as np
import torch
from torch import Tensor

from torchcps.engines.cells.contractions import carry_left, carry_right, rows
from torchcps.engines.environment.cell import CellEnvironment
from torchcps.engines.environment.cell_transfer import CellTransfer, flattened, site_tensors
from torchcps.errors import InputError
from torchcps.linalg.arrays import Array, as_tensor, identity, library, like
from torchcps.models import terms as algebra
from torchcps.models.fermions import has_odd_terms
from torchcps.models.frame import Frame
from torchcps.models.layout import Layout
from torchcps.models.letters import PARITY, letter_matrix
from torchcps.models.opsum import OpSum, expand_matrix, expand_product, merge, place
from torchcps.models.terms import Terms


def _parity(frame: Frame, site: int) -> np.ndarray:
    return frame.working(letter_matrix(frame.system.levels, PARITY), site)


def parity_transfer(layout: Layout, correlator: Tensor) -> CellTransfer:
    tensors = enumerate(site_tensors(layout, correlator))
    ket = flattened([like(_parity(layout.frame, x), one) @ one for x, one in tensors])
    return CellTransfer(layout, correlator, layout, ket)


def _matrix(terms: Terms, frame: Frame, site: int) -> np.ndarray:
    levels = frame.system.levels
    matrix = np.zeros((levels, levels), dtype=complex)
    for (couplings, string), pattern in terms.items():
        if couplings or algebra.graded_count(string) != 1 or [x for x, _ in string] != [0]:
            raise InputError(
                "A two-point function or a spectrum of fermions takes odd operators on one site, "
                "with plain numbers as coefficients. For any other, give the product to expect."
            )
        matrix += pattern[site % len(pattern)] * letter_matrix(levels, string[0][1])
    return frame.working(matrix, site)


def without_string(terms: Terms, frame: Frame, site: int) -> OpSum:
    """An operator at a site. If it is odd, the parities of all sites before it are left out."""
    if not has_odd_terms(terms):
        return place(terms, frame, [site])
    return merge(expand_product([site], [expand_matrix(_matrix(terms, frame, site), frame, site)]))


def odd_amplitudes(bra: CellEnvironment, terms: Terms, ket: CellEnvironment) -> np.ndarray:
    """⟨bra|A_x|ket⟩ for each place of a finite system."""
    frame, pairs = (
        ket.layout.frame,
        [(a + 0j, b + 0j) for a, b in zip(bra.tensors, ket.tensors, strict=True)],
    )
    rights = [identity(1, pairs[0][0])]
    for own, other in reversed(pairs[1:]):
        rights.append(carry_right(rights[-1], own, other))
    left, found = identity(1, pairs[0][0]), []
    for x, (own, other) in enumerate(pairs):
        found.append(
            complex(
                (
                    carry_left(left, own, like(_matrix(terms, frame, x), other) @ other)
                    * rights.pop()
                ).sum()
            )
        )
        left = carry_left(left, own, like(_parity(frame, x), other) @ other)
    return np.array(found)


class FermionString:
    """⟨A_x B_y⟩ = ⟨(aP)_x P … P b_y⟩ for x < y, in a cell. Both repeat after `period` sites."""

    def __init__(self, state: CellEnvironment, first: Terms, second: Terms, period: int) -> None:
        self.state, self.period, frame = state, period, state.layout.frame
        self.firsts = [_matrix(first, frame, x) for x in range(period)]
        self.seconds = [_matrix(second, frame, x) for x in range(period)]
        self.parities = [_parity(frame, x) for x in range(period)]

    def _site(self, x: int, matrix: np.ndarray) -> tuple[Array, Array]:
        """The bra and the ket."""
        tensor = self.state.tensors[x % self.state.layout.stride] + 0j
        return tensor, like(matrix, tensor) @ tensor

    def _opened(self, x: int, matrix: np.ndarray) -> Array:
        return carry_left(
            self.state.densities[x % self.state.layout.stride] + 0j, *self._site(x, matrix)
        )

    def _walk(self, opening: list[np.ndarray], closing: list[np.ndarray]) -> tuple[Tensor, Tensor]:
        """The values [x, y] for x < y in one period, and what each x leaves at its end."""
        lefts, columns = self._opened(0, opening[0] @ self.parities[0])[None], []
        for y in range(1, self.period):
            bra, ket = self._site(y, closing[y])
            columns.append(as_tensor(rows(lefts) @ (rows(bra).conj() @ rows(ket).T).reshape(-1)))
            passed = carry_left(lefts, *self._site(y, self.parities[y]))
            opened = self._opened(y, opening[y] @ self.parities[y])
            lefts = library(lefts).concatenate([passed, opened[None]])
        columns.insert(0, as_tensor(lefts).new_zeros(0))
        padded = [torch.nn.functional.pad(one, (0, self.period - len(one))) for one in columns]
        return torch.stack(padded, 1), as_tensor(rows(lefts))

    @cached_property
    def _forwards(self) -> tuple[Tensor, Tensor]:
        return self._walk(self.firsts, self.seconds)

    @cached_property
    def table(self) -> Tensor:
        """For all x and y in one period."""
        products = (self.firsts[x] @ self.seconds[x] for x in range(self.period))
        on_site = [as_tensor(self._opened(x, one).trace()) for x, one in enumerate(products)]
        backwards = self._walk(self.seconds, self.firsts)[0]
        return self._forwards[0] - backwards.T + torch.stack(on_site).diag()

    def ends(self) -> tuple[Tensor, Tensor]:
        """The vectors that each A leaves at the end of its period, and each B at the start."""
        rights: list[Array] = []
        for y in reversed(range(self.period)):
            bra, ket = self._site(y, self.seconds[y])
            passed = [carry_right(one, *self._site(y, self.parities[y])) for one in rights]
            rights = [carry_right(identity(bra.shape[2], bra), bra, ket), *passed]
        return self._forwards[1], torch.stack([as_tensor(one).reshape(-1) for one in rights])

    def value(self, x: int, y: int) -> Tensor:
        """For x in the first period, and y in it or before it."""
        if y >= 0:
            return self.table[x, y]
        left = self._opened(y, self.seconds[y % self.period] @ self.parities[y % self.period])
        for site in range(y + 1, x):
            left = carry_left(left, *self._site(site, self.parities[site % self.period]))
        return -as_tensor(carry_left(left, *self._site(x, self.firsts[x])).trace())


def exchange_signs(frame: Frame, order: Sequence[int]) -> np.ndarray:
    """For each amplitude, from fermions that were made in this order to rising ones."""
    sites, is_odd = len(order), _parity(frame, 0).diagonal().real < 0
    odd = [is_odd.reshape(-1, *[1] * (sites - 1 - place)) for place in range(sites)]
    exchanged = (odd[a] & odd[b] for b in range(sites) for a in range(b) if order[a] > order[b])
    flips = reduce(np.logical_xor, exchanged, np.zeros((frame.levels,) * sites, dtype=bool))
    return (1.0 - 2 * flips).reshape(-1)
