"""Calls in operator text: named models such as ising(h=1), and Pulse([0, 1], [0, 2])."""

from __future__ import annotations

from typing import TYPE_CHECKING

from torchcps.errors import InputError, suggestion
from torchcps.models import scalars
from torchcps.models import terms as algebra
from torchcps.models.named import MODELS
from torchcps.models.pulse import Pulse
from torchcps.models.spins import spin_name
from torchcps.models.terms import MAX_RANGE, Terms
from torchcps.models.tokens import Cursor

if TYPE_CHECKING:
    from torchcps.models.text import Reader


def read_model(reader: Reader, name: str) -> Terms:
    """The terms of a model whose name has just been read."""
    model = MODELS[name]
    if model.levels is not None and model.levels != reader.levels:
        spin = spin_name(model.levels)
        raise InputError(
            f"{name} is a model of spin {spin}. "
            f"Give spin={spin} in Python, --spin {spin} in a command."
        )
    arguments = _all_arguments(reader, name)
    parts = [reader.for_formula(model.local, arguments).terms]
    if model.tail:
        longest = scalars.integer(arguments["range"], "range", 1, MAX_RANGE)
        for distance in range(1, longest + 1):
            tail = reader.for_formula(model.tail, arguments | {"r": algebra.constant(distance)})
            reader.work += tail.work
            parts.append(reader.counted(tail.terms))
    return algebra.add(*parts)


def _all_arguments(reader: Reader, name: str) -> dict[str, Terms]:
    """Those in brackets, then parameters for the required ones, and defaults for the rest."""
    model = MODELS[name]
    arguments = _written_arguments(reader, name, known=[*model.required, *model.defaults])
    for key in model.required:
        if key in arguments:
            continue
        if key not in reader.parameters:
            raise InputError(f"{name} needs the argument '{key}', as in {name}({key}=1).")
        arguments[key] = reader.use_parameter(key)
    defaults = {key: algebra.constant(value) for key, value in model.defaults.items()}
    return defaults | arguments


def _written_arguments(reader: Reader, name: str, known: list[str]) -> dict[str, Terms]:
    cursor = reader.cursor
    arguments: dict[str, Terms] = {}
    if not cursor.take("("):
        return arguments
    while not cursor.take(")"):
        key = _read_keyword(cursor, name, known)
        if key in arguments:
            raise InputError(f"{name} was given '{key}' twice.")
        arguments[key] = reader.read_sum()
        if not algebra.is_scalar(arguments[key]):
            raise InputError(f"The argument '{key}' of {name} must be a number, not an operator.")
        if not cursor.take(",") and cursor.next.text != ")":
            raise cursor.error("')' was expected")
    return arguments


def _read_keyword(cursor: Cursor, name: str, known: list[str]) -> str:
    """The name of one argument of a model. Its equals sign is passed too."""
    listed = ", ".join(known)
    if cursor.next.kind != "name" or cursor.after_next.text != "=":
        raise cursor.error(
            f"Give the arguments of {name} by name ({listed}), with a point in decimals"
        )
    key = cursor.advance().text
    if key not in known:
        raise InputError(f"{name} has no argument '{key}', only {listed}.{suggestion(key, known)}")
    cursor.require("=")
    return key


def read_pulse(reader: Reader) -> Terms:
    """The rest of a pulse whose opening bracket has been read."""
    cursor = reader.cursor
    times = _read_numbers(reader, "times")
    cursor.require(",")
    values = _read_numbers(reader, "values")
    kind = "linear"
    if cursor.take(","):
        _skip_keyword(cursor, "kind")
        kind = cursor.next.text  # Pulse refuses what is not a kind
        if cursor.next.kind == "name":
            cursor.advance()
    pulse = Pulse(times, values, kind)
    cursor.require(")")
    return scalars.scalar("A pulse", pulse, reader.levels)


def _read_numbers(reader: Reader, keyword: str) -> list[complex]:
    _skip_keyword(reader.cursor, keyword)
    if not reader.cursor.take("["):
        raise reader.cursor.error("Write a pulse as Pulse([times], [values], kind)")
    return [scalars.plain_number(entry) for entry in reader.read_list()]


def _skip_keyword(cursor: Cursor, keyword: str) -> None:
    """An argument of a pulse may carry its name, as in Python."""
    if cursor.take(keyword):
        cursor.require("=")
