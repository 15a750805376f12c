"""Cutting operator text into numbers, names and signs, after undoing what word processors do to it."""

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
_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?(?:j(?!\w))?)"
    r"|(?P<name>[^\W\d]\w*)|(?P<sign>\*\*|[-+*/^()\[\],=])|(?P<other>\S)"
)


class Token(NamedTuple):
    kind: str
    text: str
    start: int


def is_pulse_text(text: str) -> bool:
    return bool(re.match(r"\s*[Pp]ulse\s*\(", text))


def tidy(text: str) -> str:
    if len(text) > MAX_LENGTH:
        raise InputError(f"The text has {len(text)} characters, and the limit is {MAX_LENGTH}.")
    # Unicode normalisation alone would turn Sz² into the name Sz2.
    text = _SUPERSCRIPT.sub(lambda match: f"**({match[0]})", text)
    text = re.sub(
        r"""['"](steps|linear|cubic)['"]""", r" \1 ", text
    )  # a pulse's kind, as in Python
    return unicodedata.normalize("NFKC", text).translate(_LOOKALIKES)


def tokenize(text: str) -> list[Token]:
    """The tokens of tidy text, with a last one of kind "end"."""
    tokens = [
        Token(str(m.lastgroup), "**" if m[0] == "^" else m[0], m.start())
        for m in _TOKEN.finditer(text)
    ]
    for token in tokens:
        if token.kind == "other":
            raise InputError(
                f"'{token.text}' at character {token.start + 1} has no meaning in an operator."
            )
    return [*tokens, Token("end", "", len(text))]
