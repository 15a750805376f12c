"""Local operators on a cell, carried from site to site."""

from collections.abc import Callable, Iterable, Mapping, Sequence

import numpy as np
from torch import Tensor

from torchcps.engines.cells.contractions import carry_left, carry_right, rows
from torchcps.engines.environment.cell import CellEnvironment
from torchcps.linalg.arrays import Array, as_tensor, dagger, identity, is_complex, like
from torchcps.models.opsum import OpSum, Word


def _complex(array: Array) -> Array:
    return array if is_complex(array) else array + 0j


def _carried(
    state: CellEnvironment, opsum: OpSum, sites: range, fixed_point: Callable[[int], Array]
) -> Array:
    """The sum of the words, after the last of `sites`. Words that begin alike share their work."""
    carry = carry_left if sites.step > 0 else carry_right
    steps: dict[int, dict[Word, None]] = {site: {} for site in sites}
    values: dict[Word, complex] = {}
    last_use: dict[Word, float] = {}
    begun: dict[Word, Array] = {}
    for word, value in opsum.items():
        word = word[:: sites.step]
        values[word] = value
        for n, (site, _) in enumerate(word):
            steps[site][word[: n + 1]] = None
            last_use[word[:n]] = max(last_use.get(word[:n], -np.inf), site * sites.step)

    total = _complex(fixed_point(sites.start)) * values.get((), 0)
    for site in sites:
        tensor = _complex(state.tensors[site % state.layout.stride])
        begun[()] = _complex(fixed_point(site))
        longer = {
            word: carry(begun[word[:-1]], tensor, like(word[-1][1].matrix(), tensor) @ tensor)
            for word in steps[site]
        }
        total = sum(
            (values[w] * v for w, v in longer.items() if w in values), carry(total, tensor, tensor)
        )
        waiting = (w for w in begun if w and last_use[w] > site * sites.step)
        begun = {word: carry(begun[word], tensor, tensor) for word in waiting}
        begun |= {word: vector for word, vector in longer.items() if word in last_use}
    return total


def _span(opsum: OpSum) -> tuple[int, int]:
    sites = [site for word in opsum for site, _ in word] or [0]
    return min(sites), max(sites) + 1


def _density(state: CellEnvironment) -> Callable[[int], Array]:
    return lambda site: state.densities[site % state.layout.stride]


def total(state: CellEnvironment, opsum: OpSum) -> Tensor:
    """The expectation value of a sum of words."""
    return as_tensor(_carried(state, opsum, range(*_span(opsum)), _density(state)).trace())


def left_vector(state: CellEnvironment, opsum: OpSum, run: range) -> Tensor:
    """What the words leave at the end of a run of cells, with ρ on their left."""
    last = run.stop * state.layout.stride
    sites = range(min(_span(opsum)[0], last - 1), last)
    return as_tensor(_carried(state, opsum, sites, _density(state))).reshape(-1)


def right_vector(state: CellEnvironment, opsum: OpSum, run: range) -> Tensor:
    def unit(site: int) -> Array:
        tensor = state.tensors[site % state.layout.stride]
        return identity(tensor.shape[2], tensor)

    first = run.start * state.layout.stride
    sites = range(max(_span(opsum)[1] - 1, first), first - 1, -1)
    return as_tensor(_carried(state, opsum, sites, unit)).reshape(-1)


def _walk(state: CellEnvironment, sites: Sequence[int]) -> Iterable[tuple[int, Array]]:
    for site in range(min(sites), max(sites) + 1):
        yield site, _complex(state.tensors[site % state.layout.stride])


def product(state: CellEnvironment, matrices: Mapping[int, np.ndarray]) -> Tensor:
    """⟨Π matrices[site]⟩, in the working frame."""
    left = _complex(_density(state)(min(matrices)))
    for site, tensor in _walk(state, list(matrices)):
        ket = like(matrices[site], tensor) @ tensor if site in matrices else tensor
        left = carry_left(left, tensor, ket)
    return as_tensor(left.trace())


def density_matrix(state: CellEnvironment, sites: Sequence[int]) -> Tensor:
    """Of some rising sites, in the working frame."""
    left = _complex(_density(state)(sites[0]))[None, None]  # the ket's levels, and the bra's
    for site, tensor in _walk(state, sites):
        if site not in sites:
            left = carry_left(left, tensor, tensor)
            continue
        size, (_, levels, bond) = len(left), tensor.shape
        if site == sites[-1]:  # the trace comes first, so that no bond is left open
            half = (left @ rows(tensor)).reshape(size, size, -1, levels, bond).swapaxes(2, 3)
            both = half.reshape(size, size, levels, -1) @ dagger(rows(tensor.swapaxes(0, 1)))
            return as_tensor(both.swapaxes(1, 2)).reshape(size * levels, -1)
        both = (dagger(rows(tensor)) @ left @ rows(tensor)).reshape(
            size, size, levels, bond, levels, bond
        )
        order = as_tensor(both).permute(0, 4, 1, 2, 3, 5).reshape(size * levels, -1, bond, bond)
        left = like(order, tensor)
    raise AssertionError("The walk ends on the last site.")
