"""Operators and Hamiltonians as users hold them."""

import unicodedata
from collections.abc import Sequence
from typing import Any

import numpy as np

from torchcps.errors import InputError, finite_number, suggestion, warn, whole_number
from torchcps.models import scalars
from torchcps.models import terms as algebra
from torchcps.models.spins import levels_of, spin_name
from torchcps.models.terms import MAX_RANGE, String, Terms
from torchcps.models.text import Reader, is_reserved
from torchcps.models.tokens import is_pulse_text


class Operator:
    """A local operator, from text such as "ZZ + 0.5*X" or from other operators by +, -, *, / and **.

    Keyword arguments give the parameters that the text names: numbers, tensors (read anew at each use, with their
    gradients), functions of time, other operators, or lists over a unit cell. `op[3]` is `op` three sites on.
    """

    __array_ufunc__ = None  # so that a NumPy number on the left defers to __rmul__
    __iter__ = None  # indexing translates, and never ends

    levels: int
    terms: Terms
    _sources: list[tuple[str, Terms]]

    def __init__(
        self, text: "str | Operator", /, spin: float | str | None = None, **parameters: Any
    ) -> None:
        if isinstance(text, Operator):
            if parameters:
                raise InputError(
                    f"The parameter '{next(iter(parameters))}' is unused: only text has parameters."
                )
            require_levels(text, text.levels if spin is None else levels_of(spin))
            self.levels, self.terms, self._sources = text.levels, text.terms, text._sources
            return
        if not isinstance(text, str):
            raise InputError(
                f"An operator is text such as '-ZZ + 0.5*X' or an Operator, not {type(text).__name__}."
            )
        self.levels = 2 if spin is None else levels_of(spin)
        reader = read(text, self.levels, parameters)
        require_used(parameters, reader.used)
        self.terms, self._sources = reader.terms, reader.summands

    @staticmethod
    def from_terms(
        terms: Terms, levels: int, sources: Sequence[tuple[str, Terms]] = ()
    ) -> "Operator":
        operator = Operator.__new__(Operator)
        operator.levels, operator.terms, operator._sources = levels, terms, list(sources)
        return operator

    @staticmethod
    def from_matrix(matrix: Any) -> "Operator":
        """An operator on one site. Rows and columns run from the largest Sz to the smallest."""
        if getattr(matrix, "requires_grad", False):
            raise InputError(
                "A matrix takes no gradient. Detach it, or write the operator as a sum with tensor couplings."
            )
        values = np.asarray(matrix, dtype=complex)
        if values.ndim != 2 or values.shape[0] != values.shape[1] or not np.isfinite(values).all():
            raise InputError(
                f"A matrix on one site must be square and finite. This one has the shape {values.shape}."
            )
        return Operator.from_terms(algebra.on_site(values), levels_of((len(values) - 1) / 2))

    @property
    def spin(self) -> float:
        return (self.levels - 1) / 2

    @property
    def cell(self) -> int:
        """The number of sites after which the couplings repeat."""
        return algebra.cell_of(self.terms)

    @property
    def time_dependent(self) -> bool:
        return algebra.is_timed(self.terms)

    def at(self, time: float) -> "Operator":
        """The operator at one time, with plain numbers for the couplings that want no gradient."""
        return Operator.from_terms(
            scalars.at_time(self.terms, finite_number("time", time)), self.levels
        )

    def _coerce(self, other: Any) -> Terms:
        if isinstance(other, Operator | str):
            return as_operator(other, self.levels).terms
        return scalars.scalar("A coefficient", other, self.levels)

    def __add__(self, other: Any) -> "Operator":
        return Operator.from_terms(algebra.add(self.terms, self._coerce(other)), self.levels)

    __radd__ = __add__

    def __neg__(self) -> "Operator":
        return self * -1

    def __sub__(self, other: Any) -> "Operator":
        return -(-self + other)

    def __rsub__(self, other: Any) -> "Operator":
        return -self + other

    def __mul__(self, other: Any) -> "Operator":
        return Operator.from_terms(
            algebra.multiply(self.terms, self._coerce(other), self.levels), self.levels
        )

    def __rmul__(self, other: Any) -> "Operator":
        return Operator.from_terms(
            algebra.multiply(self._coerce(other), self.terms, self.levels), self.levels
        )

    def __truediv__(self, other: Any) -> "Operator":
        return self * Operator.from_terms(
            scalars.reciprocal(self._coerce(other), self.levels), self.levels
        )

    def __pow__(self, exponent: int) -> "Operator":
        return Operator.from_terms(
            scalars.power(self.terms, self._coerce(exponent), self.levels), self.levels
        )

    def __getitem__(self, sites: int) -> "Operator":
        sites = whole_number("A distance", sites, -MAX_RANGE, MAX_RANGE)
        return Operator.from_terms(algebra.translate(self.terms, sites), self.levels)

    def __repr__(self) -> str:
        shown = (
            " + ".join(text for text, _ in self._sources).replace("+ -", "-")
            or f"{len(self.terms)} terms"
        )
        return f"{type(self).__name__}({shown!r}, spin={spin_name(self.levels)})"


class Hamiltonian(Operator):
    """A Hermitian operator summed over all sites: `Hamiltonian("-ZZ + h*X", h=1.5)` is −Σ Z_i Z_(i+1) + 1.5 Σ X_i."""

    def __init__(
        self, text: "str | Operator", /, spin: float | str | None = None, **parameters: Any
    ) -> None:
        super().__init__(text, spin, **parameters)
        self.terms = algebra.anchor(self.terms)
        if not self.time_dependent:
            self.terms_at()

    def terms_at(self, time: float | None = None) -> Terms:
        """The terms with real numbers as coefficients, or an error if they are not Hermitian at this time."""
        terms = algebra.freeze(self.terms, time)
        for (_, string), pattern in terms.items():
            if np.abs(pattern.imag).max() > 1e-12 * np.abs(pattern).max() and np.abs(
                pattern.imag
            ).max() > 1e-14 * size(terms):
                when = f" at t = {time:g}" if self.time_dependent else ""
                raise InputError(
                    f"The Hamiltonian is not Hermitian{when}, because of the term {self._blame(string, time)}. "
                    "Add its conjugate, or correct its coefficient."
                )
        return {key: pattern.real + 0j for key, pattern in terms.items() if pattern.real.any()}

    def _blame(self, string: String, time: float | None) -> str:
        guilty = [
            f"'{text}'"
            for text, terms in self._sources
            if np.any(
                algebra.freeze(algebra.anchor(terms), time).get(((), string), np.zeros(1)).imag
            )
        ]
        letters = ["", "X", "Y", "Z"] if self.levels == 2 else ["", "Sx", "Sy", "Sz"]
        word = (
            "*".join(f"{letters[n] if n < 4 else 'multipole'}[{site}]" for site, n in string) or "I"
        )
        return " with ".join(guilty) or f"'{word}'"


def size(terms: Terms) -> float:
    """The largest coefficient apart from a constant: the scale of energies and frequencies."""
    return max(
        (float(np.abs(pattern).max()) for (_, string), pattern in terms.items() if string),
        default=1.0,
    )


def read(text: str, levels: int, parameters: dict[str, Any]) -> Reader:
    values = {}
    for name, value in parameters.items():
        if is_reserved(name):
            raise InputError(
                f"'{name}' cannot be a parameter: it is the name of an operator, a model, a function or time."
            )
        if isinstance(value, Operator):
            terms = require_levels(value, levels).terms
        elif isinstance(value, str) and is_pulse_text(value):
            terms = Reader(value, levels, {}).terms
        else:
            terms = scalars.scalar(f"The parameter '{name}'", value, levels)
        values[unicodedata.normalize("NFKC", name)] = terms
    reader = Reader(text, levels, values)
    warn(*reader.doubts)
    return reader


def require_used(parameters: dict[str, Any], used: set[str]) -> None:
    for name in parameters:
        if unicodedata.normalize("NFKC", name) not in used:
            raise InputError(
                f"The parameter '{name}' is unused: the text does not name it.{suggestion(name, used)}"
            )


def require_levels(operator: Operator, levels: int) -> Operator:
    if operator.levels != levels:
        raise InputError(
            f"The operator is for spin {spin_name(operator.levels)}, but spin {spin_name(levels)} is needed here."
        )
    return operator


def as_operator(operator: str | Operator, levels: int) -> Operator:
    if isinstance(operator, Operator):
        return require_levels(operator, levels)
    return Operator(operator, spin=(levels - 1) / 2)


def as_hamiltonian(hamiltonian: str | Operator, levels: int | None = None) -> Hamiltonian:
    if levels is not None:
        hamiltonian = as_operator(hamiltonian, levels)
    return hamiltonian if isinstance(hamiltonian, Hamiltonian) else Hamiltonian(hamiltonian)
