"""Words such as ZZ or SxISx, whose letters are operators on successive sites."""

import re
from functools import lru_cache

from torchcps.errors import InputError
from torchcps.models import terms as algebra
from torchcps.models.sites import Site
from torchcps.models.spins import spin_matrices, spin_name
from torchcps.models.system import System
from torchcps.models.terms import Terms

LETTER = re.compile("S[xyzpm]|[XYZI]")
WORD = re.compile(f"(?:{LETTER.pattern})+")
PAULI_LETTERS = ("X", "Y", "Z")


def is_word(name: str, site: Site | None = None) -> bool:
    return bool(_readings(name, site) if site else WORD.fullmatch(name))


def letters_of(name: str, site: Site | None = None) -> list[str]:
    """The letters of a word, and none for any other name."""
    if site is None:
        return LETTER.findall(name) if is_word(name) else []
    first, *others = _readings(name, site) or [[]]
    if others:
        raise InputError(
            f"'{name}' could be {' '.join(first)} or {' '.join(others[0])}. Write it as a product."
        )
    return first


def _readings(name: str, site: Site) -> list[list[str]]:
    """Up to two ways to cut a name into the site's letters. A letter itself has only one."""
    if name in site.matrices:
        return [[name]]
    up_to: list[list[list[str]]] = [[[]], *([] for _ in name)]
    for start in range(len(name)):
        for letter in site.matrices:
            if name.startswith(letter, start):
                end = start + len(letter)
                up_to[end] = (up_to[end] + [[*one, letter] for one in up_to[start]])[:2]
    return up_to[-1]


@lru_cache(maxsize=1024)
def letter_terms(letter: str, system: System, in_model: bool) -> Terms:
    """One letter on site 0. A named model may write X, Y and Z for a higher spin's Sx, Sy, Sz."""
    if system.site:
        return algebra.on_site(system.site.matrices[letter], 0, system.is_fermionic)
    if system.levels > 2 and letter in PAULI_LETTERS:
        spin_letter = "S" + letter.lower()
        if not in_model:
            raise InputError(
                f"{letter} is a Pauli matrix, for spin 1/2. "
                f"For spin {spin_name(system.levels)} write {spin_letter}."
            )
        letter = spin_letter
    return algebra.on_site(spin_matrices(system.levels)[letter])
