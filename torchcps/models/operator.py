"""Operators and Hamiltonians as users hold them."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from torchcps.errors import InputError, finite_number, warn, whole_number
from torchcps.models import bonds, fermions, finite, scalars
from torchcps.models import terms as algebra
from torchcps.models.frame import Frame
from torchcps.models.parameters import (
    as_in_text,
    brief,
    require_used,
    scalar_on,
    sorted_out,
    unless_named,
)
from torchcps.models.positions import Positions, read_positions
from torchcps.models.spins import levels_of, spin_name
from torchcps.models.system import System, names_in
from torchcps.models.tails import ENDLESS
from torchcps.models.terms import MAX_RANGE, NO_COUPLINGS, Key, String, Terms
from torchcps.models.text import Reader, Summand, is_reserved
from torchcps.models.tokens import is_pulse_text

OUTSTANDING = 100  # times the couplings of a usual site


class Recipe(NamedTuple):
    """How an operator was made, so that it can be made again on a finite system.

    Its terms cannot tell: that of N*N[1] which acts on one site alone is absent on the last.
    `method` is one of the first operand, "text" for a text with its parameters, or "sum".
    """

    method: str
    operands: tuple[Any, ...]


class Operator:
    """A local operator, such as ZZ + 0.5*X.

    Operators combine with each other, with text and with numbers by +, -, *, / and **.
    `op[3]` is `op` three sites on.

    Args:
        text: the operator's formula, or another operator. The letters of a word such as ZZ act
            on successive sites.
        spin: the spin of each site, as 1, 1.5 or "3/2". By default it is 1/2 for text.
        site: in place of a spin, "fermion", "electron", "projected_electron", "boson(n)" with
            up to n bosons, "clock(q)", or a dictionary from names to your own matrices.
        lattice: "ladder(legs)", or "square(L)", "triangular(L)", "honeycomb(L)" or "kagome(L)"
            on a helix of
            circumference L. "square(L, cylinder)" has no twist. A two-site word then runs over
            all nearest bonds, and `op[1, 0]` is a displacement. Or "plane", the infinite square
            lattice. Or the `Positions` of an array.
        length: makes the system finite, with so many sites, or columns of a lattice. `Z@3` is then
            Z on one site, and `uniform(low, high, seed)` or `normal(mean, deviation, seed)` a
            random number on each.
        periodic: closes a finite system to a ring.
        **parameters: the values of the names in the text: numbers, tensors (read anew at each use,
            with their gradients), functions of time, other operators, or lists. A list repeats, or
            covers every site of a finite system, or every bond of an open chain.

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
    """A sum of strings of letters, after `jordan_wigner`. For the package's own use."""

    is_placed: bool = False
    """Whether it stands on given sites, as Z@0 does. For the package's own use."""

    _sources: list[Summand]
    _parameters: dict[str, Any]
    _recipe: Recipe | None = None

    def __init__(
        self,
        text: "str | Operator",
        /,
        spin: float | str | None = None,
        *,
        site: Any = None,
        lattice: Any = None,
        length: Any = None,
        periodic: Any = None,
        **parameters: Any,
    ) -> None:
        # A parameter may bear any of these names.
        site, lattice = sorted_out(parameters, site=site, lattice=lattice)
        named = names_in(site, lattice)
        length, periodic = unless_named(parameters, text, named, length=length, periodic=periodic)
        positions = read_positions(lattice)
        system = System.read(spin, site, positions or lattice, parameters, length, periodic)
        if isinstance(text, Operator):
            is_named = spin is not None or site is not None
            system = system if is_named else replace(system, levels=text.levels)
            own = _fitted(text, system)
            vars(self).update(vars(own), system=_joined(system, own))
            used = set()
        elif isinstance(text, str):
            is_live = positions is not None and isinstance(positions.points, Tensor)
            used = self._read(text, system, parameters, positions if is_live else None)
        else:
            raise InputError(
                "An operator is text such as '-ZZ + 0.5*X' or an Operator, "
                f"not {type(text).__name__}."
            )
        require_used(parameters, used | named, isinstance(text, str))

    def _read(
        self, text: str, system: System, parameters: dict[str, Any], positions: Positions | None
    ) -> set[str]:
        reader = read(text, system, parameters, positions)
        self.system, self._sources = system, reader.summands
        self.terms = _without_signs(reader.terms, system)
        self._parameters, self.is_placed = parameters, reader.is_placed
        self._recipe = Recipe("text", (text, parameters))
        return reader.used

    def on(self, system: System) -> "Operator":
        """On a finite system, in the order of its chain. For the package's own use."""
        own, extent = self.system.extent, system.extent
        assert extent is not None
        if own is not None:
            terms = finite.reordered(self.graded_terms, own, extent, keeps_origin=self.is_placed)
            moved = Operator.from_terms(
                terms, replace(self.system, extent=replace(own, order=extent.order))
            )
            moved._sources, moved._parameters = self._sources, self._parameters
            moved.is_placed = self.is_placed
            return moved
        system = system.joined(self.system)
        if self._recipe is None:  # a matrix on one site
            return Operator.from_terms(self.terms, system)
        method, operands = self._recipe
        if method == "text":
            remade = Operator.from_terms({}, system)
            remade._read(operands[0], system, operands[1], None)
            return remade
        first, *others = (one.on(system) if isinstance(one, Operator) else one for one in operands)
        return sum(others, first) if method == "sum" else getattr(first, method)(*others)

    @property
    def levels(self) -> int:
        """The number of states of one site. For the package's own use."""
        return self.system.levels

    @property
    def graded_terms(self) -> Terms:
        """With fermion operators that anticommute. For the package's own use."""
        return fermions.graded(self.terms, self.levels) if self.system.is_fermionic else self.terms

    def require_even(self) -> None:
        """Refuse an odd number of fermions. For the package's own use."""
        if self.system.is_fermionic:
            fermions.require_even(self.terms, self._sources)

    def culprits(self, is_guilty: Callable[[Terms], bool]) -> str:
        """The summands with such terms, for a message. For the package's own use."""
        summed = (
            (text, algebra.anchor(_without_signs(terms, self.system)))
            for text, terms in self._sources
        )
        return " with ".join(f"'{text}'" for text, terms in summed if is_guilty(terms))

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
        operator.terms = _without_signs(terms, system)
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
        return self._with(algebra.adjoint(self.terms), "adjoint")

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
        time = finite_number("time", time)
        return self._with(scalars.at_time(self.terms, time), "at", time)

    def _with(self, terms: Terms, method: str, *operands: Any) -> "Operator":
        """What a method has made of it, on the same system or on that of an operand."""
        system, is_placed, recipe = self.system, self.is_placed, Recipe(method, (self, *operands))
        for operand in (one for one in operands if isinstance(one, Operator)):
            system = _joined(_joined(system, operand), self)
            is_placed &= operand.is_placed
        if method == "sum" and self._recipe and self._recipe.method == "sum":  # no deep nesting
            recipe = Recipe(method, (*self._recipe.operands, *operands))
        scalars.require_none_missing(terms)
        made = Operator.from_terms(terms, system)
        made.is_placed, made._recipe = is_placed, None if system.extent else recipe
        return made

    def _beside(self, operand: Any) -> tuple["Operator", Any, Terms]:
        """Itself and an operand on one system, and the terms of the operand."""
        if not isinstance(operand, Operator | str):
            return self, operand, scalar_on("A coefficient", operand, self.system)
        own = self
        if isinstance(operand, Operator) and operand.system.extent and not self.system.extent:
            own = _fitted(self, operand.system)
        other = _fitted(operand, own.system)
        return own, other, other.terms

    def __add__(self, other: Any) -> "Operator":
        own, other, terms = self._beside(other)
        if own.is_placed and finite.is_a_number(terms):  # it counts once, as the operator does
            terms = own._resolved(algebra.multiply(finite.ONCE, terms, own.levels))
        return own._with(algebra.add(own.terms, terms), "sum", other)

    __radd__ = __add__

    def __neg__(self) -> "Operator":
        return self * -1

    def __sub__(self, other: Any) -> "Operator":
        own, other, _ = self._beside(other)
        # A number may be a list or a function, which cannot be negated.
        return own + -other if isinstance(other, Operator) else -(-own + other)

    def __rsub__(self, other: Any) -> "Operator":
        return -self + other

    def _product(self, other: Any, method: str) -> "Operator":
        own, other, terms = self._beside(other)
        factors = [own._as_factor(), other._as_factor() if isinstance(other, Operator) else terms]
        first, second = factors if method == "__mul__" else factors[::-1]
        finite.require_placed_alike(first, second)
        return own._with(own._resolved(algebra.multiply(first, second, own.levels)), method, other)

    def _as_factor(self) -> Terms:
        """A placed operator with its mark, as in text."""
        if not self.is_placed:
            return self.graded_terms
        return algebra.multiply(finite.ONCE, finite.at_origin(self.graded_terms, 0), self.levels)

    def _resolved(self, terms: Terms) -> Terms:
        return finite.resolved(terms, self.system.extent) if self.system.extent else terms

    def __mul__(self, other: Any) -> "Operator":
        return self._product(other, "__mul__")

    def __rmul__(self, other: Any) -> "Operator":
        return self._product(other, "__rmul__")

    def __truediv__(self, other: Any) -> "Operator":
        own, other, terms = self._beside(other)
        inverse = scalars.reciprocal(terms, self.levels)
        finite.require_placed_alike(own._as_factor(), inverse)
        return own._with(algebra.multiply(own.terms, inverse, self.levels), "__truediv__", other)

    def __pow__(self, exponent: int) -> "Operator":
        own, exponent, terms = self._beside(exponent)
        power = own._resolved(scalars.power(own._as_factor(), terms, self.levels))
        return own._with(power, "__pow__", exponent)

    def __getitem__(self, sites: int | tuple[int, ...]) -> "Operator":
        system = self.system
        if self.is_placed:
            raise InputError("An operator with its site, such as Z@0, takes no displacement.")
        if system.lattice:
            entries = sites if isinstance(sites, tuple) else (sites,)
            whole = [whole_number("A displacement", one, -MAX_RANGE, MAX_RANGE) for one in entries]
            step = system.lattice.read_step(whole)
        else:
            step = whole_number("A distance", sites, -MAX_RANGE, MAX_RANGE), 0, 0
        if system.lattice or system.extent:
            return self._with(
                bonds.displaced(self.terms, system.offsets(step)), "__getitem__", sites
            )
        return self._with(algebra.translate(self.terms, step[0]), "__getitem__", sites)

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


class Hamiltonian(Operator):
    """A Hermitian operator summed over all sites.

    `Hamiltonian("-ZZ + h*X", h=1.5)` is −Σ Z_i Z_(i+1) + 1.5 Σ X_i.

    Args:
        text: the formula of one site's terms, a named model such as "ising(h=1.5)", or an
            `Operator`.
        spin: the spin of each site, as 1, 1.5 or "3/2". By default it is 1/2 for text.
        site, lattice, length, periodic, **parameters: as for `Operator`.

    Returns:
        The Hamiltonian, which is that of an infinite system unless it has a length or positions.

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
        length: Any = None,
        periodic: Any = None,
        **parameters: Any,
    ) -> None:
        super().__init__(
            text, spin, site=site, lattice=lattice, length=length, periodic=periodic, **parameters
        )
        self.require_even()
        self.terms, self.is_placed = algebra.anchor(self.terms), False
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
        key = Key(NO_COUPLINGS, string)

        def is_complex(terms: Terms) -> bool:
            return bool(algebra.freeze(terms, time).get(key, np.zeros(1)).imag.any())

        quoted = self.culprits(is_complex)
        return quoted or f"'{_spell(string, self.levels)}'"


def _without_signs(terms: Terms, system: System) -> Terms:
    return fermions.jordan_wigner(terms, system.levels) if system.is_fermionic else terms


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


def usual_size(terms: Terms, system: System) -> float:
    """`size`, unless a few sites of a finite system stand far out, as two close atoms do."""
    if system.extent is None:
        return size(terms)
    by_site = np.zeros(system.cell)
    for (_, string), pattern in terms.items():
        for site, _ in string:
            by_site = np.maximum(by_site, np.roll(np.abs(np.resize(pattern, system.cell)), site))
    return min(size(terms), OUTSTANDING * float(np.median(by_site)) or math.inf)


def read(
    text: str, system: System, parameters: dict[str, Any], positions: Positions | None = None
) -> Reader:
    """Read text with these parameters, and warn of its doubtful forms. Some may go unused."""
    values = {
        as_in_text(name): _parameter_terms(name, value, system)
        for name, value in parameters.items()
    }
    reader = Reader(text, system, values, positions=positions)
    warn(*reader.doubts)
    return reader


def _parameter_terms(name: str, value: Any, system: System) -> Terms:
    if is_reserved(name, system.site):
        raise InputError(
            f"'{name}' cannot be a parameter: "
            "it is the name of an operator, a model, a function or time."
        )
    if name == "range" and isinstance(value, float) and value == math.inf:
        return ENDLESS
    if isinstance(value, Operator):
        return _fitted(value, system)._as_factor()
    if isinstance(value, str) and is_pulse_text(value):
        return Reader(value, system, {}).terms
    return scalar_on(f"The parameter '{name}'", value, system)


def _joined(system: System, operator: Operator) -> System:
    if system.lattice and not operator.system.lattice and algebra.support(operator.terms) - {0}:
        raise InputError(
            f"The operator couples the sites of a chain, but {system.lattice} is needed here. "
            f"Make it with lattice='{system.lattice}', or give it as text."
        )
    if system.is_fermionic and not operator.system.site and not algebra.is_scalar(operator.terms):
        raise InputError(
            f"The operator is one of spins, and has no signs. "
            f"Make it with site='{system.site_name}'."
        )
    return system.joined(operator.system)


def _fitted(operator: str | Operator, system: System) -> Operator:
    if isinstance(operator, str):
        made = Operator.from_terms({}, system)
        made._read(operator, system, {}, None)
        return made
    if not isinstance(operator, Operator):
        return Operator(operator)  # which names the fault
    _joined(system, operator)
    own, extent = operator.system.extent, system.extent
    is_fit = extent is None or (own is not None and own.order == extent.order)
    return operator if is_fit else operator.on(system)


def as_operator(operator: str | Operator, system: System, may_be_odd: bool = False) -> Operator:
    """Text or an operator, checked against the system of a state, and in the order of its chain."""
    fitted = _fitted(operator, system)
    Frame.of(system).on(fitted.system)  # an infinite state takes no finite operator
    if not may_be_odd:
        fitted.require_even()
    return fitted


def as_hamiltonian(hamiltonian: str | Operator, system: System | None = None) -> Hamiltonian:
    """Text or an operator, as a Hamiltonian. By default, text is for a chain of spin 1/2."""
    if system is not None:
        hamiltonian = as_operator(hamiltonian, system)
    return hamiltonian if isinstance(hamiltonian, Hamiltonian) else Hamiltonian(hamiltonian)
