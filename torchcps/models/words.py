"""Words such as ZZ or SxISx, whose letters are operators on successive sites."""

import re
from functools import cache

from torchcps.errors import InputError
from torchcps.models import terms as algebra
from torchcps.models.spins import spin_matrices, spin_name
from torchcps.models.terms import Terms

LETTER = re.compile("S[xyzpm]|[XYZI]")
WORD = re.compile(f"(?:{LETTER.pattern})+")
PAULI_LETTERS = ("X", "Y", "Z")


def is_word(name: str) -> bool:
    return bool(WORD.fullmatch(name))


def letters_of(name: str) -> list[str]:
    """The letters of a word, and none for any other name."""
    return LETTER.findall(name) if is_word(name) else []


@cache
def letter_terms(letter: str, levels: int, in_model: bool) -> Terms:
    """One letter on site 0. A named model may write X, Y and Z for a higher spin's Sx, Sy, Sz."""
    if levels > 2 and letter in PAULI_LETTERS:
        spin_letter = "S" + letter.lower()
        if not in_model:
            raise InputError(
                f"{letter} is a Pauli matrix, for spin 1/2. "
                f"For spin {spin_name(levels)} write {spin_letter}."
            )
        letter = spin_letter
    return algebra.on_site(spin_matrices(levels)[letter])
