"""Numbers, tensors and functions of time as factors of operators, and functions of them."""

import cmath
import numbers
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg
import torch
from torch import Tensor

from torchcps.errors import InputError
from torchcps.models import terms as algebra
from torchcps.models.letters import FERMIONIC, letter_matrix
from torchcps.models.pulse import Pulse
from torchcps.models.spins import snap
from torchcps.models.terms import EMPTY_STRING, IDENTITY, Coupling, Couplings, Key, Terms

FUNCTIONS = ("sin", "cos", "tan", "sinh", "cosh", "tanh", "exp", "log", "sqrt", "abs")
MAX_POWER = 16
MAX_FLOAT_BITS = 1023  # a longer integer overflows a float


def _is_numpy_number(value: Any) -> bool:
    """SciPy's splines, np.where and np.piecewise give arrays without axes in place of numbers."""
    if not isinstance(value, np.ndarray | np.generic):
        return False
    return value.size == 1 and value.dtype.kind in "biufc"


def _checked(name: str, value: Any) -> Any:
    """One finite number, or a tensor without axes in double precision."""
    if isinstance(value, Tensor) and value.numel() == 1:
        dtype = torch.complex128 if value.is_complex() else torch.float64
        value = value.reshape(()).as_subclass(Tensor).to(dtype)
    elif _is_numpy_number(value):
        value = value.item()
    elif not isinstance(value, numbers.Number):
        raise InputError(f"{name} must be one number, not {value!r}.")
    overflows = isinstance(value, int) and value.bit_length() > MAX_FLOAT_BITS
    if overflows or not cmath.isfinite(algebra.as_number(value)):
        raise InputError(f"{name} is NaN or infinite.")
    return value


def coupling(name: str, value: Callable[[Any], Any], timed: bool) -> Terms:
    """The identity times value(time), which is read and checked anew at each use."""

    def read(time: float | None) -> Any:
        if timed and time is None:
            raise InputError("The operator depends on time. Fix a time first, as in H.at(0.5).")
        return _checked(f"{name} at t = {time}" if timed else name, value(time))

    if not timed:
        read(None)  # to report a bad value where it is given
    factor = Coupling(read, timed, has_knots=isinstance(value, Pulse))
    return {Key((factor,), EMPTY_STRING): np.ones(1, dtype=complex)}


class _Missing(Coupling):
    """The entry that a list by bond lacks on the last site."""


def missing(error: InputError) -> Terms:
    """A number that raises this error, if any term turns out to need it."""

    def read(time: float | None) -> Any:
        raise error

    return {Key((_Missing(read, is_real=True),), EMPTY_STRING): np.ones(1, dtype=complex)}


def _missing_in(terms: Terms) -> Terms:
    return {key: one for key, one in terms.items() if _Missing in map(type, key[0])}


def require_none_missing(terms: Terms) -> None:
    for couplings, _ in _missing_in(terms):
        algebra.weight(tuple(one for one in couplings if isinstance(one, _Missing)), None)


TIME = coupling("t", lambda time: time, timed=True)


def over_cell(entries: list[Terms], levels: int) -> Terms:
    """The terms that equal entries[n] on site n of each unit cell."""
    if not entries:
        raise InputError("A list of couplings needs at least one entry.")
    cell = algebra.common_cell([len(entries), *map(algebra.cell_of, entries)])
    patterns: Terms = {}
    for site, entry in enumerate(entries * (cell // len(entries))):
        for key, pattern in entry.items():
            whole = patterns.setdefault(key, np.zeros(cell, dtype=complex))
            whole[site] = pattern[site % len(pattern)]
    return algebra.collect(patterns.items())


def entries_of(
    name: str, value: Any, levels: int, grid: tuple[int, ...] | None = None
) -> list[Terms] | None:
    """Those of a list, or of an array in the shape of this `grid`. None for anything else."""
    if isinstance(value, Tensor) and (value.ndim == 1 or value.shape == grid):
        return [_entry(name, value, n) for n in range(value.numel())]
    if grid and not isinstance(value, Tensor) and np.array(value, dtype=object).shape == grid:
        value = np.array(value, dtype=object).ravel().tolist()
    if isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim):
        return [scalar(name, entry, levels) for entry in value]
    return None


def scalar(name: str, value: Any, levels: int) -> Terms:
    """A number, a tensor, a function of time, or a list of these over a unit cell."""
    if isinstance(value, np.ndarray):
        value = value.tolist()
    if (entries := entries_of(name, value, levels)) is not None:
        return over_cell(entries, levels)
    if isinstance(value, Tensor):
        return coupling(name, lambda _: value, timed=False)
    if callable(value):
        return coupling(name, value, timed=True)
    return algebra.constant(_checked(name, value))


def _entry(name: str, vector: Tensor, n: int) -> Terms:
    return coupling(name, lambda _: vector.reshape(-1)[n], timed=False)


def _evaluate(terms: Terms, site: int, time: float | None) -> Any:
    """The value of a scalar on one site at one time."""
    total: Any = 0.0
    for (couplings, _), pattern in terms.items():
        value = complex(pattern[site % len(pattern)])
        coefficient = value if value.imag else value.real  # so that a real tensor stays real
        total = total + coefficient * algebra.weight(couplings, time)
    return total


def mapped(name: str, function: Callable[..., Any], arguments: list[Terms], levels: int) -> Terms:
    """Apply a function of numbers to scalars, site by site over their unit cell."""
    cell = algebra.common_cell(map(algebra.cell_of, arguments))
    entries = [_map_on_site(name, function, arguments, site) for site in range(cell)]
    return entries[0] if cell == 1 else over_cell(entries, levels)


def _map_on_site(
    name: str, function: Callable[..., Any], arguments: list[Terms], site: int
) -> Terms:
    """The function's value on one site: a number if the arguments are known, or else a coupling."""
    arguments = [
        {key: pattern for key, pattern in terms.items() if pattern[site % len(pattern)]}
        for terms in arguments
    ]
    if lacking := next(filter(None, map(_missing_in, arguments)), None):
        return lacking

    def value(time: float | None) -> Any:
        try:
            return function(*(_evaluate(argument, site, time) for argument in arguments))
        except InputError:
            raise
        except (ArithmeticError, ValueError):
            return cmath.nan  # which `_checked` reports by name

    if not any(map(algebra.has_couplings, arguments)):
        return algebra.constant(_checked(name, value(None)))
    timed = any(map(algebra.is_timed, arguments))
    return coupling(name, value, timed)


def apply_function(name: str, argument: Terms, levels: int) -> Terms:
    """One of `FUNCTIONS` of a scalar, or the exponential of an operator on one site."""

    def function(x: Any) -> Any:
        if name == "abs":
            return abs(x)
        library = torch if isinstance(x, Tensor) else cmath
        return getattr(library, name)(x)

    if algebra.is_scalar(argument):
        return mapped(f"{name}(...)", function, [argument], levels)
    if name != "exp":
        raise InputError(f"{name} takes a number, not an operator.")
    site, matrix = site_matrix(argument, levels, "The argument of exp")
    with np.errstate(all="ignore"):
        exponential = scipy.linalg.expm(matrix)
    if not np.isfinite(exponential).all():
        raise InputError("exp(...) is NaN or infinite.")
    is_fermionic = any(index >= FERMIONIC for _, string in argument for _, index in string)
    return algebra.on_site(snap(exponential), site, is_fermionic)


def site_matrix(terms: Terms, levels: int, name: str) -> tuple[int, np.ndarray]:
    """The site and the matrix of an operator that acts on one site."""
    sites = algebra.support(terms)
    if len(sites) > 1 or algebra.cell_of(terms) > 1 or algebra.has_couplings(terms):
        raise InputError(f"{name} must act on one site, with plain numbers as coefficients.")
    matrix = np.zeros((levels, levels), dtype=complex)
    for (_, string), pattern in terms.items():
        _, index = string[0] if string else (None, 0)  # matrix 0 is the identity
        matrix += pattern[0] * letter_matrix(levels, index)
    return min(sites, default=0), matrix


def reciprocal(terms: Terms, levels: int) -> Terms:
    if not algebra.is_scalar(terms):
        raise InputError("An operator cannot be a divisor.")
    return mapped("A quotient (a division by zero?)", lambda x: 1 / x, [terms], levels)


def plain_number(terms: Terms) -> complex:
    """The value of a constant, and NaN for anything else."""
    plain = all(key == IDENTITY and len(pattern) == 1 for key, pattern in terms.items())
    return complex(_evaluate(terms, 0, None)) if plain else cmath.nan


def at_time(terms: Terms, time: float) -> Terms:
    """The terms at one time. Couplings that want gradients stay tensors, the rest are numbers."""
    parts: list[Terms] = []
    for couplings, part in algebra.split(terms).items():
        weight = algebra.weight(couplings, time)
        if isinstance(weight, Tensor) and weight.requires_grad:
            fixed = (_held_at(couplings, time),)
            parts.append({Key(fixed, string): pattern for (_, string), pattern in part.items()})
        else:
            parts.append(algebra.scale(part, algebra.as_number(weight)))
    return algebra.add(*parts)


def _held_at(couplings: Couplings, time: float) -> Coupling:
    """The product of some couplings with the clock stopped. Their tensors are still read anew."""
    return Coupling(lambda _: algebra.weight(couplings, time))


def integer(terms: Terms, name: str, least: int, most: int) -> int:
    """The value of a constant that must be a whole number within bounds."""
    value = plain_number(terms)
    if not (least <= value.real <= most and value == round(value.real)):
        raise InputError(f"{name} must be a whole number from {least} to the limit of {most}.")
    return round(value.real)


def power(base: Terms, exponent: Terms, levels: int) -> Terms:
    """Any power of a scalar, or a small whole power of an operator."""
    if not algebra.is_scalar(exponent):
        raise InputError("An operator cannot be an exponent. For one site, write exp(...).")
    if algebra.is_scalar(base):
        return mapped("A power", pow, [base, exponent], levels)
    result = algebra.constant(1)
    for _ in range(integer(exponent, "The power of an operator", 0, MAX_POWER)):
        result = algebra.multiply(result, base, levels)
    return result
