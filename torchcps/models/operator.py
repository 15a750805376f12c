"""Operators and Hamiltonians as users hold them."""

import math
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from torchcps.errors import InputError, finite_number, suggestion, warn, whole_number
from torchcps.models import bonds, scalars
from torchcps.models import terms as algebra
from torchcps.models.lattices import Lattice
from torchcps.models.pulse import Pulse
from torchcps.models.sites import Site
from torchcps.models.spins import levels_of, spin_name
from torchcps.models.system import System, names_in
from torchcps.models.tails import ENDLESS
from torchcps.models.terms import MAX_RANGE, NO_COUPLINGS, Key, String, Terms
from torchcps.models.text import Reader, Summand, is_reserved
from torchcps.models.tokens import is_pulse_text


class Operator:
    """A local operator, such as ZZ + 0.5*X.

    Operators combine with each other, with text and with numbers by +, -, *, / and **.
    `op[3]` is `op` three sites on.

    Args:
        text: the operator's formula, or another operator. The letters of a word such as ZZ act
            on successive sites.
        spin: the spin of each site, as 1, 1.5 or "3/2". By default it is 1/2 for text.
        site: in place of a spin, "boson(n)" with up to n bosons, "clock(q)", or a dictionary from
            names to your own matrices.
        lattice: "ladder(legs)", or "square(L)", "triangular(L)" or "honeycomb(L)" on a helix of
            circumference L. "square(L, cylinder)" has no twist. A two-site word then runs over
            all nearest bonds, and `op[1, 0]` is a displacement.
        **parameters: the values of the names in the text: numbers, tensors (read anew at each use,
            with their gradients), functions of time, other operators, or lists over a unit cell.

    Returns:
        An operator that a state can measure, or that a `Hamiltonian` can sum over the chain.

    Raises:
        InputError: if the text cannot be read, or a parameter is missing or unused.

    Example:
        >>> z = tc.Operator("Z")
        >>> pair = z * z[3] + tc.Operator("h*X", h=0.5)
        >>> round(tc.CPS.product("+x", overlap=1).expect(pair).item(), 6)
        0.5
    """

    __array_ufunc__ = None  # so that a NumPy number on the left defers to __rmul__
    __iter__ = None  # indexing translates, and never ends

    system: System
    """Its kind of site and its lattice. For the package's own use."""

    terms: Terms
    """The operator as a sum of strings of basis matrices. For the package's own use."""

    _sources: list[Summand]
    _parameters: dict[str, Any]

    def __init__(
        self,
        text: "str | Operator",
        /,
        spin: float | str | None = None,
        *,
        site: Any = None,
        lattice: Any = None,
        **parameters: Any,
    ) -> None:
        # A parameter may bear either name, and is then no text.
        site, lattice = _sorted_out(parameters, site=site, lattice=lattice)
        system = System.read(spin, site, lattice, parameters)
        if isinstance(text, Operator):
            is_named = spin is not None or site is not None
            self._copy(text, system if is_named else replace(system, levels=text.levels))
            used = set()
        elif isinstance(text, str):
            reader = read(text, system, parameters)
            self.system, self.terms, self._sources = system, reader.terms, reader.summands
            self._parameters, used = parameters, reader.used
        else:
            raise InputError(
                "An operator is text such as '-ZZ + 0.5*X' or an Operator, "
                f"not {type(text).__name__}."
            )
        require_used(parameters, used | names_in(site, lattice), isinstance(text, str))

    def _copy(self, other: "Operator", system: System) -> None:
        self.system, self.terms = _joined(system, other), other.terms
        self._sources, self._parameters = other._sources, other._parameters

    @property
    def levels(self) -> int:
        """The number of states of one site. For the package's own use."""
        return self.system.levels

    @staticmethod
    def from_terms(
        terms: Terms, system: System, sources: Sequence[tuple[str, Terms]] = ()
    ) -> "Operator":
        """Wrap terms that are already built. For the package's own use.

        Args:
            terms: the operator's terms, which are neither checked nor copied.
            system: the kind of site and the lattice.
            sources: the text and the terms of each summand, for messages to quote.

        Returns:
            The operator with these terms.
        """
        operator = Operator.__new__(Operator)
        operator.system = system
        operator.terms = terms
        operator._sources = [Summand(*source) for source in sources]
        operator._parameters = {}
        return operator

    @staticmethod
    def from_matrix(matrix: Any) -> "Operator":
        """An operator on one site, from its matrix.

        Args:
            matrix: a square array of side 2S + 1. Rows and columns run from the largest Sz to the
                smallest. It takes no gradient.

        Returns:
            The operator on site 0, for the spin that the size of the matrix implies.

        Example:
            >>> up = tc.Operator.from_matrix([[1, 0], [0, 0]])
            >>> round(tc.CPS.product("+x", overlap=1).expect(up).item(), 6)
            0.5
        """
        if getattr(matrix, "requires_grad", False):
            raise InputError(
                "A matrix takes no gradient. "
                "Detach it, or write the operator as a sum with tensor couplings."
            )
        values = np.asarray(matrix, dtype=complex)
        is_square = values.ndim == 2 and values.shape[0] == values.shape[1]
        if not is_square or not np.isfinite(values).all():
            raise InputError(
                "A matrix on one site must be square and finite. "
                f"This one has the shape {values.shape}."
            )
        spin = (len(values) - 1) / 2
        return Operator.from_terms(algebra.on_site(values), System(levels_of(spin)))

    @property
    def spin(self) -> float:
        """The spin of each site.

        Returns:
            S, a multiple of 0.5.

        Example:
            >>> tc.Operator("SzSz", spin="3/2").spin
            1.5
        """
        return (self.levels - 1) / 2

    @property
    def cell(self) -> int:
        """The length of the unit cell.

        Returns:
            The number of sites after which the couplings repeat.

        Example:
            >>> tc.Operator("J*ZZ", J=[1.0, 0.5]).cell
            2
        """
        return math.lcm(algebra.cell_of(self.terms), self.system.cell)

    @property
    def time_dependent(self) -> bool:
        """Whether the operator depends on time.

        Returns:
            True if a coupling names `t`, or is a pulse or a function.

        Example:
            >>> tc.Operator("cos(t)*X").time_dependent
            True
        """
        return algebra.is_timed(self.terms)

    def adjoint(self) -> "Operator":
        """The Hermitian conjugate, which text writes as dag(...).

        Returns:
            A new operator.

        Example:
            >>> hop = tc.Operator("BdB", site="boson(2)")
            >>> tc.Hamiltonian(hop + hop.adjoint()).cell
            1
        """
        return self._with(algebra.adjoint(self.terms))

    def at(self, time: float) -> "Operator":
        """The operator at one time.

        Args:
            time: the time at which to read the couplings.

        Returns:
            An operator that does not depend on time. Couplings that want gradients keep them,
            and the others become plain numbers.

        Example:
            >>> ramp = tc.Operator("2*t*Z")
            >>> round(tc.CPS.product("+z", overlap=1).expect(ramp.at(0.25)).item(), 6)
            0.5
        """
        return self._with(scalars.at_time(self.terms, finite_number("time", time)))

    def _with(self, terms: Terms, operand: Any = None) -> "Operator":
        """Another operator on the same kind of site and lattice, or on those of an operand."""
        system = self.system
        if isinstance(operand, Operator):
            system = _joined(_joined(system, operand), self)
        return Operator.from_terms(terms, system)

    def _terms_of(self, operand: Any) -> Terms:
        if isinstance(operand, Operator | str):
            return as_operator(operand, self.system).terms
        return scalars.scalar("A coefficient", operand, self.levels)

    def __add__(self, other: Any) -> "Operator":
        return self._with(algebra.add(self.terms, self._terms_of(other)), other)

    __radd__ = __add__

    def __neg__(self) -> "Operator":
        return self * -1

    def __sub__(self, other: Any) -> "Operator":
        return -(-self + other)  # `other` may be text, which cannot be negated

    def __rsub__(self, other: Any) -> "Operator":
        return -self + other

    def __mul__(self, other: Any) -> "Operator":
        return self._with(algebra.multiply(self.terms, self._terms_of(other), self.levels), other)

    def __rmul__(self, other: Any) -> "Operator":
        return self._with(algebra.multiply(self._terms_of(other), self.terms, self.levels))

    def __truediv__(self, other: Any) -> "Operator":
        return self * self._with(scalars.reciprocal(self._terms_of(other), self.levels))

    def __pow__(self, exponent: int) -> "Operator":
        return self._with(scalars.power(self.terms, self._terms_of(exponent), self.levels))

    def __getitem__(self, sites: int | tuple[int, ...]) -> "Operator":
        if lattice := self.system.lattice:
            entries = sites if isinstance(sites, tuple) else (sites,)
            whole = [whole_number("A displacement", one, -MAX_RANGE, MAX_RANGE) for one in entries]
            return self._with(
                bonds.displaced(self.terms, lattice.offsets(lattice.read_step(whole)))
            )
        sites = whole_number("A distance", sites, -MAX_RANGE, MAX_RANGE)
        return self._with(algebra.translate(self.terms, sites))

    def describe(self) -> str:
        """The formula with the values of its parameters. For the package's own use."""
        values = [f"{name} = {brief(value)}" for name, value in self._parameters.items()]
        return ", ".join([self._formula(), *values])

    def _formula(self) -> str:
        formula = " + ".join(source.text for source in self._sources).replace("+ -", "-")
        return formula or f"{len(self.terms)} terms"

    def __repr__(self) -> str:
        spin = "" if self.system.site else f", spin={spin_name(self.levels)}"
        return f"{type(self).__name__}({self._formula()!r}{spin}{self.system.keywords()})"


def brief(value: Any) -> str:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, int | float):
        return f"{value:g}"
    text = "f(t)" if callable(value) and not isinstance(value, Pulse) else str(value)
    return text if len(text) <= 40 else text[:37] + "..."


class Hamiltonian(Operator):
    """A Hermitian operator summed over all sites.

    `Hamiltonian("-ZZ + h*X", h=1.5)` is −Σ Z_i Z_(i+1) + 1.5 Σ X_i.

    Args:
        text: the formula of one site's terms, a named model such as "ising(h=1.5)", or an
            `Operator`.
        spin: the spin of each site, as 1, 1.5 or "3/2". By default it is 1/2 for text.
        site, lattice, **parameters: as for `Operator`.

    Returns:
        The Hamiltonian of the infinite chain.

    Raises:
        InputError: if the text cannot be read, or the sum is not Hermitian. One that depends on
            time is checked at each time at which it is used.

    Example:
        >>> H = tc.Hamiltonian("-ZZ + h*X", h=1.5)
        >>> round(tc.CPS.product("+x", overlap=1).energy(H).item(), 6)
        1.5
    """

    def __init__(
        self,
        text: "str | Operator",
        /,
        spin: float | str | None = None,
        *,
        site: Any = None,
        lattice: Any = None,
        **parameters: Any,
    ) -> None:
        super().__init__(text, spin, site=site, lattice=lattice, **parameters)
        self.terms = algebra.anchor(self.terms)
        if not self.time_dependent:
            self.terms_at()  # to refuse at once what is not Hermitian

    def terms_at(self, time: float | None = None) -> Terms:
        """The terms with every coupling read. For the package's own use.

        Args:
            time: needed only if the Hamiltonian depends on time.

        Returns:
            Terms without couplings, whose coefficients have no imaginary part.

        Raises:
            InputError: if the Hamiltonian is not Hermitian at this time.
        """
        terms = algebra.freeze(self.terms, time)
        for (_, string), pattern in terms.items():
            if _is_complex(pattern, terms):
                when = f" at t = {time:g}" if self.time_dependent else ""
                culprit = self._quote_complex_term(string, time)
                raise InputError(
                    f"The Hamiltonian is not Hermitian{when}, because of the term {culprit}. "
                    "Add its conjugate, or correct its coefficient."
                )
        return {key: pattern.real + 0j for key, pattern in terms.items() if pattern.real.any()}

    def frozen(self, system: System) -> "Hamiltonian":
        """With its couplings as they are now, under the same name. For the package's own use."""
        fixed = Hamiltonian(Operator.from_terms(self.terms_at(), system))
        fixed._sources, fixed._parameters = self._sources, self._parameters
        return fixed

    def _quote_complex_term(self, string: String, time: float | None) -> str:
        """The summands that give a string a complex coefficient, or else the string itself."""
        quoted = []
        for source in self._sources:
            terms = algebra.freeze(algebra.anchor(source.terms), time)
            pattern = terms.get(Key(NO_COUPLINGS, string))
            if pattern is not None and pattern.imag.any():
                quoted.append(f"'{source.text}'")
        return " with ".join(quoted) or f"'{_spell(string, self.levels)}'"


def _is_complex(pattern: np.ndarray, terms: Terms) -> bool:
    """Whether an imaginary part is beyond the rounding of its own term, and of the largest."""
    imaginary = np.abs(pattern.imag).max()
    return imaginary > 1e-12 * np.abs(pattern).max() and imaginary > 1e-14 * size(terms)


def _spell(string: String, levels: int) -> str:
    """A string as text, such as X[0]*Y[1]."""
    letters = {1: "X", 2: "Y", 3: "Z"} if levels == 2 else {1: "Sx", 2: "Sy", 3: "Sz"}
    factors = [f"{letters.get(index, 'multipole')}[{site}]" for site, index in string]
    return "*".join(factors) or "I"


def size(terms: Terms) -> float:
    """The largest coefficient apart from a constant: the scale of energies and frequencies."""
    patterns = (pattern for (_, string), pattern in terms.items() if string)
    return max((float(np.abs(pattern).max()) for pattern in patterns), default=1.0)


def read(text: str, system: System, parameters: dict[str, Any]) -> Reader:
    """Read text with these parameters, and warn of its doubtful forms. Some may go unused."""
    values = {
        _as_in_text(name): _parameter_terms(name, value, system)
        for name, value in parameters.items()
    }
    reader = Reader(text, system, values)
    warn(*reader.doubts)
    return reader


def _as_in_text(name: str) -> str:
    """Text is normalised before it is read, so the name of a parameter must be too."""
    return unicodedata.normalize("NFKC", name)


def _sorted_out(parameters: dict[str, Any], **keywords: Any) -> list[Any]:
    """The keywords' values. One that only a parameter could have goes among the parameters."""
    for name, value in keywords.items():
        is_text = isinstance(value, str) and not is_pulse_text(value)
        if not (value is None or is_text or isinstance(value, Mapping | Site | Lattice)):
            parameters[name], keywords[name] = value, None
    return list(keywords.values())


def _parameter_terms(name: str, value: Any, system: System) -> Terms:
    if is_reserved(name, system.site):
        raise InputError(
            f"'{name}' cannot be a parameter: "
            "it is the name of an operator, a model, a function or time."
        )
    if name == "range" and isinstance(value, float) and value == math.inf:
        return ENDLESS
    if isinstance(value, Operator):
        return as_operator(value, system).terms
    if isinstance(value, str) and is_pulse_text(value):
        return Reader(value, system, {}).terms
    return scalars.scalar(f"The parameter '{name}'", value, system.levels)


def require_used(parameters: dict[str, Any], used: set[str], has_text: bool = True) -> None:
    """A parameter that the text does not name is most likely misspelt."""
    for name in parameters:
        if _as_in_text(name) not in used:
            cause = "the text does not name it" if has_text else "only text has parameters"
            raise InputError(f"The parameter '{name}' is unused: {cause}.{suggestion(name, used)}")


def _joined(system: System, operator: Operator) -> System:
    if system.lattice and not operator.system.lattice and algebra.support(operator.terms) - {0}:
        raise InputError(
            f"The operator couples the sites of a chain, but {system.lattice} is needed here. "
            f"Make it with lattice='{system.lattice}', or give it as text."
        )
    return system.joined(operator.system)


def as_operator(operator: str | Operator, system: System) -> Operator:
    """Text or an operator, checked against a kind of site and a lattice."""
    if isinstance(operator, Operator):
        _joined(system, operator)
        return operator
    spin = None if system.site else (system.levels - 1) / 2
    return Operator(operator, spin, site=system.site, lattice=system.lattice)


def as_hamiltonian(hamiltonian: str | Operator, system: System | None = None) -> Hamiltonian:
    """Text or an operator, as a Hamiltonian. By default, text is for a chain of spin 1/2."""
    if system is not None:
        hamiltonian = as_operator(hamiltonian, system)
    return hamiltonian if isinstance(hamiltonian, Hamiltonian) else Hamiltonian(hamiltonian)
