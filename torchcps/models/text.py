"""Reading operator text by recursive descent. Nothing is executed."""

import math
import re
from collections.abc import Iterable, Mapping
from functools import cache

from torchcps.errors import InputError, suggestion
from torchcps.models import scalars
from torchcps.models import terms as algebra
from torchcps.models.named import MODELS
from torchcps.models.pulse import Pulse
from torchcps.models.spins import spin_matrices, spin_name
from torchcps.models.terms import MAX_RANGE, Terms
from torchcps.models.tokens import Token, tidy, tokenize

MAX_NESTING = 40
MAX_WORK = 500_000  # terms built while reading one text

_LETTER = re.compile("S[xyzpm]|[XYZI]")
_WORD = re.compile(f"(?:{_LETTER.pattern})+")
_CONSTANTS = {"t": scalars.TIME, "pi": algebra.constant(math.pi)}


def is_reserved(name: str) -> bool:
    return (
        bool(_WORD.fullmatch(name))
        or name in _CONSTANTS
        or name in MODELS
        or name in scalars.FUNCTIONS
    )


@cache
def _letter(letter: str, levels: int) -> Terms:
    return algebra.on_site(spin_matrices(levels)[letter])


def _shift_doubt(written: str, sites: int) -> str:
    letters = _LETTER.findall(written) if _WORD.fullmatch(written) else []
    first, second = letters if len(letters) == 2 else ("Z", "Z")
    return (
        f"{written}[{sites}] moves all of {written} by {sites} sites, so summed over the chain it is "
        f"just {written}. For a coupling over that distance, write {first}*{second}[{sites}]."
    )


class Reader:
    """Reads one text. `summands` are its top-level terms with their source, and `used` the parameters that it named.

    `doubts` are warnings about forms whose meaning is not the one that most people expect.
    """

    def __init__(
        self, text: str, levels: int, parameters: Mapping[str, Terms], in_model: bool = False
    ) -> None:
        self.text, self.levels, self.parameters, self.in_model = (
            tidy(text),
            levels,
            parameters,
            in_model,
        )
        self.tokens = tokenize(self.text)
        self.position = self.depth = self.work = 0
        self.used: set[str] = set()
        self.doubts: list[str] = []
        if self.next.kind == "end":
            raise InputError("The operator text is empty.")
        self.summands = list(self._summands())
        if self.next.text == ",":
            raise self._error("Write decimals with a point, and join terms with + or -")
        if self.next.kind != "end":
            raise self._error("Nothing more was expected")

    @property
    def terms(self) -> Terms:
        return algebra.add(*(terms for _, terms in self.summands))

    @property
    def next(self) -> Token:
        return self.tokens[self.position]

    def _take(self, *signs: str) -> str | None:
        if self.next.text not in signs:
            return None
        self.position += 1
        return self.tokens[self.position - 1].text

    def _require(self, sign: str) -> None:
        if not self._take(sign):
            hint = " (write decimals with a point)" if self.next.text == "," else ""
            raise self._error(f"'{sign}' was expected{hint}")

    def _error(self, problem: str) -> InputError:
        token = self.next
        shown = self.text[max(0, token.start - 30) : token.start + 30].strip()
        place = (
            "the end" if token.kind == "end" else f"'{token.text}' (character {token.start + 1})"
        )
        return InputError(f"{problem}: at {place} of '{shown}'.")

    def _counted(self, terms: Terms) -> Terms:
        self.work += 1 + sum(1 + (len(string) + len(couplings)) // 8 for couplings, string in terms)
        if self.work > MAX_WORK:
            raise InputError(
                f"Reading the text takes more than the limit of {MAX_WORK} terms in all."
            )
        return terms

    def _summands(self) -> Iterable[tuple[str, Terms]]:
        while True:
            start = self.next.start
            terms = self._product()
            yield self.text[start : self.next.start].strip("+ "), terms
            if self.next.text not in ("+", "-"):
                return

    def _sum(self) -> Terms:
        return algebra.add(*(terms for _, terms in self._summands()))

    def _product(self) -> Terms:
        earlier_doubts = len(self.doubts)
        result, divided = self._signed(), False
        while (
            (sign := self._take("*", "/"))
            or self.next.kind in ("number", "name")
            or self.next.text == "("
        ):
            position = self.position
            factor = self._signed()
            if not sign:
                self._check_juxtaposed(result, factor, position, divided)
            divided = sign == "/"
            if divided:
                factor = scalars.reciprocal(factor, self.levels)
            if not (algebra.is_scalar(result) or algebra.is_scalar(factor)):
                del self.doubts[earlier_doubts:]  # beside another operator, a shift has an effect
            result = self._counted(algebra.multiply(result, factor, self.levels))
        return result

    def _check_juxtaposed(self, left: Terms, right: Terms, position: int, divided: bool) -> None:
        """`0.5 X` and `Z[0] Z[3]` are products. Refuse the forms that people use in more than one sense."""
        first, second = self.tokens[position : position + 2]
        shared = {site for _, s in left for site, _ in s} & {
            site for _, s in right for site, _ in s
        }
        if first.kind == "number":
            problem = "A sign is missing before a number"
        elif divided and algebra.is_scalar(right):
            problem = "Write * or brackets to show where the divisor ends"
        elif (shared or "I" in (first.text, self.tokens[position - 1].text)) and second.text != "[":
            problem = (
                "Write ZZ for neighbouring sites, Z*Z for a product on one site, or Z + Z for a sum"
            )
        else:
            return
        self.position = position
        raise self._error(problem)

    def _signed(self) -> Terms:
        negative = False
        while sign := self._take("+", "-"):
            negative ^= sign == "-"
        self.depth += 1
        if self.depth > MAX_NESTING:
            raise InputError(f"The text nests deeper than the limit of {MAX_NESTING} levels.")
        start = self.next.start
        result = self._atom()
        written = self.text[start : self.next.start].strip()
        while self._take("["):
            distance = self._sum()
            if self.next.text == ",":
                raise self._error("Write * before a list of couplings")
            self._require("]")
            sites = scalars.integer(distance, "A distance", -MAX_RANGE, MAX_RANGE)
            if abs(sites) > 1 and any(len(string) > 1 for _, string in result):
                self.doubts.append(_shift_doubt(written, sites))
            result = self._counted(algebra.translate(result, sites))
        if self._take("**"):
            result = scalars.power(result, self._signed(), self.levels)
        self.depth -= 1
        return self._counted(algebra.scale(result, -1) if negative else result)

    def _atom(self) -> Terms:
        token = self.next
        if self._take("("):
            inner = self._sum()
            self._require(")")
            return inner
        if self._take("["):
            return scalars.over_cell(self._entries(), self.levels)
        if token.kind not in ("number", "name"):
            raise self._error("A number, a name or a bracket was expected")
        self.position += 1
        if token.kind == "number":
            return scalars.scalar(token.text, complex(token.text), self.levels)
        return self._named(token.text)

    def _entries(self) -> list[Terms]:
        """The rest of a list whose opening bracket has been read."""
        entries = [self._sum()]
        while self._take(","):
            entries.append(self._sum())
        self._require("]")
        return entries

    def _label(self, name: str) -> None:
        """An argument may carry its name, as in Python."""
        if self._take(name):
            self._require("=")

    def _numbers(self, name: str) -> list[complex]:
        self._label(name)
        if not self._take("["):
            raise self._error("Write a pulse as Pulse([times], [values], kind)")
        return [scalars.plain_number(entry) for entry in self._entries()]

    def _pulse(self) -> Terms:
        times = self._numbers("times")
        self._require(",")
        values = self._numbers("values")
        kind = "linear"
        if self._take(","):
            self._label("kind")
            kind = self.next.text
            self.position += self.next.kind == "name"
        pulse = Pulse(times, values, kind)
        self._require(")")
        return scalars.scalar("A pulse", pulse, self.levels)

    def _named(self, name: str) -> Terms:
        if name in self.parameters:
            self.used.add(name)
            return self.parameters[name]
        if name in _CONSTANTS:
            return _CONSTANTS[name]
        if name in MODELS:
            return self._model(name)
        if name in ("Pulse", "pulse") and self._take("("):
            return self._pulse()
        if name in scalars.FUNCTIONS:
            self._require("(")
            argument = self._sum()
            self._require(")")
            return scalars.apply_function(name, argument, self.levels)
        if _WORD.fullmatch(name):
            return self._word(name)
        raise InputError(f"Unknown name '{name}'. {self._advice(name)}")

    def _advice(self, name: str) -> str:
        if name.lower() in ("nan", "inf", "infinity"):
            return "Coefficients must be finite."
        if self.next.text == "(":
            known = [*MODELS, *scalars.FUNCTIONS, "Pulse"]
            return f"The models and functions are {', '.join(known)}.{suggestion(name, known)}"
        give = f"If it is a parameter, give it a value: {name}=... in Python, --set {name}=... in a command."
        word = re.sub("S(.)", lambda match: "S" + match[1].lower(), name.upper())
        if _WORD.fullmatch(word) and name != "i":
            return f"Operators are case-sensitive: write {word}. {give}"
        if match := re.fullmatch(f"(.+?)({_WORD.pattern})", name):
            return f"For a product write {match[1]}*{match[2]}. {give}"
        return give + suggestion(name, [*self.parameters, *MODELS])

    def _word(self, word: str) -> Terms:
        letters = _LETTER.findall(word)
        if len(letters) > MAX_RANGE + 1:
            raise InputError(f"A word reaches further than the limit of {MAX_RANGE} sites.")
        result = algebra.constant(1)
        for site, letter in enumerate(letters):
            if self.levels > 2 and letter in "XYZ":
                if not self.in_model:
                    spin = spin_name(self.levels)
                    raise InputError(
                        f"{letter} is a Pauli matrix, for spin 1/2. For spin {spin} write S{letter.lower()}."
                    )
                letter = "S" + letter.lower()
            result = self._counted(
                algebra.multiply(
                    result, algebra.translate(_letter(letter, self.levels), site), self.levels
                )
            )
        return result

    def _arguments(self, name: str, known: list[str]) -> dict[str, Terms]:
        arguments: dict[str, Terms] = {}
        if not self._take("("):
            return arguments
        while not self._take(")"):
            key = self.next
            if key.kind != "name" or self.tokens[self.position + 1].text != "=":
                raise self._error(
                    f"Give the arguments of {name} by name ({', '.join(known)}), with a point in decimals"
                )
            if key.text not in known:
                raise InputError(
                    f"{name} has no argument '{key.text}', only {', '.join(known)}.{suggestion(key.text, known)}"
                )
            if key.text in arguments:
                raise InputError(f"{name} was given '{key.text}' twice.")
            self.position += 2
            arguments[key.text] = self._sum()
            if not algebra.is_scalar(arguments[key.text]):
                raise InputError(
                    f"The argument '{key.text}' of {name} must be a number, not an operator."
                )
            if not self._take(",") and self.next.text != ")":
                raise self._error("')' was expected")
        return arguments

    def _model(self, name: str) -> Terms:
        model = MODELS[name]
        if model.levels not in (None, self.levels):
            spin = spin_name(model.levels or 2)
            raise InputError(
                f"{name} is a model of spin {spin}. Give spin={spin} in Python, --spin {spin} in a command."
            )
        arguments = self._arguments(name, [*model.required, *model.defaults])
        for key in model.required:
            if key not in arguments and key not in self.parameters:
                raise InputError(f"{name} needs the argument '{key}', as in {name}({key}=1).")
            if key not in arguments:
                arguments[key] = self._named(key)
        arguments = {
            key: algebra.constant(value) for key, value in model.defaults.items()
        } | arguments
        parts = [Reader(model.local, self.levels, arguments, in_model=True).terms]
        for r in range(
            1, scalars.integer(arguments["range"], "range", 1, MAX_RANGE) + 1 if model.tail else 0
        ):
            tail = Reader(
                model.tail, self.levels, arguments | {"r": algebra.constant(r)}, in_model=True
            )
            self.work += tail.work
            parts.append(self._counted(tail.terms))
        return algebra.add(*parts)
