"""A pulse as the value of a parameter: its text, a mapping, or the name of a table.

In `Settings` a pulse is always text that holds all its numbers. So it travels to workers and into
checkpoints, and needs no file there.
"""

import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from torchcps.errors import InputError, suggestion
from torchcps.models import knots
from torchcps.models.tokens import MAX_LENGTH, is_pulse_text
from torchcps.runs.settings import values

Parameter = float | list[float] | str  # a number, a list over a unit cell, or the text of a pulse

_KEYS = ("times", "values", "kind", "file", "column")
_TABLE_NAME = re.compile(r".*\.(csv|tsv|txt|dat|xlsx?|ods)", re.IGNORECASE)
_CALL_ON_A_FILE = re.compile(
    r"(?:tc\.)?[Pp]ulse(?:\.from_csv)?\s*\((?!\s*(?:\[|times\s*=))(.*)\)", re.DOTALL
)
_ARGUMENT = re.compile(r"""\s*(?:(\w+)\s*=\s*)?(?:"([^"]*)"|'([^']*)'|([^,]*?))\s*(?:,|\Z)""")
_REST_OF_A_PULSE = re.compile(r"""\s*(?:,\s*(?:kind\s*=\s*)?['"]?(\w+)['"]?\s*)?\)""")


class Tabulated(str):
    """The text of a pulse that a run folder keeps as a table. `origin` says where it came from."""

    origin = "the settings"

    @property
    def kind(self) -> str:
        return self.rpartition("=")[2].rstrip(")")

    def columns(self) -> list[list[str]]:
        """The times and the values, as they are written."""
        return [part.split(", ") for part in re.findall(r"\[([^]]*)\]", self)]


def parameters(value: Any, folder: Path = Path()) -> dict[str, Parameter]:
    """A table is found from `folder`."""
    given = values.assignments(value)
    return {name: _parameter(name, one, folder) for name, one in given.items()}


def _parameter(name: str, given: Any, folder: Path) -> Parameter:
    if isinstance(given, Tabulated):
        return given
    if isinstance(given, Mapping):
        return _from_mapping(given, folder)
    if isinstance(given, list | tuple):
        return values.number_list(given)
    written = values.text(given)
    if (call := _CALL_ON_A_FILE.fullmatch(written)) and _names_a_file(call[1]):
        return _from_mapping(_arguments(call[1]), folder)
    if is_pulse_text(written):
        return _from_long_text(written) if len(written) > MAX_LENGTH else written
    if isinstance(given, str) and written.startswith("[") and written.endswith("]"):
        return values.number_list(written[1:-1])
    if isinstance(given, Path) or _TABLE_NAME.fullmatch(written):
        return _from_mapping({"file": written}, folder)
    has_file = re.search(r"\.(csv|tsv|txt|dat)\b", written, re.IGNORECASE)
    if has_file or (name in ("kind", "column") and written[0].isalpha()):
        raise InputError(
            f"expected a number, not '{written[:80]}'. "
            "For a table, write h=Pulse(pulse.csv, column=2, kind=cubic)"
        )
    return values.number(given)


def _names_a_file(arguments: str) -> bool:
    """Pulse(0, 1) is left to the reader of operator text, which knows what is wrong with it."""
    return re.match(r"[-+.0-9\s]*(,|\Z)|\s*\([-+.0-9\s]*,", arguments) is None


def _arguments(written: str) -> dict[str, str]:
    """Those of Pulse(pulse.csv, column=omega, kind=cubic), in the order of `Pulse.from_csv`."""
    found: dict[str, str] = {}
    in_order = iter(("file", "column", "kind"))
    for match in _ARGUMENT.finditer(written.rstrip(", ")):
        if not match[0]:
            break
        key = "file" if match[1] == "path" else match[1] or next(in_order, "kind")
        if key in found:
            raise InputError(f"the {key} of a pulse is given twice")
        found[key] = match[2] or match[3] or match[4] or ""
    return found


def _from_mapping(given: Mapping[str, Any], folder: Path) -> str:
    keys = set(given) - {"kind"}
    if keys not in ({"times", "values"}, {"file"}, {"file", "column"}):
        unknown = [str(key) for key in given if key not in _KEYS]
        raise InputError(
            "a pulse has the keys times, values and kind, or file, column and kind, "
            f"not {', '.join(map(str, given))}.{suggestion(unknown[0], _KEYS) if unknown else ''}"
        )
    kind = values.choice(*knots.KINDS)(given.get("kind", "linear"))
    if "file" not in given:
        knots.require_few_knots(max(len(values.items(given[key])) for key in ("times", "values")))
        return _text(values.number_list(given["times"]), values.number_list(given["values"]), kind)
    path, column = Path(values.text(given["file"])), given.get("column")
    column = None if column in ("", "~", "null") else column
    times, heights = knots.read_knots(folder / os.path.expanduser(path), column, kind)
    pulse = Tabulated(_text(times, heights, kind))
    pulse.origin = path.name + ("" if column is None else f", column {column}")
    return pulse


def _text(times: list[float], heights: list[float], kind: str) -> str:
    written = f"Pulse({times}, {heights}, kind={kind})"
    return Tabulated(written) if len(written) > MAX_LENGTH else written


def _from_long_text(written: str) -> str:
    """In the one spelling that reading its table back gives."""
    lists = knots.PLAIN_KNOTS.match(written)
    rest = lists and _REST_OF_A_PULSE.fullmatch(written, lists.end())
    if not (lists and rest):
        return written
    times, heights = (knots.plain_numbers(lists[key]) for key in ("times", "values"))
    if any(number.imag for number in times + heights):
        return written
    kind = values.choice(*knots.KINDS)(rest[1] or "linear")
    return Tabulated(_text([t.real for t in times], [h.real for h in heights], kind))
