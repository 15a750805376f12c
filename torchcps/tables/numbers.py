"""The number in one cell of a table, with a decimal point or a decimal comma."""

import math
import re
from collections.abc import Iterable
from functools import cached_property

from torchcps.errors import InputError

_NUMBER = re.compile(
    r"""
    [-+]?
    (?: [0-9]+ (?: [.,] [0-9]* )? (?<!,) | \. [0-9]+
      | [1-9] [0-9]{0,2} (?P<group> [.,' ] ) [0-9]{3} (?: (?P=group) [0-9]{3} )*
        (?: (?! (?P=group) ) [.,] [0-9]+ )? )
    (?: [eEdD] [-+]? [0-9]+ )?  # Fortran writes D
    """,
    re.VERBOSE,
)
_TWO_SENSES = re.compile(r"[-+]?[1-9][0-9]{0,2}([.,])[0-9]{3}")  # 1.234 may be 1234
_FOR_PYTHON = str.maketrans(",dD", ".ee")


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


class Notation:
    """How one table writes its numbers. Its clear cells decide what the doubtful ones mean."""

    def __init__(self, cells: Iterable[str], separator: str) -> None:
        self._cells = cells
        self._usual = "," if separator == ";" else "."

    @cached_property
    def _marks(self) -> tuple[set[str], set[str]]:
        """Those that some cell surely uses for decimals, and those for thousands."""
        decimal, thousands = set(), set()
        for cell in self._cells:
            if (match := _NUMBER.fullmatch(cell)) and not _TWO_SENSES.fullmatch(cell):
                group = match["group"]
                decimal |= {mark for mark in ".," if mark in cell and mark != group}
                thousands |= {group} if group else set()
        return decimal, thousands

    def read(self, cell: str) -> float:
        if (match := _NUMBER.fullmatch(cell)) is None:
            raise InputError(f"'{cell[:40]}' is not a number. Write a plain one, such as 1.5e-3")
        group = match["group"]
        if (doubtful := _TWO_SENSES.fullmatch(cell)) and self._groups(doubtful[1], cell):
            group = doubtful[1]
        number = float((cell.replace(group, "") if group else cell).translate(_FOR_PYTHON))
        if not math.isfinite(number):
            raise InputError(f"'{cell[:40]}' is too large. Write a finite number")
        return number

    def _groups(self, mark: str, cell: str) -> bool:
        """Whether the mark in a cell such as 1.234 stands for thousands."""
        decimal, thousands = self._marks
        if mark in thousands and mark not in decimal:
            return True
        if mark not in thousands and (decimal or {self._usual}) == {mark}:
            return False
        whole, fraction = cell.replace(mark, ""), cell.replace(mark, ".")
        raise InputError(f"'{cell}' can be {whole} or {fraction}. Write {whole} or {cell}0")
