"""A table of numbers in a text file: where it begins and ends, and its columns by name.

What has more than one sense is refused, with its line and a remedy.
"""

import numbers
import os
import re
import unicodedata
from collections import Counter
from pathlib import Path
from typing import NamedTuple

from torchcps.decoding import first_bytes
from torchcps.errors import InputError, suggestion
from torchcps.tables.numbers import Notation, is_number
from torchcps.tables.rows import SPACE, Line, cells_of, lines_of, sample_of, separator_of

MAX_BYTES = 2**26
MAX_LINES_OF_TEXT = 10_000  # titles and remarks
HEADER_ROWS = 3  # such as names, units and a comment

_UNIT = re.compile(r"\s*[(\[{/].*|\s+in\s.*")
_NEARLY = re.compile(r"(?!1/[^0-9])[-+]?[0-9]")  # 1/J is a unit
_AS_REMARK = "If the line is a remark, begin it with #"


class Row(NamedTuple):
    line: int
    cells: list[str]

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""

    @property
    def has_number(self) -> bool:
        return any(map(is_number, self.cells))


def without_unit(name: str) -> str:
    """omega, from "omega (MHz)", "omega [MHz]", "omega / MHz" or "omega in MHz"."""
    return _UNIT.sub("", name)


class Table:
    """Columns count from 0 here, and from 1 for users. Only those that are read must be numbers.

    Attributes:
        rows: those below the header.
        columns: those that hold any number.
        spoilt: those whose cells only begin like numbers, such as 5 MHz or 12:00:01.
    """

    def __init__(self, path: str | os.PathLike[str], max_rows: int) -> None:
        self.path = Path(path)
        lines, named = self._read_lines(max_rows)
        self._separator = named or separator_of(lines)
        lead = self._leading_column(lines)
        above, self.rows = self._find_body(lines, lead)
        if len(self.rows) > max_rows:
            raise self._too_long(max_rows)
        numeric: set[int] = set()
        for row in self.rows:
            numeric |= {n for n, c in enumerate(row.cells) if n not in numeric and is_number(c)}
        self.columns = sorted(numeric)
        top = self.rows[0].cells
        self.spoilt = [n for n, c in enumerate(top) if n not in numeric and _NEARLY.match(c)]
        self._header = self._find_header(above, lead)
        self._require_aligned()
        cells = (cell for row in self.rows for cell in row.cells)
        self._notation = Notation(cells, self._separator)

    def error(self, problem: str, line: int | None = None) -> InputError:
        end = "" if problem.endswith((".", "?")) else "."
        return InputError(f"{self.path}{f', line {line}' if line else ''}: {problem}{end}")

    def names(self, column: int) -> list[str]:
        """What each row of the header says above it."""
        return [row.cell(column) for row in self._header if row.cell(column)]

    def label(self, column: int) -> str:
        name = " ".join(self.names(column))[:40]
        return f"{column + 1} '{name}'" if name else str(column + 1)

    def listed(self, columns: list[int]) -> str:
        return ", ".join(map(self.label, columns[:12])) + ", ..." * (len(columns) > 12)

    @property
    def first_line(self) -> int:
        return (self._header or self.rows)[0].line

    def find(self, key: object) -> int:
        """The column of this name, with or without its unit, or of this number from 1 on."""
        if isinstance(key, bool) or not isinstance(key, str | numbers.Integral):
            raise InputError(f"A column is a name or a whole number, not {key!r}.")
        wanted = str(key).strip()
        if re.fullmatch("[-+]?[0-9]{1,9}", wanted):
            found = [int(wanted) - 1] if int(wanted) - 1 in self.columns else []
        else:
            found = self._named(wanted)
        if len(found) > 1:
            problem = f"'{wanted}' fits the columns {self.listed(found)}. Give a number instead"
            raise self.error(problem, self.first_line)
        if not found:
            known = [without_unit(name) for n in self.columns for name in self.names(n)]
            raise self.error(
                f"There is no column '{wanted}' of numbers, only {self.listed(self.columns)}."
                + suggestion(wanted, known),
                self.first_line,
            )
        return found[0]

    def _named(self, wanted: str) -> list[int]:
        """The closest spelling wins, since Omega and omega may both be there."""

        def plain(name: str) -> str:
            return " ".join(unicodedata.normalize("NFKC", name).split())

        def spellings(column: int) -> list[str]:
            names = [plain(name) for name in self.names(column)]
            return names + [without_unit(name) for name in names]

        wanted = plain(wanted)
        return (
            [n for n in self.columns if wanted in map(plain, self.names(n))]
            or [n for n in self.columns if wanted in spellings(n)]
            or [n for n in self.columns if wanted.casefold() in map(str.casefold, spellings(n))]
        )

    def numbers(self, column: int, count: int | None = None) -> list[float]:
        """Those of all rows, or of the first `count`."""
        found = []
        for row in self.rows[:count]:
            if not (cell := row.cell(column)):
                problem = f"Column {self.label(column)} is empty. Fill it in"
                raise self.error(f"{problem}. {_AS_REMARK}", row.line)
            try:
                found.append(self._notation.read(cell))
            except InputError as error:
                hint = "" if is_number(cell) else f". {_AS_REMARK}"
                raise self.error(f"{error}{hint}", row.line) from None
        return found

    def _too_long(self, max_rows: int) -> InputError:
        return self.error(f"It has more than the limit of {max_rows} rows. Keep fewer")

    def _read_lines(self, max_rows: int) -> tuple[list[Line], str | None]:
        raw = first_bytes(self.path, MAX_BYTES + 1)
        if len(raw) > MAX_BYTES:
            raise self.error(f"It is larger than the limit of {MAX_BYTES} bytes")
        try:
            lines, named = lines_of(raw, max_rows + MAX_LINES_OF_TEXT)
        except InputError as error:
            raise self.error(str(error)) from None
        if len(lines) >= max_rows + MAX_LINES_OF_TEXT:
            raise self._too_long(max_rows)
        return lines, named

    def _row(self, line: Line) -> Row:
        return Row(line.number, cells_of(line.text, self._separator))

    def _leading_column(self, lines: list[Line]) -> int:
        """The first that holds numbers. Labels or empty cells may stand before it."""
        rows = [self._row(line) for line in sample_of(lines)]
        counts = Counter(n for row in rows for n, cell in enumerate(row.cells) if is_number(cell))
        if not counts:
            raise self.error(
                "It holds no plain numbers. Put commas, semicolons or tabs between the columns, "
                "and units in the header only"
            )
        # The top of a short table has notes such as "Points,3" among its last lines.
        last = [row for row in rows if row.has_number][-3:]
        in_last = [n for row in last for n, cell in enumerate(row.cells) if is_number(cell)]
        return min(in_last + [n for n in counts if 2 * counts[n] >= max(counts.values())])

    def _find_body(self, lines: list[Line], lead: int) -> tuple[list[tuple[Row, bool]], list[Row]]:
        """The rows above the numbers, each with whether it is a remark, and the rows of numbers."""
        above: list[tuple[Row, bool]] = []
        body: list[Row] = []
        for line in lines:
            if body and line.is_remark:
                continue
            row = self._row(line)
            if len(body) == 1 and len(body[0].cells) == 1 and not row.has_number:
                body.clear()  # a lone number above the header is a title, such as a year
            if body or (not line.is_remark and is_number(row.cell(lead))):
                body.append(row)
            else:
                above.append((row, line.is_remark))
        while len(body) > 1 and not re.search("[0-9]", "".join(body[-1].cells)):
            if sum(map(bool, body[-1].cells)) > 1:
                break
            body.pop()  # a closing word
        if not body:
            raise self.error("It holds no row of numbers")
        return above, body

    def _find_header(self, above: list[tuple[Row, bool]], lead: int) -> list[Row]:
        rows = [row for row, is_remark in above if not is_remark]
        if rows and self._may_be_numbers(rows[-1]):
            raise self.error(
                f"It has '{rows[-1].cell(lead)[:40]}' where the rows below have a number. "
                f"Write one, or name every column in words if it is the header. {_AS_REMARK}",
                rows[-1].line,
            )
        header: list[Row] = []
        for row in reversed(rows[-HEADER_ROWS:]):
            if row.has_number:
                break
            # A row above the names is a title, unless it is as wide as the table.
            if self._is_as_wide(row) or (not header and self._separator != SPACE):
                header.insert(0, row)
        header = [row for row in header if len(row.cells) > lead + 1 or self._is_as_wide(row)]
        if not header and above:  # NumPy and gnuplot write the header as a remark
            last = above[-1][0]
            return [last] if self._is_as_wide(last) and not last.has_number else []
        return header

    def _is_as_wide(self, row: Row) -> bool:
        if self._separator == SPACE:  # more words than columns make a sentence
            return len(row.cells) == len(self.rows[0].cells)
        return len(row.cells) > self.columns[-1]

    def _may_be_numbers(self, row: Row) -> bool:
        """Whether a row could be the first of the table, with a slip in it."""
        is_sentence = self._separator == SPACE and not self._is_as_wide(row)
        all_nearly = len(row.cells) > 1 and all(map(_NEARLY.match, row.cells))
        return (row.has_number or all_nearly) and not is_sentence

    def _require_aligned(self) -> None:
        """Decimal commas between commas, or a cell too many, would shift the columns."""

        def width(row: Row) -> int:
            cells = row.cells
            return next((n for n in range(len(cells), 0, -1) if is_number(cells[n - 1])), 0)

        remedy = "Give each row the same cells, and each column a name"
        if self._separator == ",":
            remedy += ". With decimal commas, put semicolons between the columns"
        if self._header:
            first, named = self._header[0], max(len(row.cells) for row in self._header)
            odd = (row for row in self.rows if len(row.cells) > named and width(row) > named)
        else:
            first = self.rows[0]
            named = width(first)
            # A short row is left to the column that needs it, unless its cells may have shifted.
            may_shift = self._separator in ("," + SPACE) and named > 2
            odd = (r for r in self.rows if width(r) > named or (may_shift and len(r.cells) < named))
        if row := next(odd, None):
            problem = f"It has {width(row)} columns, but line {first.line} has {named}"
            raise self.error(f"{problem}. {remedy}", row.line)
