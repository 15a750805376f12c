"""Which symmetries of H a state keeps: its true period, and whether it has a twin."""

import itertools
import math

import numpy as np
import scipy.linalg
import torch

from torchcps.models import terms as algebra
from torchcps.models.operator import Hamiltonian, size
from torchcps.models.spins import site_basis, spin_matrices
from torchcps.models.system import System
from torchcps.models.terms import Terms
from torchcps.states.cps import CPS

ORDER = 0.05  # a stride or a finite bond marks a symmetric phase by less than this
PAIRS_UP_TO = 4  # levels
SUBLATTICES = [
    mask for n in (2, 3, 4) for mask in itertools.product((0, 1), repeat=n) if 0 < sum(mask) < n
]


def local_states(state: CPS) -> np.ndarray:
    """The density matrix of each site of a period, with the next site if that is cheap."""
    length = 2 if state.layout.levels <= PAIRS_UP_TO else 1
    matrices = [state.density_matrix(range(x, x + length)) for x in range(state.period)]
    return torch.stack(matrices).cpu().numpy()


def true_period(local: np.ndarray, cell: int) -> int:
    """The fewest sites, a multiple of H's `cell`, after which the state looks the same."""
    periods = (period for period in range(cell, len(local), cell) if len(local) % period == 0)
    repeats = (n for n in periods if np.abs(local - np.roll(local, n, 0)).max() < ORDER)
    return next(repeats, len(local))


def breaks_a_symmetry(local: np.ndarray, hamiltonian: Hamiltonian) -> bool:
    """Whether a translation, a mirror, a turn or conjugation gives another ground state."""
    if true_period(local, hamiltonian.cell) > hamiltonian.cell:
        return True
    terms = algebra.without_constant(hamiltonian.terms_at())
    levels, lattice = hamiltonian.levels, hamiltonian.system.lattice
    sites = np.einsum(
        "xikjk->xij", local.reshape(len(local), *(levels, local.shape[1] // levels) * 2)
    )
    if lattice and lattice.kind == "ladder" and _breaks_the_mirror(sites, terms, lattice.column):
        return True
    for unitary in _turns(hamiltonian.system, terms):
        if _breaks_on_a_sublattice(sites, terms, unitary):
            return True
        whole = unitary if len(unitary) == local.shape[1] else np.kron(unitary, unitary)
        for conjugates in (False, True):
            turned = whole @ (local.conj() if conjugates else local) @ whole.conj().T
            if np.abs(turned - local).max() > ORDER and _keeps(terms, unitary, conjugates):
                return True
    return False


def _breaks_the_mirror(sites: np.ndarray, terms: Terms, legs: int) -> bool:
    """The one that reverses the order of the legs."""

    def mirrored(site: int) -> int:
        return site + legs - 1 - 2 * (site % legs)

    if np.abs(sites[[mirrored(x) for x in range(len(sites))]] - sites).max() < ORDER:
        return False
    cell, images = math.lcm(legs, algebra.cell_of(terms)), []
    for ((couplings, string), pattern), origin in itertools.product(terms.items(), range(cell)):
        placed = tuple(sorted((mirrored(origin + site), index) for site, index in string))
        images.append(((couplings, placed), -pattern[origin % len(pattern)] * np.eye(cell)[0]))
    return _vanishes(algebra.add(terms, algebra.anchor(algebra.collect(images))), terms)


def _breaks_on_a_sublattice(sites: np.ndarray, terms: Terms, unitary: np.ndarray) -> bool:
    """By a turn that gives each basis matrix a sign, on some of the sites only."""
    moves = np.abs(unitary @ sites @ unitary.conj().T - sites).max((1, 2)) > ORDER
    basis = site_basis(len(unitary))
    turned = unitary @ basis @ unitary.conj().T
    is_kept, is_odd = (np.abs(turned - sign * basis).max((1, 2)) < 1e-9 for sign in (1, -1))

    def keeps(mask: tuple[int, ...]) -> bool:
        for (_, string), pattern in terms.items():
            for origin in np.flatnonzero(np.resize(pattern, len(pattern) * len(mask))):
                met = [index for site, index in string if mask[(origin + site) % len(mask)]]
                if not (is_kept | is_odd)[met].all() or is_odd[met].sum() % 2:
                    return False
        return True

    def is_felt(mask: tuple[int, ...]) -> bool:
        return bool((np.tile(moves, len(mask)) * np.tile(mask, len(moves))).any())

    return any(is_felt(mask) and keeps(mask) for mask in SUBLATTICES)


def _vanishes(change: Terms, terms: Terms) -> bool:
    change = algebra.without_constant(change)
    return not change or size(change) < 1e-9 * size(terms)


def _turns(system: System, terms: Terms) -> list[np.ndarray]:
    """Half turns about the axes and about the field. For other sites, a shift and the parity."""
    identity = np.eye(system.levels, dtype=complex)
    if system.site:
        parity = np.diag((-1.0) ** np.arange(system.levels))
        return [identity, np.roll(identity, 1, 0), identity[::-1], parity]
    spin = [spin_matrices(system.levels)[f"S{axis}"] for axis in "xyz"]
    field = np.array([np.mean(terms.get(((), ((0, n),)), 0.0)).real for n in (1, 2, 3)])
    axes = [*np.eye(3), *([field / np.linalg.norm(field)] if field.any() else [])]
    return [identity, *(scipy.linalg.expm(1j * math.pi * np.tensordot(n, spin, 1)) for n in axes)]


def _keeps(terms: Terms, unitary: np.ndarray, conjugates: bool) -> bool:
    levels, parts = len(unitary), []
    basis = site_basis(levels).conj() if conjugates else site_basis(levels)
    for (_, string), pattern in terms.items():
        product = algebra.constant(-pattern)
        for site, index in string:
            turned = algebra.on_site(unitary @ basis[index] @ unitary.conj().T, site)
            product = algebra.multiply(product, turned, levels)
        parts.append(product)
    return _vanishes(algebra.add(terms, *parts), terms)
