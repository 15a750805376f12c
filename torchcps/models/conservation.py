"""Which charges a Hamiltonian conserves, by its commutators term by term."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cache

import numpy as np

from torchcps.errors import InputError
from torchcps.models import terms as algebra
from torchcps.models.charges import SU2, Charge, Conserved, charges_of, names_in, spin_of
from torchcps.models.frame import Frame
from torchcps.models.letters import expansion, letter_matrix
from torchcps.models.operator import Hamiltonian, size
from torchcps.models.spins import Component, snap
from torchcps.models.symmetries import symmetries_of
from torchcps.models.system import System
from torchcps.models.terms import DECAY, Key, Term, Terms

EXACT = 1e-13  # of the largest coupling: a change that is rounding


def _changes(terms: Terms, generator: np.ndarray, is_unitary: bool) -> Iterator[Term]:
    """Of [G, H] for a generator, and of U H U† − H for a unitary."""

    @cache
    def image(index: int) -> list[Component]:
        if index >= DECAY:
            return [(index, 1 + 0j)] * is_unitary
        letter = letter_matrix(len(generator), index)
        if is_unitary:
            return expansion(snap(generator @ letter @ generator.conj().T), index)
        return expansion(snap(generator @ letter - letter @ generator), index)

    for (couplings, string), pattern in terms.items():
        if is_unitary:
            yield Key(couplings, string), -pattern
            for choice in itertools.product(*(image(index) for _, index in string)):
                turned = tuple(
                    (site, index) for (site, _), (index, _) in zip(string, choice, strict=True)
                )
                yield Key(couplings, turned), pattern * math.prod(value for _, value in choice)
            continue
        for n, (site, own) in enumerate(string):
            for index, value in image(own):
                yield (
                    Key(couplings, (*string[:n], (site, index), *string[n + 1 :])),
                    pattern * value,
                )


def violation(terms: Terms, conserved: Conserved) -> Terms:
    """What the first generator that they do not keep makes of some anchored terms.

    Terms with different couplings must each keep it, since those may change.
    """
    unitary, generators = conserved.frame.unitary(0), conserved.generators
    moduli = *conserved.group.moduli, 0, 0
    for generator, modulus in zip(
        (*generators.abelian, *generators.spin[:2]), moduli, strict=False
    ):
        changes = algebra.collect(
            _changes(terms, unitary @ generator @ unitary.conj().T, modulus > 0)
        )
        least = EXACT * size(terms)
        if left := {key: one for key, one in changes.items() if np.abs(one).max() > least}:
            return left
    return {}


def _frames(system: System) -> list[Frame]:
    return [Frame.of(system, basis) for basis in ("z" if system.site else "zxy")]


def _each(conserved: Conserved) -> list[Conserved]:
    alone = [Conserved(conserved.frame, (charge,)) for charge in conserved.charges]
    return alone + [Conserved(conserved.frame, (), True)] * conserved.rotates


def continuous_symmetries(hamiltonian: Hamiltonian, system: System) -> list[Conserved]:
    """The largest first, and then those to which a state may break it."""
    found, terms = [], hamiltonian.terms
    for frame in _frames(system):
        kept = [
            one
            for one in charges_of(frame).values()
            if not violation(terms, Conserved(frame, (one,)))
        ]
        charges = [
            one for n, one in enumerate(kept) if all(one.levels != x.levels for x in kept[:n])
        ]
        may_rotate = frame.basis == "z" and spin_of(frame) and any(one.name == "Sz" for one in kept)
        if may_rotate and not violation(terms, Conserved(frame, (), True)):
            found.append(Conserved(frame, tuple(one for one in charges if one.name != "Sz"), True))
        sizes = sorted({len(charges), 1} if charges else (), reverse=True)
        found += [
            Conserved(frame, some) for n in sizes for some in itertools.combinations(charges, n)
        ]
    return found


def largest_symmetry(hamiltonian: Hamiltonian, system: System) -> Conserved | None:
    return next(iter(continuous_symmetries(hamiltonian, system)), None)


def named_choices(text: str, system: System) -> list[Conserved]:
    """What a user's name may stand for. Z_n of a spin may be about any axis."""
    frames = _frames(system)
    along = [frame for frame in frames if f"S{frame.basis}" in names_in(text)]
    if system.site is None and (len(along) > 1 or (along and SU2 in names_in(text))):
        raise InputError("Two components of the spin are conserved only with all. Give SU2 alone.")
    return [Conserved.named(text, frame) for frame in along or frames]


def required_symmetry(text: str, hamiltonian: Hamiltonian, system: System) -> Conserved:
    choices = named_choices(text, system)
    if kept := next((one for one in choices if not violation(hamiltonian.terms, one)), None):
        return kept
    broken = next(one for one in _each(choices[0]) if violation(hamiltonian.terms, one))
    left = {string for _, string in violation(hamiltonian.terms, broken)}
    culprits = hamiltonian.culprits(
        lambda terms: any(string in left for _, string in violation(terms, broken))
    )
    raise InputError(
        f"The Hamiltonian does not have the symmetry {broken}: it is broken by the term "
        f"{culprits or hamiltonian.describe()}."
    )


def is_reversible(charge: Charge, hamiltonian: Hamiltonian, frame: Frame) -> bool:
    """Whether a symmetry of H turns the charge over. The energy is then lowest at its middle."""
    unitary, system = frame.unitary(0), frame.system
    centred = unitary @ np.diag(np.array(charge.levels) - max(charge.levels) / 2) @ unitary.conj().T
    if (
        spin_of(frame)
        and charge.is_a_spin
        and not violation(hamiltonian.terms, Conserved(frame, (), True))
    ):
        return True
    for one in symmetries_of(hamiltonian.terms_at(), system):
        turned = replace(one, shift=0, legs=1).on_sites(centred[None])
        if np.allclose(turned, -centred):
            return True
    return False
