"""TEBD for couplings between neighbours, with all gates of a layer in one batch.

The tensors stay right isometries, with a centre C on each cut (Hastings, arXiv:0903.3253). Two QR
decompositions take the place of the SVD (Unfried et al., arXiv:2212.09782).
"""

import math
from collections.abc import Iterable, Sequence

import numpy as np
import torch
from torch import Tensor

from torchcps.engines.cells import contractions
from torchcps.engines.cells.finite import left_form
from torchcps.engines.mpo import MPO
from torchcps.linalg import arrays
from torchcps.linalg.arrays import Array, as_tensor, dagger, fastest, like
from torchcps.models.layout import Layout

# The shares of a step for the even and the odd bonds in turn, of fourth order (Omelyan et al.,
# arXiv:cond-mat/0110585).
_A, _B, _C = 0.1786178958448091, -0.2123418310626054, -0.06626458266981849
LAYERS = (_A, 0.5 - _B, _C, _B, 1 - 2 * (_A + _C), _B, _C, 0.5 - _B, _A)
STRETCH_AMPLITUDES = 2**10


def bond_hamiltonians(mpo: MPO, sites: int, is_finite: bool = True) -> np.ndarray:
    """A matrix for each bond, with half of the fields on its sites, or all at an end."""
    identity, bonds = np.eye(mpo[0].shape[1]), []
    for x in range(sites - is_finite):
        first, second = mpo[x][mpo.start], mpo[x + 1][..., mpo.end]
        left = first[..., -1] * (1 if is_finite and x == 0 else 0.5)
        right = second[0] * (1 if is_finite and x == sites - 2 else 0.5)
        lefts, rights = (
            np.dstack([identity, first[..., 1:-1], left]),
            [right, *second[1:-1], identity],
        )
        bonds.append(np.einsum("abw,wcd->acbd", lefts, rights).reshape(identity.size, -1))
    return np.array(bonds)


def exponentials(hamiltonians: np.ndarray, exponent: complex) -> np.ndarray:
    values, vectors = np.linalg.eigh(hamiltonians)
    return (vectors * np.exp(exponent * values)[:, None]) @ dagger(vectors)


def splitting_error(
    whole: Sequence[np.ndarray], halves: Iterable[Sequence[np.ndarray]], layout: Layout
) -> float:
    """Between one step and two halves, per √bond, for a random state on short stretches."""
    levels, sites = layout.levels, layout.stride
    length = max(4, int(math.log(STRETCH_AMPLITUDES + 0.5, levels)))
    length = min(length, sites) if layout.is_finite else length
    start = np.random.default_rng(0).normal(size=levels**length)

    def stepped(vector: np.ndarray, layers: Sequence[np.ndarray], first: int) -> np.ndarray:
        for n, gates in enumerate(layers):
            for x in range(first + (first + n) % 2, first + length - 1, 2):
                vector = gates[x % sites // 2] @ vector.reshape(
                    levels ** (x - first), levels**2, -1
                )
        return vector.reshape(-1) / np.linalg.norm(vector)

    steps, last = list(halves), sites - length if layout.is_finite else max(sites - 2, 0)
    errors = [
        np.linalg.norm(
            stepped(start, whole, first) - stepped(stepped(start, steps[0], first), steps[1], first)
        )
        for first in {*range(0, last, max(length - 3, 1)), last}
    ]
    return float(max(errors)) / math.sqrt(max(length - 3, 1))


def _stacked(parts: Sequence[Array], shape: tuple[int, ...]) -> Tensor:
    """With zeros where a cut is smaller. Torch takes batches twice as fast as NumPy."""
    stack = arrays.zeros((len(parts), *shape), parts[0])
    for whole, part in zip(stack, parts, strict=True):
        whole[tuple(map(slice, part.shape))] = part
    return as_tensor(stack)


def _layer(tensors: Tensor, centres: Tensor, first: int, gates: Tensor) -> None:
    """On every other bond from this one on, in place."""
    count, (_, bond, levels, _), qr = len(gates), tensors.shape, torch.linalg.qr
    lefts, rights = slice(first, first + 2 * count, 2), slice(first + 1, None, 2)
    old = tensors[rights][:count].reshape(count, bond, -1)
    pair = (tensors[lefts].reshape(count, -1, bond) @ old).reshape(count, bond, -1, bond)
    pair = (gates[:, None] @ pair).reshape(count, bond, -1)
    weighted = (centres[lefts] @ pair).reshape(count, bond * levels, -1)
    # One step of a subspace iteration finds the leading states, since the old ones are close.
    isometry, triangle = qr(dagger(weighted) @ qr(weighted @ dagger(old))[0])
    tensors[lefts] = (pair.reshape(weighted.shape) @ isometry).reshape(count, bond, levels, bond)
    tensors[rights][:count] = dagger(isometry).reshape(count, bond, levels, bond)
    centres[rights][:count] = dagger(triangle)


def with_gates(tensors: Sequence[Array], layers: Iterable[np.ndarray]) -> list[Array]:
    """Right isometries after layers on the even and the odd bonds in turn, at the largest bond."""
    bond, levels = max(map(len, tensors)), tensors[0].shape[1]
    stack = _stacked(tensors, (bond, levels, bond))
    centres = _stacked(left_form(tensors)[1], (bond, bond))
    for n, gates in enumerate(layers):
        _layer(stack, centres, n % 2, like(gates, stack))

    # The truncations have left the rows not quite orthonormal, and the ends with too many.
    stack = fastest(stack)
    found, site = [stack[0, :1], *stack[1:-1], stack[-1, ..., :1]], 0
    while len(found[site]) * levels < bond and site + 1 < len(found):
        found[site], rest = contractions.left_orthonormal(found[site])
        site += 1
        found[site] = contractions.times_left(rest, found[site])
    rest = arrays.identity(1, stack)
    for site in reversed(range(len(found))):
        rest, found[site] = contractions.right_orthonormal(
            contractions.times_right(found[site], rest)
        )
    return found


def energy_and_missed(tensors: Sequence[Array], bonds: np.ndarray) -> tuple[float, float]:
    """⟨H⟩, and the largest squared norm that a bond leads out of the tangent space."""
    bond, levels, count = max(map(len, tensors)), tensors[0].shape[1], len(bonds)
    lefts, centres = left_form(tensors)
    stack = _stacked(tensors, (bond, levels, bond))
    columns = _stacked(lefts[:-1], (bond, levels, bond)).view(count, -1, bond)
    rows = stack[1:].view(count, bond, -1)
    weighted = _stacked(centres[:-1], (bond, bond)) @ stack[:-1].view(count, bond, -1)
    pair = (weighted.view(count, -1, bond) @ rows).view(count, bond, -1, bond)
    image = like(bonds, stack)[:, None] @ pair
    energy = float(arrays.inner(pair, image).real)
    image = image.view(count, bond * levels, -1)
    image = image - (image @ rows.mH) @ rows
    image = image - columns @ (columns.mH @ image)
    return energy, float(torch.view_as_real(image).square().sum((1, 2, 3)).max())
