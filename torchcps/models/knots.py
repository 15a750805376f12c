"""The times and values of a pulse, from a table or from long text. It imports nothing slow."""

import itertools
import os
import re
from typing import Any

from torchcps.errors import InputError
from torchcps.models.lists import REAL, UNSIGNED, plain_list, require_decimal_points
from torchcps.tables.table import Table, without_unit

KINDS = ("steps", "linear", "cubic")
MAX_KNOTS = 100_000

# Lists of plain numbers, as Python prints them, are read in one go and not as formulas.
_LIST = plain_list(rf"(?:{REAL}j?+|\({REAL}[-+]{UNSIGNED}j\))")
PLAIN_KNOTS = re.compile(
    rf"\b[Pp]ulse\s*\(\s*(?:times\s*=\s*)?(?P<times>{_LIST})"
    rf"\s*,\s*(?:values\s*=\s*)?(?P<values>{_LIST})"
)

_TIME = re.compile(r"(times?|zeit|temps|tiempo|tempo|tijd|tau|τ)([\W_].*)?", re.IGNORECASE)
_SHORT_TIME = re.compile(r"t([ _][mµμunpf]?s)?")  # t may also be a hopping, and T a temperature
_ROW_NUMBER = re.compile(r"|#|i|n|no\.?|nr\.?|id|idx|index|row|sample|step|point|unnamed: 0")


def require_few_knots(count: int) -> None:
    if count > MAX_KNOTS:
        raise InputError(f"A pulse has more than the limit of {MAX_KNOTS} knots. Keep fewer.")


def plain_numbers(written: str) -> list[complex]:
    """Those of one list that `PLAIN_KNOTS` has found."""
    require_few_knots(written.count(",") + 1)
    require_decimal_points(written[1:-1])
    return [complex(entry) for entry in written[1:-1].split(",")]


def read_knots(
    path: str | os.PathLike[str], column: Any, kind: str
) -> tuple[list[float], list[float]]:
    """The times of a table, and the values in one of its columns."""
    table = Table(path, MAX_KNOTS)
    if len(table.columns) < 2 or len(table.rows) < 2:
        raise table.error(
            "A pulse needs a column of times and one of values, in two rows or more. "
            "Put commas, semicolons or tabs between the columns, and units in the header only",
            table.rows[0].line,
        )
    time = _time_column(table)
    value = _value_column(table, time, column)
    times = table.numbers(time)
    for row, (before, now) in zip(table.rows[1:], itertools.pairwise(times), strict=True):
        if now <= before:
            remedy = "For a jump, use the kind steps" if now == before else "Sort the rows"
            problem = f"The time {now:.15g} follows {before:.15g}, but times must rise"
            raise table.error(f"{problem}. {remedy}", row.line)
    is_per_interval = kind == "steps" and not table.rows[-1].cell(value)
    return times, table.numbers(value, len(times) - is_per_interval)


def _time_column(table: Table) -> int:
    """The one that the header calls so, or else the first."""
    candidates = sorted(table.columns + table.spoilt)  # or the next column would stand in unseen
    for pattern in (_TIME, _SHORT_TIME):
        named = [
            column
            for column in candidates
            if any(pattern.fullmatch(without_unit(name)) for name in table.names(column))
        ]
        if len(named) > 1:
            problem = f"The columns {table.listed(named)} could each hold the times"
            raise table.error(f"{problem}. Rename all but one", table.first_line)
        if named:
            return named[0]
    first = candidates[0]
    if len(table.columns) > 2 and _numbers_the_rows(table, first):
        problem = f"Column {table.label(first)} may hold the times, or only count the rows"
        raise table.error(f"{problem}. Name the column of times 'time'", table.first_line)
    return first


def _numbers_the_rows(table: Table, column: int) -> bool:
    has_header = any(table.names(other) for other in table.columns)
    name = " ".join(table.names(column)).lower()
    cells = [row.cell(column) for row in table.rows]
    counts = (list(map(str, range(first, first + len(cells)))) for first in (0, 1))
    return has_header and bool(_ROW_NUMBER.fullmatch(name)) and cells in counts


def _value_column(table: Table, time: int, key: Any) -> int:
    others = [n for n in table.columns if n != time]
    if key is not None:
        if (column := table.find(key)) == time:
            raise table.error(
                f"Column {table.label(time)} holds the times. Columns count from 1, "
                f"and values are in {table.listed(others)}",
                table.first_line,
            )
        return column
    others = [n for n in others if n > time or not _numbers_the_rows(table, n)]
    others = sorted(others + [n for n in table.spoilt if n > time])
    if len(others) != 1:
        example = (
            without_unit(table.names(others[0])[0]) if others and table.names(others[0]) else ""
        )
        hint = ". With decimal commas, put semicolons between the columns" * (not example)
        raise table.error(
            f"The values may be in the columns {table.listed(others or table.columns)}. "
            f"Choose one by name or number, as in column={example or table.columns[1] + 1}{hint}",
            table.first_line,
        )
    return others[0]
