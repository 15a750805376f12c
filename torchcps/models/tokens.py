"""Cutting operator text into numbers, names and signs, and stepping through them."""

import re
import unicodedata
from typing import NamedTuple

from torchcps.errors import InputError
from torchcps.models.knots import PLAIN_KNOTS

MAX_LENGTH = 20_000  # without the knots of pulses
MAX_LENGTH_WITH_KNOTS = 2**25

_LOOKALIKES = str.maketrans(
    dict.fromkeys("−–—‐‑", "-")
    | dict.fromkeys("×·⋅∗", "*")
    | dict.fromkeys("\u200b\ufeff", " ")
    | {"÷": "/", "π": "pi"}
)
_SUPERSCRIPT = re.compile("⁻?[⁰¹²³⁴⁵⁶⁷⁸⁹]+")
_QUOTED_PULSE_KIND = re.compile(r"""['"](steps|linear|cubic)['"]""")
_TOKEN = re.compile(
    r"""
      (?P<number> (?: [0-9]+ \.? [0-9]* | \. [0-9]+ )
                  (?: [eE] [-+]? [0-9]+ )?
                  (?: j (?!\w) )? )  # imaginary, unless the j begins a name
    | (?P<name>   [^\W\d] \w* )
    | (?P<sign>   \*\* | [-+*/^()\[\],=@] )
    | (?P<other>  \S )
    """,
    re.VERBOSE,
)
_CONTEXT = 30  # characters that an error shows on each side of its place


class Token(NamedTuple):
    kind: str  # "number", "name", "sign", "end", or "knots" for a whole list in a pulse
    text: str
    start: int


def is_pulse_text(text: str) -> bool:
    return bool(re.match(r"\s*[Pp]ulse\s*\(", text))


def tidy(text: str) -> str:
    """Undo what word processors do to a formula, and unquote the kind of a pulse."""
    if len(text) > MAX_LENGTH:
        _require_short_without_knots(text)
    # Unicode normalisation alone would turn Sz² into the name Sz2.
    text = _SUPERSCRIPT.sub(lambda match: f"**({match[0]})", text)
    text = _QUOTED_PULSE_KIND.sub(r" \1 ", text)
    return unicodedata.normalize("NFKC", text).translate(_LOOKALIKES)


def _require_short_without_knots(text: str) -> None:
    length, hint = len(text), ""
    if length <= MAX_LENGTH_WITH_KNOTS and "ulse" in text:
        length = len(PLAIN_KNOTS.sub("Pulse(", text.translate(_LOOKALIKES)))
        hint = " The lists of a pulse do not count, if they hold plain numbers only."
    if length > MAX_LENGTH:
        raise InputError(f"The text has {length} characters, and the limit is {MAX_LENGTH}.{hint}")


def tokenize(text: str) -> list[Token]:
    """The tokens of tidy text, with a last one of kind "end"."""
    tokens, done = [], 0
    for pulse in PLAIN_KNOTS.finditer(text):
        for key in ("times", "values"):
            tokens += _tokens_between(text, done, pulse.start(key))
            tokens.append(Token("knots", pulse[key], pulse.start(key)))
            done = pulse.end(key)
    return [*tokens, *_tokens_between(text, done, len(text)), Token("end", "", len(text))]


def _tokens_between(text: str, first: int, last: int) -> list[Token]:
    tokens = []
    for match in _TOKEN.finditer(text, first, last):
        kind, written, start = str(match.lastgroup), match[0], match.start()
        if kind == "other":
            hint = ""
            if written == ";":
                hint = " Write decimals with a point, and commas between the entries of a list."
            raise InputError(
                f"'{written}' at character {start + 1} has no meaning in an operator.{hint}"
            )
        tokens.append(Token(kind, "**" if written == "^" else written, start))
    return tokens


class Cursor:
    """A place in the tokens of one text."""

    def __init__(self, text: str) -> None:
        self.text = tidy(text)
        self.tokens = tokenize(self.text)
        self.position = 0

    @property
    def next(self) -> Token:
        return self.tokens[self.position]

    @property
    def after_next(self) -> Token:
        return self.tokens[self.position + 1]

    def advance(self) -> Token:
        """Pass the next token, and return it."""
        token = self.next
        self.position += 1
        return token

    def take(self, *choices: str) -> str | None:
        """Pass the next token if it is one of these, and say which it was."""
        return self.advance().text if self.next.text in choices else None

    def require(self, sign: str) -> None:
        """Pass the next token, which must be this sign."""
        if not self.take(sign):
            hint = " (write decimals with a point)" if self.next.text == "," else ""
            raise self.error(f"'{sign}' was expected{hint}")

    def text_since(self, token: Token) -> str:
        """What has been passed, from this token on."""
        return self.text[token.start : self.next.start]

    def error(self, problem: str, token: Token | None = None) -> InputError:
        """An error that quotes the text around a token, by default the next."""
        token = token or self.next
        shown = self.text[max(0, token.start - _CONTEXT) : token.start + _CONTEXT].strip()
        if token.kind == "end":
            return InputError(f"{problem}: at the end of '{shown}'.")
        place = f"'{token.text[:_CONTEXT]}' (character {token.start + 1})"
        return InputError(f"{problem}: at {place} of '{shown}'.")
