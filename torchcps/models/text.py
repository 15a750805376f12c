"""The grammar of operator text, read by recursive descent. Nothing is executed.

    sum      product (("+" | "-") product)*
    product  factor (("*" | "/")? factor)*
    factor   ("+" | "-")* atom ("[" sum ("," sum)* "]")* ("@" site)? ("**" factor)?
    atom     number | name | "(" sum ")" | "[" sum ("," sum)* "]"

A name is a parameter, a constant, a word such as ZZ, or a call of a model, pulse or function.
"""

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import NamedTuple

from torchcps.errors import InputError
from torchcps.models import advice, bonds, calls, disorder, finite, scalars, words
from torchcps.models import terms as algebra
from torchcps.models.lattices import Step
from torchcps.models.lists import require_decimal_points
from torchcps.models.named import MODELS
from torchcps.models.positions import Positions
from torchcps.models.sites import Site
from torchcps.models.system import System
from torchcps.models.terms import FACTORS_PER_UNIT_OF_WORK, MAX_RANGE, Terms
from torchcps.models.tokens import Cursor

MAX_NESTING = 40
MAX_WORK = 500_000  # terms built while reading one text

_CONSTANTS = {"t": scalars.TIME, "pi": algebra.constant(math.pi)}


def is_reserved(name: str, site: Site | None = None) -> bool:
    """Whether the language has its own meaning for a name, so that no parameter may take it."""
    return (
        words.is_word(name, site)
        or name in _CONSTANTS
        or (name in MODELS and not MODELS[name].site)  # released programs may use these names
        or name in scalars.FUNCTIONS
    )


class Summand(NamedTuple):
    """One part of a sum with its source, so that an error can quote it."""

    text: str
    terms: Terms


class Reader:
    """Reads one text, as soon as it is made.

    Attributes:
        summands: the parts of the outermost sum.
        is_placed: whether all its operators stand on given sites, as in Z@0, and so are not summed.
        used: the parameters that the text named.
        doubts: warnings about forms whose meaning is not the one that most people expect.
        work: the number of terms built so far, which bounds the time that any text can take.
    """

    def __init__(
        self,
        text: str,
        system: System,
        parameters: Mapping[str, Terms],
        in_model: bool = False,
        positions: Positions | None = None,
    ) -> None:
        """`positions` are given if they carry gradients."""
        self.cursor = Cursor(text)
        self.system, self.levels, self.lattice = system, system.levels, system.lattice
        self.parameters = parameters
        self.in_model, self.positions = in_model, positions
        self.is_placed = False
        self.depth = 0
        self.work = 0
        self.used: set[str] = set()
        self.doubts: list[str] = []
        self._idle_shifts: list[str] = []  # doubts that a later factor can still lift
        self._leaving: list[str] = []  # displaced names that lead off the lattice from some sites
        self._shifts: list[int] = []  # along x, which a ring must have room for
        self._random_lists = 0
        self.summands = self._read_all()
        self.doubts += self._idle_shifts

    @property
    def terms(self) -> Terms:
        return algebra.add(*(summand.terms for summand in self.summands))

    def for_formula(self, formula: str, arguments: Mapping[str, Terms]) -> "Reader":
        """The reader of a named model's formula, which sees the model's arguments only.

        On a lattice, its two-site words have yet to be given their bonds.
        """
        return Reader(formula, self.system, arguments, in_model=True)

    def use_parameter(self, name: str) -> Terms:
        self.used.add(name)
        return self.parameters[name]

    def counted(self, terms: Terms) -> Terms:
        """The same terms, after charging them to `work`."""
        lengths = (len(couplings) + len(string) for couplings, string in terms)
        self.work += 1 + sum(1 + length // FACTORS_PER_UNIT_OF_WORK for length in lengths)
        if self.work > MAX_WORK:
            raise InputError(
                f"Reading the text takes more than the limit of {MAX_WORK} terms in all."
            )
        return terms

    def read_sum(self) -> Terms:
        return algebra.add(*(summand.terms for summand in self._read_summands()))

    def read_list(self) -> list[Terms]:
        """The rest of a list whose opening bracket has been read."""
        first = self.cursor.next
        entries = [self.read_sum()]
        while self.cursor.take(","):
            entries.append(self.read_sum())
        require_decimal_points(self.cursor.text_since(first))
        self.cursor.require("]")
        return entries

    def _read_all(self) -> list[Summand]:
        cursor = self.cursor
        if cursor.next.kind == "end":
            raise InputError("The operator text is empty.")
        summands = list(self._read_summands())
        if cursor.next.text == ",":
            raise cursor.error("Write decimals with a point, and join terms with + or -")
        if cursor.next.kind != "end":
            raise cursor.error("Nothing more was expected")
        if self.in_model:
            return summands
        texts = [summand.text for summand in summands]
        parts = [self.counted(bonds.over(summand.terms, self.system)) for summand in summands]
        if extent := self.system.extent:
            parts = finite.with_numbers_placed(parts, self.levels)
            self.is_placed = finite.is_placed(algebra.add(*parts))
            parts = [finite.resolved(part, extent) for part in parts]
        return list(map(Summand, texts, parts))

    def _read_summands(self) -> Iterable[Summand]:
        """The sign between two summands is left for the first factor of the second."""
        while True:
            first = self.cursor.next
            terms = self._read_product()
            yield Summand(self.cursor.text_since(first).strip("+ "), terms)
            if self.cursor.next.text not in ("+", "-"):
                return

    def _read_product(self) -> Terms:
        cursor = self.cursor
        earlier_shifts, earlier = len(self._idle_shifts), len(self._shifts)
        product = self._read_factor()
        divided = False
        while (sign := cursor.take("*", "/")) or self._factor_follows():
            position = cursor.position
            factor = self._read_factor()
            if not sign:
                advice.require_clear_product(cursor, position, product, factor, divided)
            divided = sign == "/"
            if divided:
                factor = scalars.reciprocal(factor, self.levels)
            are_operators = not (algebra.is_scalar(product) or algebra.is_scalar(factor))
            finite.require_placed_alike(product, factor)
            product = self.counted(algebra.multiply(product, factor, self.levels))
            if are_operators:
                shifts = [0, *self._shifts[earlier:]]
                self.system.require_room(max(shifts) - min(shifts))
                del self._idle_shifts[earlier_shifts:]  # beside an operator, a shift has an effect
                bonds.require_one_kind(product)
        return product

    def _factor_follows(self) -> bool:
        """Whether a product goes on without a sign, as in 0.5 X."""
        token = self.cursor.next
        return token.kind in ("number", "name") or token.text == "("

    def _read_factor(self) -> Terms:
        negative = False
        while sign := self.cursor.take("+", "-"):
            if sign == "-":
                negative = not negative
        self.depth += 1
        if self.depth > MAX_NESTING:
            raise InputError(f"The text nests deeper than the limit of {MAX_NESTING} levels.")
        factor = self._read_shifted_atom()
        if self.cursor.take("**"):
            exponent = self._read_factor()
            bonds.require_one_kind(factor)
            finite.require_placed_alike(factor, factor)
            factor = scalars.power(factor, exponent, self.levels)
        self.depth -= 1
        return self.counted(algebra.scale(factor, -1) if negative else factor)

    def _read_shifted_atom(self) -> Terms:
        """An atom, moved along the chain by each distance in square brackets that follows it."""
        first = self.cursor.next
        atom = self._read_atom()
        written = self.cursor.text_since(first).strip()
        while self.cursor.take("["):
            if not self.system.is_a_chain and bonds.has_bonds(atom):
                raise InputError(advice.on_displaced_word(written))
            step = self.read_step("]") if self.lattice else (self._read_distance(), 0, 0)
            is_a_word = any(len(string) > 1 for _, string in atom)
            if self.system.is_a_chain and abs(step[0]) > 1 and is_a_word:
                self._idle_shifts.append(advice.on_shifted_word(written, step[0]))
            if first.kind == "name" and None in self.system.offsets(step):
                self._leaving.append(self.cursor.text_since(first).strip())
            atom = self.counted(self._displaced(atom, step))
        return self._placed(atom, written) if self.cursor.next.text == "@" else atom

    def _displaced(self, terms: Terms, step: Step) -> Terms:
        if not (self.lattice or self.system.extent):
            return algebra.translate(terms, step[0])
        if any(finite.PLACED in couplings for couplings, _ in terms):
            raise InputError("An operator with its site, such as Z@0, takes no displacement.")
        self._shifts.append(step[0])
        return bonds.displaced(terms, self.system.offsets(step))

    def _placed(self, atom: Terms, written: str) -> Terms:
        """The atom on the site that follows its @."""
        cursor, extent = self.cursor, self.system.extent
        if extent is None:
            raise cursor.error(
                "'@' names a site of a finite system, which needs length=. On an infinite one it "
                "does so in observe only. Elsewhere give site="
            )
        cursor.advance()
        finite.require_placed_alike(atom, atom)
        if self.lattice and (opening := cursor.take("(", "[")):
            site = self.lattice.site_at(self.read_step(")" if opening == "(" else "]"))
        else:
            sign = -1 if cursor.take("-") else 1
            site = sign * scalars.integer(self._read_atom(), "A site", -(10**9), 10**9)
        there = finite.at_origin(bonds.over(atom, self.system), extent.place(site))
        if atom and not there and not algebra.is_scalar(atom):
            raise InputError(
                f"{written}@{site} reaches outside the system of {extent.sites} sites."
            )
        return algebra.multiply(finite.ONCE, there, self.levels)

    def _read_distance(self) -> int:
        distance = self.read_sum()
        if self.cursor.next.text == ",":
            raise self.cursor.error(
                "Write * before a list of couplings. A displacement [x, y] needs a lattice"
            )
        self.cursor.require("]")
        return scalars.integer(distance, "A distance", -MAX_RANGE, MAX_RANGE)

    def read_step(self, closing: str) -> Step:
        """The rest of a displacement on the lattice."""
        assert self.lattice is not None
        entries = [self.read_sum()]
        while self.cursor.take(","):
            entries.append(self.read_sum())
        self.cursor.require(closing)
        whole = [scalars.integer(one, "A displacement", -MAX_RANGE, MAX_RANGE) for one in entries]
        return self.lattice.read_step(whole)

    def _read_atom(self) -> Terms:
        cursor = self.cursor
        if cursor.take("("):
            return self._read_bracket()
        if cursor.take("["):
            return finite.over_sites("A list", self.read_list(), self.system)
        if cursor.next.kind == "number":
            number = cursor.advance().text
            return scalars.scalar(number, complex(number), self.levels)
        if cursor.next.kind == "name":
            return self._look_up(cursor.advance().text)
        raise cursor.error("A number, a name or a bracket was expected")

    def _read_bracket(self) -> Terms:
        """A number in it counts on every site, which the operator beside it may not do."""
        earlier = len(self._leaving)
        summands = [summand.terms for summand in self._read_summands()]
        self.cursor.require(")")
        inner = algebra.add(*finite.with_numbers_placed(summands, self.levels))
        if any(
            terms and algebra.is_scalar(terms) and not bonds.has_bonds(terms) for terms in summands
        ):
            if bonds.has_bonds(inner):
                self.doubts.append(advice.NUMBER_BESIDE_A_WORD)
            self.doubts += map(advice.on_leaving, self._leaving[earlier:][:1])
        del self._leaving[earlier:]
        return inner

    def _look_up(self, name: str) -> Terms:
        """The meaning of the name just read. If it is called, its arguments are read too."""
        if name in self.parameters:
            return self.use_parameter(name)
        if name in _CONSTANTS:
            return _CONSTANTS[name]
        if name in MODELS:
            return calls.read_model(self, name)
        if name in ("Pulse", "pulse") and self.cursor.take("("):
            return calls.read_pulse(self)
        if name in scalars.FUNCTIONS:
            return self._read_function(name)
        if words.is_word(name, self.system.site):
            return self._multiply_letters(name)
        is_called = self.cursor.next.text == "("
        if is_called and name in calls.OF_OPERATORS:
            return calls.read_of_operator(self, name)
        if is_called and name in disorder.DISTRIBUTIONS:
            return self._read_random_list(name)
        remedy = advice.on_unknown_name(name, self.parameters, is_called, self.system.site)
        raise InputError(f"Unknown name '{name}'. {remedy}")

    def _read_random_list(self, name: str) -> Terms:
        self.cursor.require("(")
        arguments = [self.read_sum()]
        while self.cursor.take(","):
            arguments.append(self.read_sum())
        self.cursor.require(")")
        self._random_lists += 1
        return disorder.random_list(name, arguments, self.system, self._random_lists - 1)

    def _read_function(self, name: str) -> Terms:
        self.cursor.require("(")
        argument = self.read_sum()
        self.cursor.require(")")
        return scalars.apply_function(name, argument, self.levels)

    def _multiply_letters(self, word: str) -> Terms:
        letters = words.letters_of(word, self.system.site)
        if len(letters) > MAX_RANGE + 1:
            raise InputError(f"A word reaches further than the limit of {MAX_RANGE} sites.")
        product, sites = algebra.constant(1), list(range(len(letters)))
        if not self.system.is_a_chain and len(letters) > 2:
            first, second = letters[0], letters[-1]
            example = f"{first}*{second}[2,0]" if self.lattice else f"{first}@0*{second}@2"
            raise InputError(
                f"The word {word} has no meaning on {self.system.geometry_name}, where a word has "
                f"one or two letters. Write a product with displacements, such as {example}."
            )
        # A model's words may be stretched to other distances, which a finite chain does by bonds.
        is_on_bonds = not self.system.is_a_chain or (self.in_model and self.system.extent)
        if is_on_bonds and len(letters) == 2:
            product, sites = bonds.MARK, [0, bonds.NEIGHBOUR]
        for site, letter in zip(sites, letters, strict=True):
            factor = words.letter_terms(letter, replace(self.system, extent=None), self.in_model)
            if site and not is_on_bonds:
                factor = self._displaced(factor, (site, 0, 0))
            else:
                factor = algebra.translate(factor, site)
            product = self.counted(algebra.multiply(product, factor, self.levels))
        return product
