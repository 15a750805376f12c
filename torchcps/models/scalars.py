"""Numbers, tensors and functions of time as factors of operators, and functions of them."""

import cmath
import numbers
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import scipy.linalg
import torch
from torch import Tensor

from torchcps.errors import InputError
from torchcps.models import terms as algebra
from torchcps.models.pulse import Pulse
from torchcps.models.spins import site_basis, snap
from torchcps.models.terms import Coupling, Terms

FUNCTIONS = ("sin", "cos", "tan", "sinh", "cosh", "tanh", "exp", "log", "sqrt", "abs")
MAX_POWER = 16


def _checked(name: str, value: Any) -> Any:
    if isinstance(value, Tensor) and value.numel() == 1:
        dtype = torch.complex128 if value.is_complex() else torch.float64
        value = value.as_subclass(Tensor).reshape(()).to(dtype)
    elif (
        isinstance(value, np.ndarray | np.generic)
        and value.size == 1
        and value.dtype.kind in "biufc"
    ):
        value = value.item()  # SciPy's splines, np.where and np.piecewise give arrays without axes
    elif not isinstance(value, numbers.Number):
        raise InputError(f"{name} must be one number, not {value!r}.")
    if (isinstance(value, int) and value.bit_length() > 1023) or not cmath.isfinite(
        algebra.as_number(value)
    ):
        raise InputError(f"{name} is NaN or infinite.")
    return value


def _lazy(
    name: str, value: Callable[[Any], Any], timed: bool, knots: Iterable[float] = ()
) -> Terms:
    def read(time: float | None) -> Any:
        if timed and time is None:
            raise InputError("The operator depends on time. Fix a time first, as in H.at(0.5).")
        return _checked(f"{name} at t = {time}" if timed else name, value(time))

    if not timed:
        read(None)
    return {((Coupling(read, timed, frozenset(knots)),), ()): np.ones(1, dtype=complex)}


TIME = _lazy("t", lambda time: time, timed=True)


def over_cell(entries: list[Terms], levels: int) -> Terms:
    """The terms that equal entries[n] on site n of each unit cell."""
    if not entries:
        raise InputError("A list of couplings needs at least one entry.")
    masks = np.eye(algebra.common_cell([len(entries)]))
    return algebra.add(
        *(algebra.multiply(algebra.constant(masks[n]), e, levels) for n, e in enumerate(entries))
    )


def scalar(name: str, value: Any, levels: int) -> Terms:
    """A number, a tensor, a function of time, or a list of these over a unit cell."""
    if isinstance(value, np.ndarray):
        value = value.tolist()
    if isinstance(value, Tensor) and value.ndim == 1:
        return over_cell([_entry(name, value, n) for n in range(len(value))], levels)
    if isinstance(value, list | tuple):
        return over_cell([scalar(name, entry, levels) for entry in value], levels)
    if isinstance(value, Tensor):
        return _lazy(name, lambda _: value, timed=False)
    if callable(value):
        return _lazy(name, value, timed=True, knots=value.times if isinstance(value, Pulse) else ())
    return algebra.constant(_checked(name, value))


def _entry(name: str, vector: Tensor, n: int) -> Terms:
    return _lazy(name, lambda _: vector[n], timed=False)


def _evaluate(terms: Terms, site: int, time: float | None) -> Any:
    total: Any = 0.0
    for (couplings, _), pattern in terms.items():
        value = complex(pattern[site % len(pattern)])
        total = total + (value if value.imag else value.real) * algebra.weight(couplings, time)
    return total


def _map(name: str, function: Callable[..., Any], arguments: list[Terms], levels: int) -> Terms:
    """Apply a function of numbers, site by site over the cell, and later if the numbers are not known yet."""

    def on_site(site: int) -> Terms:
        def value(time: float | None) -> Any:
            try:
                return function(*(_evaluate(argument, site, time) for argument in arguments))
            except InputError:
                raise
            except (ArithmeticError, ValueError):
                return cmath.nan

        if any(couplings for argument in arguments for couplings, _ in argument):
            knots = frozenset().union(*map(algebra.knots_of, arguments))
            return _lazy(name, value, any(map(algebra.is_timed, arguments)), knots)
        return algebra.constant(_checked(name, value(None)))

    cell = algebra.common_cell(map(algebra.cell_of, arguments))
    return on_site(0) if cell == 1 else over_cell([on_site(site) for site in range(cell)], levels)


def apply_function(name: str, argument: Terms, levels: int) -> Terms:
    def function(x: Any) -> Any:
        if name == "abs":
            return abs(x)
        return getattr(torch if isinstance(x, Tensor) else cmath, name)(x)

    if algebra.is_scalar(argument):
        return _map(f"{name}(...)", function, [argument], levels)
    if name != "exp":
        raise InputError(f"{name} takes a number, not an operator.")
    site, matrix = site_matrix(argument, levels, "The argument of exp")
    with np.errstate(all="ignore"):
        exponential = scipy.linalg.expm(matrix)
    if not np.isfinite(exponential).all():
        raise InputError("exp(...) is NaN or infinite.")
    return algebra.on_site(snap(exponential), site)


def site_matrix(terms: Terms, levels: int, name: str) -> tuple[int, np.ndarray]:
    """The site and the matrix of an operator that acts on one site."""
    sites = {site for _, string in terms for site, _ in string}
    if len(sites) > 1 or algebra.cell_of(terms) > 1 or any(couplings for couplings, _ in terms):
        raise InputError(f"{name} must act on one site, with plain numbers as coefficients.")
    matrix = np.zeros((levels, levels), dtype=complex)
    for (_, string), pattern in terms.items():
        matrix += pattern[0] * site_basis(levels)[string[0][1] if string else 0]
    return min(sites, default=0), matrix


def reciprocal(terms: Terms, levels: int) -> Terms:
    if not algebra.is_scalar(terms):
        raise InputError("An operator cannot be a divisor.")
    return _map("A quotient (a division by zero?)", lambda x: 1 / x, [terms], levels)


def plain_number(terms: Terms) -> complex:
    """The value of a constant, and NaN for anything else."""
    plain = all(key == ((), ()) and len(pattern) == 1 for key, pattern in terms.items())
    return complex(_evaluate(terms, 0, None)) if plain else cmath.nan


def at_time(terms: Terms, time: float) -> Terms:
    """The terms at one time. Couplings that want gradients stay tensors, and the rest become numbers."""
    parts: list[Terms] = []
    for couplings, part in algebra.split(terms).items():
        weight = algebra.weight(couplings, time)
        if isinstance(weight, Tensor) and weight.requires_grad:
            fixed = Coupling(lambda _, couplings=couplings: algebra.weight(couplings, time))  # type: ignore[misc]
            parts.append({((fixed,), string): pattern for (_, string), pattern in part.items()})
        else:
            parts.append(algebra.scale(part, algebra.as_number(weight)))
    return algebra.add(*parts)


def integer(terms: Terms, name: str, least: int, most: int) -> int:
    value = plain_number(terms)
    if not (least <= value.real <= most and value == round(value.real)):
        raise InputError(f"{name} must be a whole number from {least} to the limit of {most}.")
    return round(value.real)


def power(base: Terms, exponent: Terms, levels: int) -> Terms:
    if not algebra.is_scalar(exponent):
        raise InputError("An operator cannot be an exponent. For one site, write exp(...).")
    if algebra.is_scalar(base):
        return _map("A power", pow, [base, exponent], levels)
    result = algebra.constant(1)
    for _ in range(integer(exponent, "The power of an operator", 0, MAX_POWER)):
        result = algebra.multiply(result, base, levels)
    return result
