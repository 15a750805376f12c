"""The grammar of operator text, read by recursive descent. Nothing is executed.

    sum      product (("+" | "-") product)*
    product  factor (("*" | "/")? factor)*
    factor   ("+" | "-")* atom ("[" sum ("," sum)* "]")* ("**" factor)?
    atom     number | name | "(" sum ")" | "[" sum ("," sum)* "]"

A name is a parameter, a constant, a word such as ZZ, or a call of a model, pulse or function.
"""

import math
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from torchcps.errors import InputError
from torchcps.models import advice, bonds, calls, scalars, words
from torchcps.models import terms as algebra
from torchcps.models.lattices import Step
from torchcps.models.lists import require_decimal_points
from torchcps.models.named import MODELS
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
        or name in MODELS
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
        used: the parameters that the text named.
        doubts: warnings about forms whose meaning is not the one that most people expect.
        work: the number of terms built so far, which bounds the time that any text can take.
    """

    def __init__(
        self, text: str, system: System, parameters: Mapping[str, Terms], in_model: bool = False
    ) -> None:
        self.cursor = Cursor(text)
        self.system, self.levels, self.lattice = system, system.levels, system.lattice
        self.parameters = parameters
        self.in_model = in_model
        self.depth = 0
        self.work = 0
        self.used: set[str] = set()
        self.doubts: list[str] = []
        self._idle_shifts: list[str] = []  # doubts that a later factor can still lift
        self._leaving: list[str] = []  # displaced names that lead off the lattice from some sites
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
        return [
            Summand(text, self.counted(bonds.over(terms, self.lattice))) for text, terms in summands
        ]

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
        earlier_shifts = len(self._idle_shifts)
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
            product = self.counted(algebra.multiply(product, factor, self.levels))
            if are_operators:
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
            factor = scalars.power(factor, exponent, self.levels)
        self.depth -= 1
        return self.counted(algebra.scale(factor, -1) if negative else factor)

    def _read_shifted_atom(self) -> Terms:
        """An atom, moved along the chain by each distance in square brackets that follows it."""
        first = self.cursor.next
        atom = self._read_atom()
        written = self.cursor.text_since(first).strip()
        while self.cursor.take("["):
            if self.lattice:
                if bonds.has_bonds(atom):
                    raise InputError(advice.on_displaced_word(written))
                offsets = self.lattice.offsets(self.read_step("]"))
                if None in offsets and first.kind == "name":
                    self._leaving.append(self.cursor.text_since(first).strip())
                atom = self.counted(bonds.displaced(atom, offsets))
                continue
            sites = self._read_distance()
            if abs(sites) > 1 and any(len(string) > 1 for _, string in atom):
                self._idle_shifts.append(advice.on_shifted_word(written, sites))
            atom = self.counted(algebra.translate(atom, sites))
        return atom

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
            return scalars.over_cell(self.read_list(), self.levels)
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
        inner = algebra.add(*summands)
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
        remedy = advice.on_unknown_name(name, self.parameters, is_called, self.system.site)
        raise InputError(f"Unknown name '{name}'. {remedy}")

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
        if self.lattice and len(letters) > 2:
            first, second = letters[0], letters[-1]
            raise InputError(
                f"The word {word} has no meaning on {self.lattice}, where a word has one or two "
                f"letters. Write a product with displacements, such as {first}*{second}[2,0]."
            )
        if self.lattice and len(letters) == 2:
            product, sites = bonds.MARK, [0, bonds.NEIGHBOUR]
        for site, letter in zip(sites, letters, strict=True):
            at_origin = words.letter_terms(letter, self.system, self.in_model)
            factor = algebra.translate(at_origin, site)
            product = self.counted(algebra.multiply(product, factor, self.levels))
        return product
