"""The states that the symmetries of H make of one that breaks them."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchcps.engines.cells.contractions import rows, times_left
from torchcps.engines.environment import Environment
from torchcps.engines.environment.cell_transfer import flattened, site_tensors
from torchcps.engines.ragged.state import SectorEnvironment
from torchcps.formats.state import StateRecord
from torchcps.linalg.arrays import as_tensor, dagger
from torchcps.models.frame import Frame
from torchcps.models.operator import Hamiltonian
from torchcps.models.opsum import expand_matrix, expand_product, merge
from torchcps.models.symmetries import Symmetry, rotations_of, symmetries_of, translations
from torchcps.states.enlarge import cell_environment, enlarge
from torchcps.states.measure.finite import Sums
from torchcps.states.measure.strings import density_matrix

ORDER = 0.05  # a stride or a finite bond marks a symmetric phase by less than this
PAIRS_UP_TO = 4  # levels
MOST_BLOCK = 256  # configurations of a stride that is lengthened for a turn of some sites only


@torch.no_grad()
def local_states(state: Environment, pairs: bool = True) -> np.ndarray:
    """The density matrix of each site of a period, with the next site if that is cheap."""
    layout = state.layout
    if isinstance(state, SectorEnvironment):
        return _with_sectors(state, pairs and not layout.is_finite)
    kind = torch.float64 if layout.is_plain else torch.complex128
    whole = replace(
        state, correlator=state.correlator.to(torch.complex128), density=state.density.to(kind)
    )
    if layout.is_finite:
        return _one_site_states(whole)
    length = 2 if pairs and layout.system.levels <= PAIRS_UP_TO else 1
    matrices = [density_matrix(whole, range(x, x + length)) for x in range(layout.period)]
    return torch.stack(matrices).cpu().numpy()


def working_probabilities(state: Environment, frame: Frame) -> np.ndarray:
    """Of the levels of this frame, on each site."""
    unitary = frame.unitary(0)
    local = unitary.conj().T @ local_states(state, pairs=False) @ unitary
    return local.diagonal(0, 1, 2).real.clip(0)


def _with_sectors(state: SectorEnvironment, pairs: bool) -> np.ndarray:
    if state.sectors.total_spin:
        return local_states(state.dense)
    frame, levels = state.layout.frame, state.layout.system.levels
    length = 2 if pairs and levels <= PAIRS_UP_TO else 1
    if length == 1 and len(state.sectors.conserved.site.sectors) == 1:
        # A singlet shows all members of a site's only multiplet equally often.
        return np.tile(np.eye(levels, dtype=complex) / levels, (state.layout.period, 1, 1))
    units = [
        expand_matrix(unit, frame, 0) for unit in np.eye(levels**2).reshape(-1, levels, levels)
    ]
    places = itertools.product(range(state.layout.period), itertools.product(units, repeat=length))
    values = Sums([merge(expand_product(range(x, x + length), one)) for x, one in places])(state)
    by_site = values.cpu().numpy().reshape(-1, *(levels,) * (2 * length))  # ⟨|i⟩⟨j|⟩ is ρ[j, i]
    order = [0, *range(2, 2 * length + 1, 2), *range(1, 2 * length, 2)]
    return by_site.transpose(order).reshape(-1, levels**length, levels**length)


def _one_site_states(state: Environment) -> np.ndarray:
    """Of a finite system, by place on the chain."""
    own, levels = cell_environment(state), state.layout.system.levels
    matrices = []
    for density, tensor in zip(own.densities, own.tensors, strict=True):
        ket, bra = (rows(one.swapaxes(0, 1)) for one in (times_left(density, tensor), tensor))
        matrices.append(as_tensor(ket @ dagger(bra)).cpu().resolve_conj().numpy())
    unitary = state.layout.frame.unitary(0)
    local = unitary @ np.array(matrices) @ unitary.conj().T
    return one_site(local, levels)


def one_site(local: np.ndarray, levels: int) -> np.ndarray:
    """`local_states` without the next site."""
    return np.einsum(
        "xikjk->xij", local.reshape(len(local), *(levels, local.shape[1] // levels) * 2)
    )


def true_period(local: np.ndarray, cell: int) -> int:
    """The fewest sites, a multiple of H's `cell`, after which the state looks the same."""
    periods = (period for period in range(cell, len(local), cell) if len(local) % period == 0)
    repeats = (n for n in periods if np.abs(local - np.roll(local, n, 0)).max() < ORDER)
    return next(repeats, len(local))


def broken_symmetries(
    local: np.ndarray, hamiltonian: Hamiltonian, order: float = ORDER
) -> list[Symmetry]:
    """Those that change the state's `local_states` by more than this `order`."""
    system = hamiltonian.system
    symmetries = symmetries_of(hamiltonian.terms_at(), system, on_sublattices=True)
    symmetries += translations(system.levels, hamiltonian.cell, len(local))
    return [one for one in symmetries if order_parameter(local, one) > order]


def breaks_a_continuous_symmetry(local: np.ndarray, hamiltonian: Hamiltonian) -> bool:
    rotations = rotations_of(hamiltonian.terms_at(), hamiltonian.system)
    return any(order_parameter(local, one) > ORDER for one in rotations)


def order_parameter(local: np.ndarray, symmetry: Symmetry) -> float:
    """The most that a symmetry changes an entry of `local_states`."""
    levels, period = len(symmetry.turn(0)), math.lcm(len(local), len(symmetry.turns))
    local = np.resize(local, (period, *local.shape[1:]))
    if local.shape[1] > levels and symmetry.legs > 1:  # a mirror parts neighbours on the chain
        local = one_site(local, levels)
    elif local.shape[1] > levels:
        turns = (np.kron(symmetry.turn(x), symmetry.turn(x + 1)) for x in range(period))
        symmetry = replace(symmetry, turns=tuple(turns))
    return float(np.abs(symmetry.on_sites(local) - local).max())


def in_stride_for(state: StateRecord, symmetries: Sequence[Symmetry]) -> StateRecord:
    """With a stride that the turns of each of them fit, as far as that is cheap."""
    layout, stride = state.layout, state.layout.stride
    for symmetry in symmetries:
        longer = math.lcm(stride, len(symmetry.turns))
        if layout.is_cell or layout.levels**longer <= MOST_BLOCK:
            stride = longer
    blocks = 1 + math.ceil((layout.width - layout.stride) / stride)
    larger = replace(layout, width=blocks * stride, stride=stride)
    return StateRecord(larger, enlarge(state.correlator, layout, larger))


def image(state: StateRecord, symmetry: Symmetry) -> StateRecord | None:
    """Of a canonical state, in its frame and plaquette. None if those cannot hold it."""
    layout, tensor = state.layout, state.correlator.to(torch.complex128)
    stride, period = layout.stride, math.lcm(layout.period, len(symmetry.turns))
    turns = [_in_frame(symmetry, layout.frame, site) for site in range(period)]
    repeats = all(_are_alike(turn, turns[x % stride]) for x, turn in enumerate(turns))
    # Plaquettes that share a site must agree on its level, which a permutation alone keeps.
    permutes = all(np.abs(np.abs(turn).max(0) - 1).max() < 1e-12 for turn in turns)
    if not repeats or (layout.blocks > 1 and (symmetry.shift % stride or not permutes)):
        return None

    if layout.is_cell:
        return _image_of_a_cell(StateRecord(layout, tensor), symmetry, turns)
    if symmetry.shift % stride:
        tensor = _rolled(tensor[0], layout.levels ** (symmetry.shift % stride))[None]
        layout = replace(layout, bond=tensor.shape[-1])
    tensor = tensor.reshape(*[layout.levels] * layout.width, -1)
    sources = [symmetry.source(x) - symmetry.shift for x in range(layout.width)]
    tensor = (tensor.conj() if symmetry.conjugates else tensor).permute(*sources, -1)
    for site in range(layout.width):
        turn = turns[site % stride]
        matrix = turn if site >= layout.width - stride else np.abs(turn).round() + 0j
        by_level = tensor.reshape(layout.levels**site, layout.levels, -1)
        tensor = torch.as_tensor(matrix, device=tensor.device) @ by_level
    # A phase would shift the momenta of domain walls. This one keeps a real state real.
    tensor = tensor / tensor.flatten()[tensor.abs().argmax()].sgn()
    return StateRecord(layout, tensor.reshape(layout.dimensions))


def _image_of_a_cell(
    state: StateRecord, symmetry: Symmetry, turns: list[np.ndarray]
) -> StateRecord | None:
    """A mirror would take the sites out of their order."""
    if symmetry.legs > 1:
        return None
    old, stride = site_tensors(state.layout, state.correlator), state.layout.stride
    moved = [old[symmetry.source(x) % stride] for x in range(stride)]
    tensors = [
        torch.as_tensor(turn, device=one.device) @ (one.conj() if symmetry.conjugates else one)
        for turn, one in zip(turns, moved, strict=False)
    ]
    return StateRecord(state.layout.with_cuts([len(one) for one in tensors]), flattened(tensors))


def _in_frame(symmetry: Symmetry, frame: Frame, site: int) -> np.ndarray:
    """The turn between working levels. A purified site's copy turns the opposite way."""
    own = Frame.of(frame.system, frame.basis) if frame.is_purified else frame
    before = own.unitary(symmetry.source(site))
    before = before.conj() if symmetry.conjugates else before
    turn = own.unitary(site).conj().T @ symmetry.turn(site) @ before
    return np.kron(turn, turn.conj()) if frame.is_purified else turn


def _are_alike(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether two unitaries differ by a phase only."""
    return bool(abs(np.vdot(first, second)) > len(first) * (1 - 1e-12))


def _rolled(tensor: Tensor, leaving: int) -> Tensor:
    """The MPS P Q P Q … as Q P Q P …, where P holds the first `leaving` configurations."""
    block, bond, _ = tensor.shape
    matrix = tensor.view(leaving, -1, bond, bond).permute(2, 0, 1, 3).reshape(bond * leaving, -1)
    left, values, right = torch.linalg.svd(matrix, full_matrices=False)
    rank = int((values > 1e-12 * values[0]).sum())
    first = (left * values)[:, :rank].reshape(bond, leaving, rank)
    second = right[:rank].reshape(rank, -1, bond)
    return torch.einsum("pjq,qir->jipr", second, first).reshape(block, rank, rank)
