"""Reading the value of one option, from a flag, a settings file or Python. This file imports nothing slow."""

import math
import re
from collections.abc import Callable, Mapping
from fractions import Fraction
from typing import Any

from torchcps.errors import InputError, one_of
from torchcps.models.tokens import is_pulse_text, tidy

Parser = Callable[[Any], Any]

MAX_POINTS = 100_000


def text(value: Any) -> str:
    if isinstance(value, list | tuple | Mapping) or not str(value).strip():
        raise InputError(f"expected text, not {value!r}. In a settings file, put quotes around it")
    return str(value).strip()


def number(value: Any) -> float:
    written = tidy(text(value))
    try:
        result = float(
            Fraction(written) if re.fullmatch("[-+]?[0-9]+/[0-9]+", written) else written
        )
    except (ValueError, ZeroDivisionError, OverflowError):
        hint = (
            ". Write decimals with a point, and no thousands separators"
            if re.search("[0-9][, '][0-9]", written)
            else ""
        )
        raise InputError(f"expected a number, not '{written}'{hint}") from None
    if not math.isfinite(result):
        raise InputError(f"expected a finite number, not '{written}'")
    return result


def positive(value: Any) -> float:
    if (result := number(value)) <= 0:
        raise InputError(f"expected a number above 0, not {value}")
    return result


def count(value: Any) -> int:
    """A whole number from 0 on."""
    if (result := number(value)) < 0 or not result.is_integer():
        raise InputError(f"expected a whole number, 0 or more, not {value}")
    return int(str(value)) if str(value).isdecimal() else int(result)


def size(value: Any) -> int:
    if count(value) == 0:
        raise InputError("expected a whole number, 1 or more, not 0")
    return count(value)


def switch(value: Any) -> bool:
    word = text(value).lower()
    if word not in ("true", "yes", "on", "1", "false", "no", "off", "0"):
        raise InputError(f"expected true or false, not '{value}'")
    return word in ("true", "yes", "on", "1")


def choice(*choices: str) -> Parser:
    return lambda value: one_of("it", text(value).lower().replace("_", "-"), choices)


def basis(value: Any) -> str | float:
    word = text(value).lower()
    if word in ("z", "x", "y", "auto"):
        return word
    if match := re.fullmatch(r"(.+?)\s*(deg|°)", word):
        return math.radians(number(match[1]))
    if not re.search("[0-9]", word):
        raise InputError(f"expected z, x, y, auto, or an angle such as 0.3 or 10deg, not '{value}'")
    return number(word)


def items(value: Any) -> list[Any]:
    """A list, or text cut at the commas outside brackets."""
    if not isinstance(value, str):
        value = value.tolist() if hasattr(value, "tolist") else value
        return list(value) if isinstance(value, list | tuple | range) else [value]
    parts, depth = [""], 0
    for character in value:
        depth += (character in "([") - (character in ")]")
        if character == "," and depth == 0:
            parts.append("")
        else:
            parts[-1] += character
    return [part.strip() for part in parts if part.strip()]


def texts(value: Any) -> list[str]:
    return list(dict.fromkeys(part for item in items(value) for part in items(text(item))))


def grid(value: Any, parse: Parser = number) -> list[Any]:
    """ "first:last:count", "first:last" for whole numbers, or a list. Both ends are included."""
    if isinstance(value, str) and ":" in value:
        parts = value.split(":")
        if len(parts) not in (2, 3):
            raise InputError(f"expected first:last:count, not '{value}'")
        first, last = (number(parse(part)) for part in parts[:2])
        if len(parts) == 2 and not (first.is_integer() and last.is_integer() and first <= last):
            raise InputError(
                f"expected first:last:count, or first:last with rising whole numbers, not '{value}'"
            )
        total = size(parts[2]) if len(parts) == 3 else int(last - first) + 1
        if total > MAX_POINTS:
            raise InputError(f"'{value}' has {total} values, and the limit is {MAX_POINTS}")
        # Exact fractions, so that 0.5:1.5:21 holds 0.85 and not 0.8500000000000001.
        low, high = Fraction(repr(first)), Fraction(repr(last))
        value = [float(low + (high - low) * n / max(total - 1, 1)) for n in range(total)]
    if not (values := list(dict.fromkeys(parse(item) for item in items(value)))):
        raise InputError("expected at least one value")
    return values


def _split_assignments(written: str) -> list[str]:
    """Cut at each comma outside brackets that a new name= follows."""
    parts: list[str] = []
    for part in items(written):
        if parts and not re.match(r"\w+\s*=", part):
            parts[-1] += "," + part
        else:
            parts.append(part)
    return parts or [written]


def assignments(value: Any) -> dict[str, Any]:
    """A mapping, "name=value", or a list of these."""
    result: dict[str, Any] = {}
    for entry in value if isinstance(value, list | tuple) else [value]:
        pairs = list(entry.items()) if isinstance(entry, Mapping) else []
        for part in [] if isinstance(entry, Mapping) else _split_assignments(text(entry)):
            name, equals, given = part.partition("=")
            if not equals:
                raise InputError(f"expected name=value, not '{part}'")
            pairs.append((name, given.strip()))
        for name, given in pairs:
            if not (name := text(name)).isidentifier() or name in result:
                raise InputError(
                    f"'{name}' is given twice" if name in result else f"'{name}' cannot be a name"
                )
            result[name] = given
    return result


def _pulse(given: Mapping[str, Any]) -> str:
    """The text of a pulse that a settings file gives as times, values and kind."""
    if not {"times", "values"} <= set(given) <= {"times", "values", "kind"}:
        raise InputError(
            f"a pulse has the keys times, values and kind, not {', '.join(map(str, given))}"
        )
    times, heights = ([number(entry) for entry in items(given[key])] for key in ("times", "values"))
    return f"Pulse({times}, {heights}, kind={choice('steps', 'linear', 'cubic')(given.get('kind', 'linear'))})"


def parameters(value: Any) -> dict[str, float | list[float] | str]:
    """Each value is a number, a list in square brackets over a unit cell, or a pulse, which is kept as text."""

    def one(given: Any) -> float | list[float] | str:
        if isinstance(given, Mapping):
            return _pulse(given)
        if is_pulse_text(str(given)):
            return text(given)
        if isinstance(given, str) and given.startswith("[") and given.endswith("]"):
            given = items(given[1:-1])
        return (
            [number(entry) for entry in given] if isinstance(given, list | tuple) else number(given)
        )

    return {name: one(given) for name, given in assignments(value).items()}


AXES: dict[str, Parser] = {
    "basis": basis,
    "seed": count,
    "overlap": size,
    "width": size,
    "stride": size,
}


def axes(value: Any) -> dict[str, list[Any]]:
    return {name: grid(given, AXES.get(name, number)) for name, given in assignments(value).items()}
