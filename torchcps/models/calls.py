"""Calls in operator text: named models such as ising(h=1), rungs(ZZ), and Pulse([0, 1], [0, 2])."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any, Protocol

from torchcps.errors import InputError, suggestion
from torchcps.models import bonds, pairs, scalars, tails
from torchcps.models import terms as algebra
from torchcps.models.knots import plain_numbers
from torchcps.models.lattices import Lattice, Offsets, Step
from torchcps.models.named import MODELS
from torchcps.models.pairs import PLAIN_EXPONENT
from torchcps.models.positions import Positions
from torchcps.models.pulse import Pulse
from torchcps.models.spins import spin_name
from torchcps.models.system import System
from torchcps.models.tails import ENDLESS
from torchcps.models.terms import MAX_RANGE, Key, Terms
from torchcps.models.tokens import Cursor

OF_OPERATORS = ("dag", "legs", "rungs", "along")


class TextReader(Protocol):
    """What a call needs of the reader of the text around it."""

    cursor: Cursor
    system: System
    levels: int
    lattice: Lattice | None
    positions: Positions | None
    parameters: Mapping[str, Terms]

    @property
    def terms(self) -> Terms: ...

    def for_formula(self, formula: str, arguments: Mapping[str, Terms]) -> TextReader: ...

    def use_parameter(self, name: str) -> Terms: ...

    def counted(self, terms: Terms) -> Terms: ...

    def read_sum(self) -> Terms: ...

    def read_list(self) -> list[Terms]: ...

    def read_step(self, closing: str) -> Step: ...


def read_model(reader: TextReader, name: str) -> Terms:
    """The terms of a model whose name has just been read."""
    model = MODELS[name]
    if model.site and model.site != (reader.system.site and reader.system.site.kind):
        site = "boson(4)" if model.site == "boson" else model.site
        raise InputError(
            f"{name} is no model of {reader.system.site_name}. "
            f"Give site='{site}' in Python, --site '{site}' in a command."
        )
    if reader.system.site and not model.site:
        raise InputError(f"{name} is a model of spins, and not of {reader.system.site_name}.")
    if model.levels is not None and model.levels != reader.levels:
        spin = spin_name(model.levels)
        raise InputError(
            f"{name} is a model of spin {spin}. "
            f"Give spin={spin} in Python, --spin {spin} in a command."
        )
    arguments = _all_arguments(reader, name)
    parts = [reader.for_formula(model.local, arguments).terms]
    if model.second:
        steps = reader.system.bonds(are_second=True)
        parts.append(_on_pairs(reader, reader.for_formula(model.second, arguments).terms, steps))
    if model.tail:
        parts += _power_law(reader, model.tail, arguments)
    summed = algebra.add(*parts)
    # On a finite chain only a model's own words wait for their bonds.
    return bonds.over(summed, reader.system) if reader.system.is_a_chain else summed


def _power_law(reader: TextReader, formula: str, arguments: dict[str, Terms]) -> Iterator[Terms]:
    inner, alpha = reader.for_formula(formula, arguments).terms, arguments["alpha"]
    if reader.system.extent:
        reach = scalars.plain_number(arguments["range"])
        if arguments["range"] is not ENDLESS and not (reach.real > 0 and reach.imag == 0):
            raise InputError("range must be a distance above 0, or inf.")
        longest = math.inf if arguments["range"] is ENDLESS else reach.real
        found = pairs.power_law(inner, alpha, longest, reader.system, reader.positions)
        yield from map(reader.counted, found)
        return
    if arguments["range"] is ENDLESS:
        yield from _endless(reader, inner, alpha)
        return
    plain, levels = scalars.plain_number(alpha), reader.levels
    for distance, steps in _by_distance(reader, arguments["range"]).items():
        if abs(plain) <= PLAIN_EXPONENT and not plain.imag:
            weighted = {key: pattern * distance**-plain.real for key, pattern in inner.items()}
        else:
            weight = scalars.power(algebra.constant(distance), algebra.scale(alpha, -1), levels)
            weighted = algebra.multiply(weight, inner, levels)
        yield _on_pairs(reader, weighted, steps)


def _endless(reader: TextReader, inner: Terms, alpha: Terms) -> Iterator[Terms]:
    """A term on one site only adds up over the distances."""
    if reader.lattice or max(map(algebra.cell_of, (inner, alpha))) > 1:
        raise InputError(
            "range=inf needs a chain, and a model whose couplings are the same on every site. "
            "Give a finite range."
        )
    for k in range(len(tails.RATES)):
        weight = scalars.mapped(
            "alpha", partial(tails.power_law_weight, k=k), [alpha], reader.levels
        )
        yield {
            Key(couplings, tails.decaying(string, k) if len(string) == 2 else string): pattern
            for (couplings, string), pattern in algebra.multiply(
                weight, inner, reader.levels
            ).items()
        }
    if not abs(scalars.plain_number(alpha)) <= tails.EXACT_EXPONENT:
        for distance in range(1, tails.CORRECTED + 1):
            rest = partial(tails.power_law_rest, distance=distance)
            weight = scalars.mapped("alpha", rest, [alpha], reader.levels)
            yield _on_pairs(reader, algebra.multiply(weight, inner, reader.levels), [(distance,)])


def _by_distance(reader: TextReader, reach: Terms) -> dict[float, list[Offsets]]:
    if reader.lattice is None:
        return {r: [(r,)] for r in range(1, scalars.integer(reach, "range", 1, MAX_RANGE) + 1)}
    longest = scalars.plain_number(reach)
    if not (longest.real >= 1 and longest.imag == 0):
        raise InputError("range must be a distance of at least 1, that of nearest neighbours.")
    steps: dict[float, list[Offsets]] = {}
    for distance, offsets in reader.lattice.pairs_within(longest.real):
        steps.setdefault(round(distance, 13), []).append(offsets)
    return steps


def _on_pairs(reader: TextReader, terms: Terms, steps: list[Any]) -> Terms:
    if reader.lattice or reader.system.extent:
        return reader.counted(bonds.spread(terms, steps))
    ((distance,),) = steps
    stretched: Terms = {
        Key(couplings, tuple((site * distance, index) for site, index in string)): pattern
        for (couplings, string), pattern in terms.items()
    }
    return reader.counted(stretched)


def read_of_operator(reader: TextReader, name: str) -> Terms:
    """dag(A) is the adjoint. The others put two-site words on some bonds of the lattice only."""
    cursor, lattice = reader.cursor, reader.lattice
    cursor.require("(")
    terms = reader.read_sum()
    if name == "dag":
        cursor.require(")")
        return algebra.adjoint(terms)
    if lattice is None:
        raise InputError(
            f"{name}(...) needs a lattice: lattice= in Python, --lattice in a command."
        )
    if not all(bonds.ON_A_BOND in couplings for couplings, _ in terms):
        raise InputError(f"{name}(...) takes two-site words only, as in {name}(ZZ).")
    if name == "along":
        cursor.require(",")
        if not any(step := reader.read_step(")")):
            raise InputError("along(...) needs a displacement that is not zero.")
        return bonds.over(terms, reader.system, [step])
    cursor.require(")")
    steps = [step for step in lattice.geometry.bonds if (step[0] == 0) == (name == "rungs")]
    return bonds.over(terms, reader.system, steps, length=1.0)


def _all_arguments(reader: TextReader, name: str) -> dict[str, Terms]:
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


def _written_arguments(reader: TextReader, name: str, known: list[str]) -> dict[str, Terms]:
    cursor = reader.cursor
    arguments: dict[str, Terms] = {}
    if not cursor.take("("):
        return arguments
    while not cursor.take(")"):
        key = _read_keyword(cursor, name, known)
        if key in arguments:
            raise InputError(f"{name} was given '{key}' twice.")
        is_endless = key == "range" and cursor.next.text == "inf" and "inf" not in reader.parameters
        arguments[key] = ENDLESS if is_endless and cursor.advance() else reader.read_sum()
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


def read_pulse(reader: TextReader) -> Terms:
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


def _read_numbers(reader: TextReader, keyword: str) -> list[complex]:
    _skip_keyword(reader.cursor, keyword)
    if reader.cursor.next.kind == "knots":
        return plain_numbers(reader.cursor.advance().text)
    if not reader.cursor.take("["):
        raise reader.cursor.error("Write a pulse as Pulse([times], [values], kind)")
    return [scalars.plain_number(entry) for entry in reader.read_list()]


def _skip_keyword(cursor: Cursor, keyword: str) -> None:
    """An argument of a pulse may carry its name, as in Python."""
    if cursor.take(keyword):
        cursor.require("=")
