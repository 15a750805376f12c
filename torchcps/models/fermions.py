"""The Jordan-Wigner transformation, after which no other code knows of a sign.

Text and products work on graded strings, whose odd letters anticommute. Such a letter on the site
x stands for the matrix on x, times the parity of all sites before it along the chain.
"""

from collections.abc import Iterable

from torchcps.errors import InputError
from torchcps.models import terms as algebra
from torchcps.models.letters import GRADED, PARITY, is_odd, letter_product
from torchcps.models.terms import Key, String, Terms, hermitian_phase


def _with_parities(string: String, levels: int) -> tuple[String, complex]:
    """Each site times its parity, once for each odd letter after it. Twice is the identity."""
    on_site, later = dict(string), sum(is_odd(levels, index) for _, index in string)
    factors, coefficient = [], 1 + 0j
    for site in range(string[0][0], string[-1][0] + 1):
        index = on_site.get(site, 0) % GRADED
        later -= is_odd(levels, index)
        if later % 2:
            ((index, value),) = letter_product(levels, index, PARITY)
            coefficient *= value
        if index:
            factors.append((site, index))
    return tuple(factors), coefficient


def jordan_wigner(terms: Terms, levels: int) -> Terms:
    """A term with an odd number of fermions has a string without an end, and stays graded."""
    items = []
    for (couplings, string), pattern in terms.items():
        count = algebra.graded_count(string)
        if count and count % 2 == 0:
            string, coefficient = _with_parities(string, levels)
            pattern = pattern * coefficient * hermitian_phase(count)
        items.append((Key(couplings, string), pattern))
    return algebra.collect(items)


def graded(terms: Terms, levels: int) -> Terms:
    """The inverse of `jordan_wigner`."""
    found: Terms = {}
    for (couplings, string), pattern in terms.items():
        count = sum(is_odd(levels, index) for _, index in string)
        if count and not algebra.graded_count(string):
            string, coefficient = _with_parities(string, levels)
            string = tuple((x, index + GRADED * is_odd(levels, index)) for x, index in string)
            pattern = pattern * coefficient / hermitian_phase(count)
        found[Key(couplings, string)] = pattern
    return found


def has_odd_terms(terms: Terms) -> bool:
    return any(algebra.graded_count(string) % 2 for _, string in terms)


def require_even(terms: Terms, sources: Iterable[tuple[str, Terms]]) -> None:
    """`sources` are the summands with their texts."""
    if has_odd_terms(terms):
        culprit = next(
            (f"The term '{text}'" for text, one in sources if has_odd_terms(one)), "A term"
        )
        raise InputError(
            f"{culprit} has an odd number of fermions, so it is neither an energy nor an "
            "observable. Only a correlation, a structure factor or a spectrum takes one."
        )
