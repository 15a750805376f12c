"""Bringing the tensors of a cell with sectors back to right isometries."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchcps.engines.ragged import tensors
from torchcps.engines.ragged.tensors import Blocks, SiteTensor, column_space, dual_space, each
from torchcps.engines.ragged.transfer import SectorTransfer
from torchcps.errors import ConvergenceError
from torchcps.linalg import arrays
from torchcps.linalg.arnoldi import leading_eigenpair
from torchcps.linalg.arrays import Array, as_tensor, dagger, library
from torchcps.models.groups import Sector
from torchcps.models.sectors import Space, fusion_of

NO_PERIOD = "The state does not repeat with this cell."
SINGULAR = 1e-10  # the norm of a state whose right part has all been truncated


def _smaller(first: Space, second: dict[Sector, int]) -> Space:
    return Space.of({m: min(dim, second.get(m, 0)) for m, dim in first.as_dict().items()})


def fitted(sites: Sequence[SiteTensor], is_finite: bool) -> list[SiteTensor]:
    """Without the states that no neighbouring cut can feed."""
    count, group = len(sites), sites[0].fusion.group
    spaces = [column_space(one.blocks) for one in sites] + [sites[-1].fusion.bond] * is_finite
    cuts, earlier = len(spaces), list[Space]()
    while spaces != earlier:
        earlier = list(spaces)
        for x in reversed(range(count)):
            reached = fusion_of(group, spaces[(x + 1) % cuts], sites[x].fusion.levels)
            spaces[x] = _smaller(spaces[x], reached.dims)
        for x in range(count):
            fed = fusion_of(group, dual_space(group, spaces[x]), sites[x].fusion.levels).space
            spaces[(x + 1) % cuts] = _smaller(
                spaces[(x + 1) % cuts], dual_space(group, fed).as_dict()
            )
    if not all(space.sectors for space in spaces):
        raise ConvergenceError(NO_PERIOD)
    return [one.cut_to(spaces[(x + 1) % cuts], spaces[x]) for x, one in enumerate(sites)]


def closed_cell(sites: Sequence[SiteTensor], is_finite: bool = False) -> list[SiteTensor]:
    """From tensors that are all but isometries. Gram-Schmidt changes their first states least."""
    return [one.orthonormal()[0] for one in fitted(sites, is_finite)]


def from_the_right(sites: Sequence[SiteTensor], root: Blocks) -> tuple[list[SiteTensor], Blocks]:
    """Right isometries of the same state, with the `root` beyond it, and the factor before them."""
    found = []
    for tensor in reversed(sites):
        isometry, root = tensor.with_bond_times(root).orthonormal()
        found.append(isometry)
    return found[::-1], root


def normalised_chain(sites: Sequence[SiteTensor]) -> tuple[list[SiteTensor], float]:
    """Of a finite system, with the logarithm of the norm that it had."""
    end = tensors.unit_centre(sites[-1].fusion.bond, tensors.any_block(sites[-1].blocks))
    found, norm = from_the_right(sites, end)
    return closed_cell(found, is_finite=True), math.log(tensors.squared_norm(norm)) / 2


def normalised_cell(
    sites: Sequence[SiteTensor], density: Blocks, accuracy: float
) -> tuple[list[SiteTensor], Blocks, float]:
    """Of an infinite one, with its guess at ρ in the new gauge, and the log norm of a cell."""
    sites = fitted(sites, is_finite=False)
    transfer, like = SectorTransfer(sites[::-1]), tensors.any_block(sites[0].blocks)

    def blocks(vector: Tensor) -> Blocks:
        return tensors.views(
            arrays.like(vector if arrays.is_complex(like) else vector.real, like),
            transfer.shapes[0],
        )

    def apply(vector: Tensor) -> Tensor:
        return as_tensor(tensors.flat(transfer.carried(blocks(vector), is_outwards=True)[-1])) + 0j

    def root_of(gram: Array) -> Array:
        return dagger(
            library(gram).linalg.cholesky(
                (gram + dagger(gram)) / 2 + SINGULAR * arrays.identity(len(gram), gram)
            )
        )

    one = as_tensor(tensors.flat(tensors.unit_centre(sites[-1].fusion.bond, like))) + 0j
    value, gram = leading_eigenpair(apply, one, accuracy)
    try:
        root = each(root_of, blocks(gram * torch.vdot(one, one) / torch.vdot(one, gram)))
    except (np.linalg.LinAlgError, torch.linalg.LinAlgError):
        raise ConvergenceError(
            "The state has become a superposition of different phases."
        ) from None
    density = each(
        lambda r, rho: r @ arrays.like(rho[: len(r), : len(r)], r) @ dagger(r), root, density
    )
    return from_the_right(sites, root)[0], density, math.log(abs(value)) / 2
