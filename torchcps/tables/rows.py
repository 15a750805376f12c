"""From the bytes of a table to rows of cells: the encoding, the remarks and the separator."""

import csv
import re
from typing import NamedTuple

from torchcps.decoding import PLAIN_CHARACTERS, encoding_of
from torchcps.errors import InputError
from torchcps.tables.numbers import is_number

SPACE = " "
SAMPLED_ROWS = 200  # from which the layout is judged
MAX_LINES_OF_A_CELL = 5

_LOOKALIKES = str.maketrans("−–‐‑－＋．，；０１２３４５６７８９", "-----+.,;0123456789")
_OPENS_A_CELL = re.compile(r'(?:^|[,;|\t]) *"')
# A spreadsheet writes #N/A or #### in place of a number, and such a row must not pass for a remark.
_REMARK = re.compile(r"""\s*"?(?!#(?:[A-Z/0]+[!?]?|#+)"?[,;\t]\s*"?[-+.0-9])(?:#+|%+|//|!)""")
_LAST_REMARK = re.compile(r"(?<=[0-9])\s+#\s.*")
_NAMED_SEPARATOR = re.compile(r'"?sep=(.)"?[,;\t]*', re.IGNORECASE)  # Excel's own first line
_WORD_WITH_UNIT = re.compile(r'"[^"]*"|\S+(?: +(?:\([^)]*\)|\[[^]]*\]))?')
_HAS_CONTENT = re.compile(r'[^\s,;|"]')
_BEGINS_WITH_NUMBER = re.compile(r"""[\s,;|"']*[-+]?\.?[0-9]""")


class Line(NamedTuple):
    number: int  # from 1, as an editor counts
    text: str
    is_remark: bool


def lines_of(raw: bytes, limit: int) -> tuple[list[Line], str | None]:
    """Those with content, up to `limit`, and the separator if the file names one."""
    lines: list[Line] = []
    named, joined = None, 0
    for number, text in enumerate(_decode(raw).split("\n"), 1):
        if not lines and (match := _NAMED_SEPARATOR.fullmatch(text)):
            named = match[1]
        elif lines and joined < MAX_LINES_OF_A_CELL and _continues(lines[-1], text):
            lines[-1] = lines[-1]._replace(text=f"{lines[-1].text} {text}")
            joined += 1
        elif remark := _REMARK.match(text):
            lines.append(Line(number, text[remark.end() :], True))
        elif _HAS_CONTENT.search(text):
            lines.append(Line(number, _LAST_REMARK.sub("", text) if "#" in text else text, False))
            joined = 0
        if len(lines) >= limit:
            break
    return lines, named


def _continues(line: Line, text: str) -> bool:
    """A quoted cell may hold a line break. A stray quote must not swallow a row of numbers."""
    is_open = not line.is_remark and line.text.count('"') % 2 == 1
    return bool(is_open and _OPENS_A_CELL.search(line.text) and not _BEGINS_WITH_NUMBER.match(text))


def _decode(raw: bytes) -> str:
    try:
        text = raw.decode(encoding_of(raw))
    except UnicodeDecodeError:
        text = raw.removeprefix(b"\xef\xbb\xbf").decode("cp1252", errors="replace")
    text = text.rstrip("\0")
    if "\0" in text:
        raise InputError("It is not a text file. In a spreadsheet, save it as CSV.")
    text = text.translate(PLAIN_CHARACTERS | _LOOKALIKES)
    return text.replace("\r\n", "\n").replace("\r", "\n")


def cells_of(text: str, separator: str) -> list[str]:
    """Without quotes, and without the empty cells at the end."""
    if separator == SPACE:
        cells = _WORD_WITH_UNIT.findall(text)
    elif '"' in text and len(text) < csv.field_size_limit():
        cells = next(csv.reader([text], delimiter=separator, skipinitialspace=True))
    else:
        cells = text.split(separator)
    cells = [cell.strip().strip("\"'").strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def sample_of(lines: list[Line]) -> list[Line]:
    """From the end, which is far from any title."""
    return [line for line in lines[-10 * SAMPLED_ROWS :] if not line.is_remark][-SAMPLED_ROWS:]


def separator_of(lines: list[Line]) -> str:
    """The one that cuts the most rows cleanly into numbers. Of equals, the first wins."""
    texts = [line.text for line in sample_of(lines)]

    def merit(separator: str) -> tuple[int, int]:
        rows = [cells_of(text, separator) for text in texts]
        with_two_numbers = sum(sum(map(is_number, row)) >= 2 for row in rows)
        cells = (cell for row in rows for cell in row)
        miscut = sum(bool(_BEGINS_WITH_NUMBER.match(c)) and not is_number(c) for c in cells)
        return with_two_numbers, -miscut

    # Decimal commas look like separators too, so a separator that no number holds goes first.
    for separator in ";\t|":
        if merit(separator)[0]:
            return separator
    return max("," + SPACE, key=merit)
