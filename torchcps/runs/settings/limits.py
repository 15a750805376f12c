"""Bounds on the size of options, checked before any is parsed."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from torchcps.errors import InputError
from torchcps.models.knots import MAX_KNOTS
from torchcps.runs.settings import values
from torchcps.runs.settings.options import SERIES

MAX_WORDS = 4_000  # argparse takes a time quadratic in the number of flags
MAX_NAMES = 200  # of settings in a file


class Limit(NamedTuple):
    entries: int
    characters: int


_TEXT = Limit(entries=20_000, characters=100_000)
_NUMBERS = Limit(entries=values.MAX_POINTS + MAX_NAMES, characters=2**22)
_SERIES = Limit(entries=200, characters=10_000)
_LIMITS = {
    "observe": Limit(entries=1_000, characters=100_000),
    **dict.fromkeys(SERIES, _SERIES),
    "vary": _NUMBERS,
    "sequence": Limit(entries=2**23, characters=2**23),
    "set": Limit(entries=10 * MAX_KNOTS, characters=2**25),
    **dict.fromkeys(("momenta", "betas", "temperatures"), _NUMBERS),
}


def require_few_words(words: Sequence[str]) -> None:
    if len(words) > MAX_WORDS:
        raise InputError(
            f"The command has {len(words)} words, and the limit is {MAX_WORDS}. "
            "Join the values of a repeated flag with commas."
        )


def require_within(name: str, entries: int, characters: int = 0) -> None:
    limit = _LIMITS.get(name, _TEXT)
    if entries > limit.entries:
        raise InputError(f"{name} has more than the limit of {limit.entries} entries. Give fewer.")
    if characters > limit.characters:
        hint = ", and give a long pulse as a parameter" if name in ("model", "from") else ""
        raise InputError(
            f"{name} is longer than the limit of {limit.characters} characters. Shorten it{hint}."
        )


def require_modest(name: str, value: Any) -> None:
    """Refuse an option that is too large, at a cost that its limit bounds."""
    entries = characters = 0
    waiting = [value]
    while waiting:
        item = waiting.pop()
        if isinstance(item, Mapping):
            require_within(name, entries + len(item))
            characters += sum(len(str(key)) for key in item)
            waiting += item.values()
        elif isinstance(item, list | tuple):
            require_within(name, entries + len(item))
            waiting += item
        elif isinstance(item, range):
            entries += _length(item)
        elif isinstance(item, str):
            characters += len(item)
            require_within(name, entries, characters)
            entries += len(values.items(item))
        else:
            entries += math.prod(getattr(item, "shape", ()))
        require_within(name, entries, characters)


def _length(numbers: range) -> int:
    """len() overflows for a very long range."""
    return numbers.index(numbers[-1]) + 1 if numbers else 0


def require_small_grid(vary: Any) -> None:
    """A few characters can ask for many long ranges, and each takes a second to write out."""
    lengths = [_written_length(given) for given in values.assignments(vary).values()]
    if math.prod(lengths) > values.MAX_POINTS:
        raise InputError(f"the grid has more than the limit of {values.MAX_POINTS} points")


def _written_length(given: Any) -> int:
    """The count of "first:last:count" or "first:last". Anything else is left to its parser."""
    parts = given.split(":") if isinstance(given, str) else []
    try:
        if len(parts) == 2:
            span = values.number(parts[1]) - values.number(parts[0])
            return max(1, int(span) + 1)
        return values.size(parts[2]) if len(parts) == 3 else 1
    except (InputError, OverflowError):
        return 1
