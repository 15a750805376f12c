"""Cutting operator text into numbers, names and signs, and stepping through them."""

import re
import unicodedata
from typing import NamedTuple

from torchcps.errors import InputError

MAX_LENGTH = 20_000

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
    | (?P<sign>   \*\* | [-+*/^()\[\],=] )
    | (?P<other>  \S )
    """,
    re.VERBOSE,
)
_CONTEXT = 30  # characters that an error shows on each side of its place


class Token(NamedTuple):
    kind: str  # "number", "name", "sign" or "end"
    text: str
    start: int


def is_pulse_text(text: str) -> bool:
    return bool(re.match(r"\s*[Pp]ulse\s*\(", text))


def tidy(text: str) -> str:
    """Undo what word processors do to a formula, and unquote the kind of a pulse."""
    if len(text) > MAX_LENGTH:
        raise InputError(f"The text has {len(text)} characters, and the limit is {MAX_LENGTH}.")
    # Unicode normalisation alone would turn Sz² into the name Sz2.
    text = _SUPERSCRIPT.sub(lambda match: f"**({match[0]})", text)
    text = _QUOTED_PULSE_KIND.sub(r" \1 ", text)
    return unicodedata.normalize("NFKC", text).translate(_LOOKALIKES)


def tokenize(text: str) -> list[Token]:
    """The tokens of tidy text, with a last one of kind "end"."""
    tokens = []
    for match in _TOKEN.finditer(text):
        kind, written, start = str(match.lastgroup), match[0], match.start()
        if kind == "other":
            hint = " It names a site in observe only. Elsewhere give site=." * (written == "@")
            raise InputError(
                f"'{written}' at character {start + 1} has no meaning in an operator.{hint}"
            )
        tokens.append(Token(kind, "**" if written == "^" else written, start))
    return [*tokens, Token("end", "", len(text))]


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
        place = f"'{token.text}' (character {token.start + 1})"
        return InputError(f"{problem}: at {place} of '{shown}'.")
