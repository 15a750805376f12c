"""What to tell someone whose operator text does not say what they probably meant."""

import re
from collections.abc import Iterable

from torchcps.errors import suggestion
from torchcps.models import scalars
from torchcps.models import terms as algebra
from torchcps.models.named import MODELS
from torchcps.models.sites import Site
from torchcps.models.terms import Terms
from torchcps.models.tokens import Cursor
from torchcps.models.words import WORD, is_word, letters_of

NUMBER_BESIDE_A_WORD = (
    "A number beside a two-site word counts once for each site, and the word once for each bond. "
    "For a number on each bond, write II, as in (II - ZZ)/2."
)


def on_unknown_name(
    name: str, parameters: Iterable[str], is_called: bool, site: Site | None
) -> str:
    """The likeliest remedy. `is_called` says that a bracket follows the name."""
    if name.lower() in ("nan", "inf", "infinity"):
        return "Coefficients must be finite."
    if is_called:
        known = [*MODELS, *scalars.FUNCTIONS, "Pulse", "dag"]
        return f"The models and functions are {', '.join(known)}.{suggestion(name, known)}"

    give_value = (
        "If it is a parameter, give it a value: "
        f"{name}=... in Python, --set {name}=... in a command."
    )
    if site:
        return f"The operators of {site.name} are {', '.join(site.matrices)}. {give_value}"
    recased = re.sub("S(.)", lambda match: "S" + match[1].lower(), name.upper())
    if is_word(recased) and name != "i":  # i is more likely the imaginary unit, or a site
        return f"Operators are case-sensitive: write {recased}. {give_value}"
    if glued := re.fullmatch(f"(.+?)({WORD.pattern})", name):
        coefficient, word = glued.groups()
        return f"For a product write {coefficient}*{word}. {give_value}"
    return give_value + suggestion(name, [*parameters, *MODELS])


def on_shifted_word(written: str, sites: int) -> str:
    """ZZ[3] looks like a coupling over three sites, and is not one."""
    letters = letters_of(written)
    first, second = letters if len(letters) == 2 else ("Z", "Z")
    return (
        f"{written}[{sites}] moves all of {written} by {sites} sites, so summed over the chain it "
        f"is just {written}. For a coupling over that distance, write {first}*{second}[{sites}]."
    )


def on_displaced_word(written: str) -> str:
    return (
        f"{written} runs over all nearest bonds, so it takes no displacement. "
        f"For the pairs that lie [1,1] apart, write along({written}, 1, 1)."
    )


def on_leaving(written: str) -> str:
    name, _, step = written.partition("[")
    return (
        f"{written} is zero where it leads off the lattice, but the number beside it is not. "
        f"To drop both there, displace the whole bracket, as in (1 + {name})[{step}. "
        f"To keep the number, write ({name})[{step}."
    )


def require_clear_product(
    cursor: Cursor, position: int, left: Terms, right: Terms, after_division: bool
) -> None:
    """Refuse a product without a sign, if people use that form in more than one sense.

    `0.5 X` and `Z[0] Z[3]` are clear. `position` is that of the right factor's first token.
    """
    before, first, second = cursor.tokens[position - 1 : position + 2]
    if first.kind == "number":
        has_comma = re.match(r"[0-9]+,[0-9]", cursor.text[first.start :])  # as in [0,5 1,5]
        hint = " (write decimals with a point)" if has_comma else ""
        raise cursor.error(f"A sign is missing before a number{hint}", first)
    if after_division and algebra.is_scalar(right):
        raise cursor.error("Write * or brackets to show where the divisor ends", first)

    share_a_site = bool(algebra.support(left) & algebra.support(right))
    looks_like_word = share_a_site or "I" in (before.text, first.text)
    names_its_site = second.text == "["
    if looks_like_word and not names_its_site:
        raise cursor.error(
            "Write ZZ for neighbouring sites, Z*Z for a product on one site, or Z + Z for a sum",
            first,
        )
