"""Between tensors with sectors and dense ones, whose states run by sector, multiplet and member."""

import itertools
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from torchcps.engines.ragged.tensors import SiteTensor
from torchcps.linalg import arrays
from torchcps.models.groups import Sector, clebsch_gordan, multiplet
from torchcps.models.multiplets import Multiplets
from torchcps.models.sectors import Fusion, Space


def _state_slices(space: Space) -> dict[Sector, slice]:
    ends = [0, *itertools.accumulate(dim * multiplet(m) for m, dim in space.as_dict().items())]
    return dict(zip(space.sectors, map(slice, ends[:-1], ends[1:]), strict=True))


def _edges(
    site: Multiplets, fusion: Fusion, space: Space, like: Tensor
) -> Iterator[tuple[Sector, slice, tuple[slice, slice, slice], Tensor]]:
    """Each with its sector, its rows there, its place in a dense tensor, and its coupled states."""
    lefts, rights = _state_slices(space), _state_slices(fusion.bond)
    for m in space.sectors:
        for (b, level), rows in fusion.rows.get(m, {}).items():
            coupling = clebsch_gordan(b[-1], fusion.levels[level][-1], m[-1])
            states = np.einsum("si,bim->msb", site.basis[:, site.slices[level]], coupling)
            yield m, rows, (lefts[m], slice(None), rights[b]), arrays.like(states, like)


def dense_tensor(site: Multiplets, tensor: SiteTensor, space: Space, like: Tensor) -> Tensor:
    """`space` is the bond before it. It is differentiable."""
    found = like.new_zeros(space.states, len(site.basis), tensor.fusion.bond.states)
    for m, rows, place, states in _edges(site, tensor.fusion, space, like):
        whole = torch.einsum("ji,msb->imsjb", tensor.blocks[m][rows], states)
        found[place] += whole.flatten(3).flatten(0, 1)
    return found


def invariant_part(site: Multiplets, tensor: Tensor, fusion: Fusion, space: Space) -> SiteTensor:
    """Of a dense tensor, by the theorem of Wigner and Eckart."""
    blocks = {
        m: tensor.new_zeros(fusion.dims[m], dim)
        for m, dim in space.as_dict().items()
        if m in fusion.dims
    }
    for m, rows, place, states in _edges(site, fusion, space, tensor):
        whole = tensor[place].unflatten(2, (-1, states.shape[2])).unflatten(0, (-1, len(states)))
        blocks[m][rows] = torch.einsum("imsjb,msb->ji", whole, states.conj()) / len(states)
    return SiteTensor(fusion, blocks)
