"""Between a state with one tensor and a cell with a tensor for each site. All is differentiable."""

from dataclasses import replace
from functools import reduce

import numpy as np
import torch
from torch import Tensor

from torchcps.engines.cells.contractions import columns, right_orthonormal, rows
from torchcps.engines.cells.expansion import with_zero_columns
from torchcps.engines.environment.cell_transfer import flattened, site_tensors
from torchcps.formats.state import StateRecord
from torchcps.linalg import arrays
from torchcps.linalg.arnoldi import generic_vector
from torchcps.linalg.arrays import Array
from torchcps.models.frame import Frame
from torchcps.models.layout import Layout


def fused(correlator: Tensor, layout: Layout) -> Tensor:
    """The product of a cell's tensors, in `layout.fused()`."""

    def joined(first: Tensor, second: Tensor) -> Tensor:
        return (columns(first) @ rows(second)).reshape(len(first), -1, second.shape[2])

    return reduce(joined, site_tensors(layout, correlator)).transpose(0, 1).contiguous()[None]


def block_tensor(correlator: Tensor, layout: Layout) -> Tensor:
    """The MPS tensor of one stride, whose bond holds the shared sites and the hidden bond."""
    nodes, d, bond, _ = layout.matrix_dimensions
    entries = correlator.reshape(-1, bond, bond)
    # A^i[a, b] = C[a→b], where i is the block that leaves.
    index = torch.arange(layout.entries, device=correlator.device)
    tensor = entries.new_zeros(nodes, d, nodes, bond, bond)
    tensor[index // d, index // nodes, index % nodes] = entries
    return tensor.permute(0, 3, 1, 2, 4).reshape(nodes * bond, d, -1)


def as_a_cell(layout: Layout, stride: int) -> Layout:
    """The cell of this length that holds every state of the layout."""
    own, bond = layout.stride, layout.nodes * layout.bond
    cuts = layout.cuts or [bond * layout.levels ** min(x, own - x) for x in range(own)]
    return layout.with_cuts(list(cuts) * (stride // own))


def split(correlator: Tensor, layout: Layout) -> list[Tensor]:
    """The right isometries of one stride, from a canonical correlator of any kind."""
    if layout.is_cell:
        return site_tensors(layout, correlator)
    rest, tensors = block_tensor(correlator, layout), []
    for _ in range(layout.stride - 1):
        bond = rest.shape[2]
        last = rest.reshape(-1, layout.levels, bond)
        if len(last) < layout.levels * bond:
            factor, isometry = right_orthonormal(last)
        else:
            unit = torch.eye(layout.levels * bond, dtype=rest.dtype, device=rest.device)
            factor, isometry = rows(last), unit.view(-1, layout.levels, bond)
        tensors.append(isometry)
        rest = factor.reshape(len(rest), -1, len(isometry))
    return [rest, *reversed(tensors)]


def padded(tensors: list[Tensor], layout: Layout) -> Tensor:
    """With arbitrary new states, which nothing leads into, up to the cuts of the layout."""
    tensors = list(tensors)
    while any(len(tensor) < cut for tensor, cut in zip(tensors, layout.cuts, strict=True)):
        for site in reversed(range(len(tensors))):
            old = rows(tensors[site])
            count = min(layout.cuts[site], old.shape[1]) - len(old)
            arbitrary = generic_vector(count * old.shape[1], old.device).imag.to(old.dtype)
            together = torch.cat([old.detach(), arbitrary.view(count, old.shape[1])])
            new = right_orthonormal(together)[1][len(old) :]
            tensors[site] = torch.cat([old, new]).view(len(together), layout.levels, -1)
            tensors[site - 1] = with_zero_columns(tensors[site - 1], len(together))
    return flattened(tensors)


def cut_down(tensors: list[Array], cuts: list[int]) -> list[Array]:
    """The first states of each cut. It keeps fewer if the next one cannot tell them apart."""
    cuts, count = list(cuts), len(cuts)
    for site in reversed(range(2 * count)):
        following = tensors[0].shape[1] * cuts[(site + 1) % count]
        cuts[site % count] = min(cuts[site % count], following)
    pairs = zip(tensors, cuts, cuts[1:] + cuts[:1], strict=True)
    return [right_orthonormal(tensor[:left, :, :right])[1] for tensor, left, right in pairs]


def in_frame(state: StateRecord, frame: Frame) -> StateRecord:
    """The same dense cell with other working levels. It holds whole periods of both frames."""
    own, tensors = state.layout.frame, site_tensors(state.layout, state.correlator)
    turns = [frame.unitary(x).conj().T @ own.unitary(x) for x in range(len(tensors))]
    if frame.is_purified:  # the idle copy turns the opposite way, which changes no value
        levels = frame.system.levels
        turns = [
            np.kron(turn[::levels, ::levels], turn[::levels, ::levels].conj()) for turn in turns
        ]
    if not all(np.array_equal(turn, np.eye(len(turn))) for turn in turns):
        tensors = [
            arrays.like(turn, one + 0j) @ (one + 0j)
            for turn, one in zip(turns, tensors, strict=True)
        ]
    return replace(state, layout=replace(state.layout, frame=frame), correlator=flattened(tensors))
