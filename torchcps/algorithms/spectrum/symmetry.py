"""Which symmetries of H a state keeps: its true period, and whether it has a twin."""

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
    """Whether a translation, a turn of every site or conjugation gives another ground state."""
    if true_period(local, hamiltonian.cell) > hamiltonian.cell:
        return True
    terms = algebra.without_constant(hamiltonian.terms_at())
    for unitary in _turns(hamiltonian.system, terms):
        whole = unitary if len(unitary) == local.shape[1] else np.kron(unitary, unitary)
        for conjugates in (False, True):
            turned = whole @ (local.conj() if conjugates else local) @ whole.conj().T
            if np.abs(turned - local).max() > ORDER and _keeps(terms, unitary, conjugates):
                return True
    return False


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
    change = algebra.without_constant(algebra.add(terms, *parts))
    return not change or size(change) < 1e-9 * size(terms)
