"""The energy variance, by running the automaton of H in the bra and in the ket together."""

from dataclasses import replace

import torch
from torch import Tensor

from torchcps.kernels.automaton import END, START, Automaton, Edge, build_automaton
from torchcps.kernels.canonical import Canonical
from torchcps.kernels.grouped import Group, split_groups
from torchcps.kernels.memory import require_bytes
from torchcps.kernels.shape import Shape
from torchcps.kernels.sweep import StackedKets, sweep_from_left, sweep_from_right
from torchcps.kernels.transfer import act_right, by_row, column_sums, squared_modulus
from torchcps.linalg.buffers import conjugate
from torchcps.linalg.implicit import implicit
from torchcps.models.flips import Flips

STACKED_TOTAL = 2**22  # entries over all edges
BLOCK_MEMORIES = (
    32  # from this D on, at k = 2, four D×D products beat all pairs of the terms inside a block
)


class Variance:
    """Σ_x ⟨(h_0 − e)† (h_x − e)⟩ per stride, for correlators with the type and device of `like`.

    With B the terms inside a block and O the others, it is Var B + Re Cov(O, O + 2B).
    """

    def __init__(self, flips: Flips, shape: Shape, like: Tensor) -> None:
        split = shape.blocks == 2 and shape.memories >= BLOCK_MEMORIES
        self.groups, others = split_groups(flips, shape, like) if split else ([], flips)
        self.bra = self.ket = build_automaton(others, shape, like.device)
        if self.groups:
            doubled = {
                word: value if word in others else 2 * value for word, value in flips.items()
            }
            self.ket = build_automaton(doubled, shape, like.device)

    def __call__(self, form: Canonical) -> Tensor:
        vectors = 8 * self.ket.nodes * len(form.stationary) * form.correlator.element_size()
        require_bytes(
            vectors,
            "The variance",
            form.stationary.device,
            "Switch it off: --no-variance, or --trust-every 0.",
        )
        total = _covariance(self.bra, self.ket, form).real
        return total + _block_variance(self.groups, form) if self.groups else total


def _centred(automaton: Automaton, form: Canonical) -> tuple[Automaton, dict[int, Tensor]]:
    """The automaton without its mean, so that no large numbers cancel later, and its right vectors."""
    right = sweep_from_right(automaton, form.correlator)
    mean = (form.stationary * right[START]).sum()
    shift = Edge(START, END, (), -mean.reshape(1, 1), 0)
    return replace(automaton, edges=(shift, *automaton.edges)), right | {START: right[START] - mean}


def _covariance(bra: Automaton, ket: Automaton, form: Canonical) -> Tensor:
    """The pairs of terms whose runs overlap, and a solve for those in which one ends before the other begins."""
    correlator, same = form.correlator, bra is ket
    ket, right = _centred(ket, form)
    bra, bra_right = (ket, right) if same else _centred(bra, form)
    left = sweep_from_left(ket, correlator, form.stationary)

    # pairs[n][m] is the left vector with the bra at node n and the ket at node m. A ket may wait at START or at END.
    waiting = (Edge(START, START, (), 1.0, 0), Edge(END, END, (), 1.0, 0))
    advance = _KetStep(replace(ket, edges=(*ket.edges, *waiting)), correlator)
    pairs = {
        START: torch.stack([left[n] * (n != END) for n in range(ket.nodes)]).to(correlator.dtype)
    }
    last_use = {edge.source: edge for edge in bra.edges}
    for edge in bra.edges:
        moved = advance(pairs[edge.source], conjugate(edge.apply(correlator, bra.shape.levels)))
        pairs[edge.target] = pairs[edge.target] + moved if edge.target in pairs else moved
        if last_use[edge.source] is edge:
            del pairs[edge.source]

    future = _sum_to_the_right(form, right[START])
    bra_future = future if same else _sum_to_the_right(form, bra_right[START])
    closing = torch.stack([future if n == START else right[n] for n in range(ket.nodes)])
    return (pairs[END] * closing).sum() + (left[END] * bra_future.conj()).sum()


def _block_variance(groups: list[Group], form: Canonical) -> Tensor:
    """The variance of a sum of one Hermitian matrix B on every block."""
    ket = form.correlator[:, 0]
    left, right = ket.mH @ (form.stationary[:, None] * ket), ket.conj() @ ket.T

    def times_block(matrix: Tensor) -> Tensor:
        total = torch.zeros_like(matrix)
        for group in groups:
            total += (group.matrix @ matrix.view(group.before, len(group.matrix), -1)).view(
                matrix.shape
            )
        return total

    block = times_block(torch.eye(len(ket), dtype=ket.dtype, device=ket.device))
    mean = (left * block * right).sum().real
    block = block - torch.diag(mean.expand(len(ket)))
    same = (left * (times_block(block) - mean * block) * right).sum()
    behind, ahead = (left * block) @ ket, ket @ (right * block).T
    further = (ket.conj() * behind).sum(0) @ _sum_to_the_right(form, (ket.conj() * ahead).sum(1))
    return (same + 2 * ((behind.conj() * ahead).sum() + further)).real


def _sum_to_the_right(form: Canonical, energy: Tensor) -> Tensor:
    """u = Σ_n Pⁿ h for an h of mean zero."""
    with torch.no_grad():
        future = form.chain.solve(energy)
    if not (energy.requires_grad and torch.is_grad_enabled()):
        return future
    return implicit(
        future,
        lambda u, weights, law, h: u - act_right(weights, u) + (law * u).sum() - h,
        lambda b, adjoint: form.chain.solve(b, left=adjoint),
        squared_modulus(form.correlator),
        form.stationary,
        energy,
    )


class _KetStep:
    """Moves the ket along all its edges while the bra takes one."""

    def __init__(self, automaton: Automaton, correlator: Tensor) -> None:
        self.automaton, self.correlator = automaton, correlator
        self.stack = None
        if len(automaton.edges) * correlator.numel() <= STACKED_TOTAL:
            self.stack = StackedKets(automaton, correlator.dtype, correlator.device)
            self.kets = self.stack(correlator)

    def __call__(self, vectors: Tensor, bra: Tensor) -> Tensor:
        moved = torch.zeros_like(vectors)
        if self.stack is not None:
            incoming = vectors.index_select(0, self.stack.sources).view(*self.kets.shape[:3], 1)
            return moved.index_add_(
                0, self.stack.targets, (self.kets * bra).mul_(incoming).sum(1).flatten(1)
            )
        for edge in self.automaton.edges:
            ket = edge.apply(self.correlator, self.automaton.shape.levels)
            moved[edge.target] += column_sums(ket.mul_(bra).mul_(by_row(vectors[edge.source], bra)))
        return moved
