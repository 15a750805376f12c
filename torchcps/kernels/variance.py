"""The energy variance, by running the automaton of H in the bra and in the ket together."""

import torch
from torch import Tensor

from torchcps.kernels.automaton import END, START, Automaton, Edge
from torchcps.kernels.canonical import Canonical
from torchcps.kernels.memory import require_bytes
from torchcps.kernels.sweep import StackedKets, sweep_from_left, sweep_from_right
from torchcps.kernels.transfer import act_right, by_row, column_sums, squared_modulus
from torchcps.linalg.buffers import conjugate
from torchcps.linalg.implicit import implicit

STACKED_TOTAL = 2**22  # entries over all edges


def variance_per_stride(automaton: Automaton, form: Canonical) -> Tensor:
    """Σ_x ⟨(h_0 − e)† (h_x − e)⟩, from the pairs of terms whose runs overlap and one solve for all other pairs."""
    correlator, law, levels = form.correlator, form.stationary, automaton.shape.levels
    vectors = 8 * automaton.nodes * len(law) * correlator.element_size()
    require_bytes(vectors, "The variance", law.device, "Switch it off: --no-variance, or --trust-every 0 for a quench.")
    mean = (law * sweep_from_right(automaton, correlator)[START]).sum()
    # With the mean taken out first, no two large numbers cancel at the end.
    shift = Edge(START, END, (), -mean.reshape(1, 1), 0)
    automaton = Automaton(automaton.shape, automaton.nodes, (*automaton.edges, shift), automaton.real)
    left, right = sweep_from_left(automaton, correlator, law), sweep_from_right(automaton, correlator)

    # pairs[n][m] is the left vector with the bra at node n and the ket at node m. A ket may wait at START or at END.
    ket_automaton = Automaton(
        automaton.shape,
        automaton.nodes,
        (*automaton.edges, Edge(START, START, (), 1.0, 0), Edge(END, END, (), 1.0, 0)),
        automaton.real,
    )
    advance = _KetStep(ket_automaton, correlator)
    pairs = {START: torch.stack([left[n] * (n != END) for n in range(automaton.nodes)]).to(correlator.dtype)}
    last_use = {edge.source: edge for edge in automaton.edges}
    for edge in automaton.edges:
        moved = advance(pairs[edge.source], conjugate(edge.apply(correlator, levels)))
        pairs[edge.target] = pairs[edge.target] + moved if edge.target in pairs else moved
        if last_use[edge.source] is edge:
            del pairs[edge.source]

    overlapping = sum((pairs[END][n] * right[n]).sum() for n in range(automaton.nodes) if n != START)
    return (overlapping + 2 * (pairs[END][START] * _sum_to_the_right(form, right[START])).sum()).real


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
            return moved.index_add_(0, self.stack.targets, (self.kets * bra).mul_(incoming).sum(1).flatten(1))
        for edge in self.automaton.edges:
            ket = edge.apply(self.correlator, self.automaton.shape.levels)
            moved[edge.target] += column_sums(ket.mul_(bra).mul_(by_row(vectors[edge.source], bra)))
        return moved
