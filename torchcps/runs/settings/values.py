"""Reading the value of one option, from a flag, a settings file or Python."""

import math
import re
from collections.abc import Callable, Mapping
from fractions import Fraction
from typing import Any

from torchcps.errors import InputError, one_of
from torchcps.models.lists import REAL, cut_at_commas, require_decimal_points
from torchcps.models.tokens import tidy

Parser = Callable[[Any], Any]

MAX_POINTS = 100_000

_TRUE = ("true", "yes", "on", "1")
_FALSE = ("false", "no", "off", "0")
_PLAIN_NUMBER = re.compile(REAL)


class WrittenList(list[Any]):
    """A list from a file, with the text between its brackets, which shows decimal commas."""

    def __init__(self, entries: list[Any], written: str) -> None:
        super().__init__(entries)
        self.written = written


def text(value: Any) -> str:
    if isinstance(value, list | tuple | Mapping) or not str(value).strip():
        raise InputError(f"expected text, not {value!r}. In a settings file, put quotes around it")
    return str(value).strip()


def number(value: Any) -> float:
    is_plain = isinstance(value, str) and _PLAIN_NUMBER.fullmatch(value)  # a pulse has 10⁵ of them
    written = value if is_plain else tidy(text(value))
    is_fraction = "/" in written and re.fullmatch("[-+]?[0-9]+/[0-9]+", written)
    try:
        result = float(Fraction(written) if is_fraction else written)
    except (ValueError, ZeroDivisionError, OverflowError):
        hint = ""
        if re.search("[0-9][, '][0-9]", written):
            hint = ". Write decimals with a point, and no thousands separators"
        if ";" in written:
            hint = ". Write decimals with a point, and commas between the numbers of a list"
        raise InputError(f"expected a number, not '{written}'{hint}") from None
    if not math.isfinite(result):
        raise InputError(f"expected a finite number, not '{written}'")
    return result


def positive(value: Any) -> float:
    result = number(value)
    if result <= 0:
        raise InputError(f"expected a number above 0, not {value}")
    return result


def count(value: Any) -> int:
    """A whole number from 0 on."""
    result = number(value)
    if result < 0 or not result.is_integer():
        raise InputError(f"expected a whole number, 0 or more, not {value}")
    if str(value).isdecimal():  # a float would drop the last digits of a long seed
        return int(str(value))
    return int(result)


def size(value: Any) -> int:
    """A whole number from 1 on."""
    result = count(value)
    if result == 0:
        raise InputError("expected a whole number, 1 or more, not 0")
    return result


def switch(value: Any) -> bool:
    word = text(value).lower()
    if word not in (*_TRUE, *_FALSE):
        raise InputError(f"expected true or false, not '{value}'")
    return word in _TRUE


def choice(*choices: str) -> Parser:
    return lambda value: one_of("it", text(value).lower().replace("_", "-"), choices)


def basis(value: Any) -> str | float:
    word = text(value).lower()
    if word in ("z", "x", "y", "auto"):
        return word
    if degrees := re.fullmatch(r"(.+?)\s*(deg|°)", word):
        return math.radians(number(degrees[1]))
    if not re.search("[0-9]", word):
        raise InputError(f"expected z, x, y, auto, or an angle such as 0.3 or 10deg, not '{value}'")
    return number(word)


def items(value: Any) -> list[Any]:
    """A list, or text cut at the commas outside brackets."""
    if isinstance(value, str):
        return [part.strip() for part in cut_at_commas(value) if part.strip()]
    if hasattr(value, "tolist"):
        value = value.tolist()
    return list(value) if isinstance(value, list | tuple | range) else [value]


def _require_decimal_points(value: Any) -> None:
    if isinstance(value, str | WrittenList):
        require_decimal_points(value if isinstance(value, str) else value.written)


def number_list(value: Any) -> list[float]:
    _require_decimal_points(value)
    return [number(entry) for entry in items(value)]


def texts(value: Any) -> list[str]:
    """Each text once, from a list whose entries may hold commas themselves."""
    parts = [part for item in items(value) for part in items(text(item))]
    return list(dict.fromkeys(parts))


def pair(value: Any) -> list[str]:
    both = [text(item) for item in items(value)]
    if len(both) != 2:
        raise InputError(f"expected two operators with a comma between them, not '{value}'")
    return both


def grid(value: Any, parse: Parser = number, is_whole: bool = False) -> list[Any]:
    """A list, "first:last:count", or "first:last" for whole numbers. Both ends are included."""
    if isinstance(value, str) and ":" in value:
        value = _evenly_spaced(value, parse)
    if not (is_whole or parse in (size, count)):  # whole numbers have no decimals to mistake
        _require_decimal_points(value)
    distinct = list(dict.fromkeys(parse(item) for item in items(value)))
    if not distinct:
        raise InputError("expected at least one value")
    return distinct


def numbers(value: Any) -> list[float]:
    """Like `grid`, but repeats stay, so that they can be refused."""
    return grid(value) if isinstance(value, str) and ":" in value else number_list(value)


def momentum(value: Any) -> float:
    """A number, or a multiple of π such as -2pi/3."""
    match = re.fullmatch(
        r"([-+]?)\s*([0-9.]*)\s*\*?\s*pi\s*(?:/\s*([0-9.]+))?", tidy(text(value)).lower()
    )
    if match is None:
        return number(value)
    sign, factor, divisor = match.groups()
    return number(sign + (factor or "1")) * math.pi / positive(divisor or 1)


def momenta(value: Any) -> list[float]:
    return grid(value, momentum)


def sizes(value: Any) -> list[int]:
    return grid(value, size)


def _evenly_spaced(written: str, parse: Parser) -> list[float]:
    parts = written.split(":")
    if len(parts) not in (2, 3):
        raise InputError(f"expected first:last:count, not '{written}'")
    first = number(parse(parts[0]))
    last = number(parse(parts[1]))
    if len(parts) == 3:
        total = size(parts[2])
    elif first.is_integer() and last.is_integer() and first <= last:
        total = int(last - first) + 1
    else:
        raise InputError(
            f"expected first:last:count, or first:last with rising whole numbers, not '{written}'"
        )
    if total > MAX_POINTS:
        raise InputError(f"'{written}' has {total} values, and the limit is {MAX_POINTS}")
    # Exact fractions, so that 0.5:1.5:21 holds 0.85 and not 0.8500000000000001.
    start = Fraction(repr(first))
    spacing = (Fraction(repr(last)) - start) / max(total - 1, 1)
    return [float(start + n * spacing) for n in range(total)]


def assignments(value: Any) -> dict[str, Any]:
    """A mapping, "name=value", or a list of these."""
    entries = value if isinstance(value, list | tuple) else [value]
    result: dict[str, Any] = {}
    for entry in entries:
        pairs = entry.items() if isinstance(entry, Mapping) else _written_pairs(text(entry))
        for key, given in pairs:
            name = text(key)
            if name in result:
                raise InputError(f"'{name}' is given twice")
            if not name.isidentifier():
                raise InputError(f"'{name}' cannot be a name")
            result[name] = given
    return result


def charges(value: Any) -> dict[str, float]:
    return {name: number(given) for name, given in assignments(value).items()}


def symmetry(value: Any) -> str:
    """A list in a settings file is the same as names with commas."""
    return ",".join(texts(value)) or text(value)


def _written_pairs(written: str) -> list[tuple[str, str]]:
    pairs = []
    for part in _split_assignments(written):
        name, equals, given = part.partition("=")
        if not equals:
            hint = ". Write decimals with a point" if part[0].isdigit() else ""
            raise InputError(f"expected name=value, not '{part}'{hint}")
        pairs.append((name, given.strip()))
    return pairs


def _split_assignments(written: str) -> list[str]:
    """Cut at each comma outside brackets that a new name= follows."""
    groups: list[list[str]] = []
    for part in cut_at_commas(written):  # with its spaces, which show decimal commas
        if not groups or re.match(r"\s*\w+\s*=", part):
            groups.append([])
        groups[-1].append(part)
    parts = [",".join(group).strip().strip(", ") for group in groups]
    return [part for part in parts if part] or [written]
