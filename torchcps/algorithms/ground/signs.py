"""The frame and the signs in which the ground state is likely to be uniform and positive."""

from dataclasses import replace

import numpy as np

from torchcps.models.frame import TWISTS, Frame
from torchcps.models.layout import Layout
from torchcps.models.opsum import OpSum, Word, fits_twist, is_real, per_stride, table
from torchcps.models.spins import coherent_states
from torchcps.models.terms import Terms

Signs = tuple[int, int]  # for each step in level, on even sites and on odd sites
Shifts = tuple[tuple[int, int], ...]

MAX_SIGN_STATES = 2**12  # a term on more configurations is not tabulated
WEAK_LINK = 0.05  # of a flip's largest element. With less, its charge is nearly conserved

# A grid of directions.
POLAR = np.repeat(np.linspace(0, np.pi, 13), 12)
AZIMUTH = np.tile(np.linspace(0, 2 * np.pi, 12, endpoint=False), 13)


def _uniform_energies(opsum: OpSum, spinors: np.ndarray) -> np.ndarray:
    """The energy of each row of `spinors`, taken as the state of every site."""
    total = np.zeros(len(spinors), dtype=complex)
    means = {}
    for word, value in opsum.items():
        product = np.full(len(spinors), value)
        for _, factor in word:
            if factor not in means:
                shifted = np.roll(spinors, -factor.shift, -1)
                means[factor] = (spinors.conj() * shifted) @ factor.values
            product *= means[factor]
        total += product
    return total.real


def choose_twist(terms: Terms, frame: Frame, stride: int) -> Frame:
    """The twist in which the couplings most favour a uniform state. An even stride needs none.

    Fields are left out: a strong one hides the sign of the couplings from a product state.
    """
    if stride % 2 == 0:
        return frame
    couplings = {key: pattern for key, pattern in terms.items() if len(key[1]) > 1}
    spinors = coherent_states(frame.levels, POLAR, AZIMUTH)
    best, lowest = frame, np.inf
    for twist in (None, *TWISTS):
        turned = replace(frame, twist=twist)
        energy = _uniform_energies(per_stride(couplings, turned, 1), spinors).min()
        if energy + 1e-9 * abs(energy) < lowest and fits_twist(terms, turned, stride):
            best, lowest = turned, energy
    return best


def _by_shifts(opsum: OpSum, stride: int) -> dict[Shifts, list[tuple[Word, complex]]]:
    """The off-diagonal words, gathered by the configurations that they connect."""
    groups: dict[Shifts, list[tuple[Word, complex]]] = {}
    for word, value in opsum.items():
        if flipped := [site for site, factor in word if factor.shift]:
            offset = flipped[0] - flipped[0] % stride
            moved = tuple((site - offset, factor) for site, factor in word)
            shifts = tuple((site, factor.shift) for site, factor in moved if factor.shift)
            groups.setdefault(shifts, []).append((moved, value))
    return groups


def connects_all(opsum: OpSum, layout: Layout) -> bool:
    """Whether on each site some flip has no matrix element of zero, and so conserves nothing.

    With positive signs too, no state but the ground state can be a positive eigenstate.
    """
    reached = set()
    for shifts, words in _by_shifts(opsum, layout.stride).items():
        sites = sorted({site for word, _ in words for site, _ in word})
        if layout.levels ** len(sites) <= MAX_SIGN_STATES:
            elements = np.abs(table(words, sites, layout.levels))
            if elements.min() > WEAK_LINK * elements.max():
                reached |= {site % layout.stride for site, _ in shifts}
    return len(reached) == layout.stride


def positive_signs(opsum: OpSum, layout: Layout) -> Signs | None:
    """Signs that make every off-diagonal element of H negative, if any do.

    The ground state then has just these signs.
    """
    if not is_real(opsum):
        return None
    choices = [(1, 1), (-1, -1)] + ([(1, -1), (-1, 1)] if layout.stride % 2 == 0 else [])
    levels, level = layout.levels, np.arange(layout.levels)
    for shifts, words in _by_shifts(opsum, layout.stride).items():
        sites = sorted({site for word, _ in words for site, _ in word})
        if levels ** len(sites) > MAX_SIGN_STATES:
            return None
        elements = table(words, sites, levels).real
        for signs in list(choices):
            signed = elements
            for site, shift in shifts:
                phases = signs[site % 2] ** (level + (level + shift) % levels)
                later_sites = len(sites) - 1 - sites.index(site)
                signed = signed * phases.reshape(-1, *[1] * later_sites)
            if signed.max() > 1e-13 * np.abs(signed).max():
                choices.remove(signs)
    return choices[0] if choices else None
