"""A run folder's settings.yaml, which its user may edit: noticing that, and losing none of it."""

import itertools
import math
import re
import shlex
from collections.abc import Collection
from dataclasses import replace
from pathlib import Path
from typing import Any

from torchcps.defaults import (
    DEFAULT_GIB,
    DEFAULT_QUENCH_ACCURACY,
    DEFAULT_THERMAL_ACCURACY,
    DEFAULT_WORK,
)
from torchcps.errors import InputError, warn
from torchcps.formats.files import write_atomically, write_text
from torchcps.formats.results import point_files
from torchcps.runs import folder
from torchcps.runs.settings import copies
from torchcps.runs.settings.earlier import as_begun
from torchcps.runs.settings.file import parse_settings, read_settings, settings_text, yaml_text
from torchcps.runs.settings.options import PLACEMENT, SERIES, Settings

# What may change without making the work that a folder already holds wrong.
EFFORT = ("accuracy", "budget", "max_memory", "max_steps")
FREE_IN_ONE_RUN = ("time", "betas", "temperatures", *EFFORT, *PLACEMENT)
FREE_IN_A_GRID = ("vary", "momenta", "broadening", *SERIES, *EFFORT, *PLACEMENT)


def portable(path: Path, settings: Settings) -> Settings:
    """The settings as the folder stores them, so that it can be moved."""
    if settings.state == str((path / folder.INITIAL).resolve()):
        settings = replace(settings, state=folder.INITIAL)
    return replace(as_begun(settings), out=None)


def differences(first: Settings, second: Settings) -> list[str]:
    """The names of the options that differ, or "command" alone if that does."""
    if first.command != second.command:
        return ["command"]
    others = second.by_name()
    return [name for name, value in first.by_name().items() if value != others[name]]


def _departures(written: Settings, settings: Settings) -> list[str]:
    """The names in which a file departs from what writing `settings` would give."""
    tables = copies.tables_of(settings)  # these come back as they are, and need not be written
    brief = replace(settings, set=(settings.set or {}) | dict.fromkeys(tables, 0.0))
    # Reading tidies some characters.
    expected = parse_settings(settings_text(brief if tables else settings).encode())
    if tables:
        expected = replace(expected, set=(expected.set or {}) | tables)
    return [name for name in differences(written, expected) if name != "out"]


def _brief(value: Any) -> str:
    text = "nothing" if value is None else repr(value)
    return text if len(text) <= 60 else text[:57] + "..."


def with_edits(path: Path, used: Settings, free: Collection[str]) -> Settings:
    """The settings that the folder's work `used`, with the user's edits of the `free` names.

    A kill after settings.yaml is written leaves it ahead in free names only, which is as harmless.
    """
    file = path / folder.SETTINGS
    if not file.exists():
        return used
    try:
        written = portable(path, read_settings(file))
    except InputError as error:
        raise InputError(
            f"{error} Mend the file, or move it away to go on as the run began."
        ) from None
    edited = _departures(written, portable(path, used))
    now, before = written.as_dict(), used.as_dict()
    if fixed := [name for name in edited if name not in free]:
        listed = "; ".join(
            f"{name} is {_brief(now[name])} and was {_brief(before[name])}" for name in fixed
        )
        or_table = ", or a table that it names," * (
            "set" in fixed and bool(copies.tables_of(written))
        )
        raise InputError(
            f"{file}{or_table} was edited after the run began: {listed}. "
            "To continue the run, undo that or move the file away. "
            f"To run the edited settings in a new folder: torchcps run {shlex.quote(str(file))}"
        )
    return used.with_values({name: now[name] for name in edited})


def record_used(path: Path, settings: Settings) -> None:
    """A run without a checkpoint has no other way to know what its results were made with."""
    heading = "# torchcps compares settings.yaml with this copy.\n"
    _save_tables(path, settings, hidden=True)  # or an edit of a table would change both sides
    write_text(path / folder.USED, heading + settings_text(settings, hidden=True))


def _save_tables(path: Path, settings: Settings, hidden: bool = False) -> None:
    """They go first, so that no settings file ever names a table that is not there."""
    for name, pulse in copies.tables_of(settings).items():
        file, text = path / copies.copy_name(name, pulse, hidden), copies.copy_text(pulse)
        if file.exists():
            if copies.holds(file, text):
                continue
            copy = _keep_copy(file, file.read_bytes())
            warn(f"{file} gets back the numbers of the run. Your edited file is kept as {copy}.")
        write_text(file, text)


def recorded(path: Path) -> Settings | None:
    """The settings behind the points or the comparison that a folder holds, if it holds any."""
    if not (path / folder.USED).exists():
        return None
    used = as_begun(read_settings(path / folder.USED))
    if used.command == "compare":
        return used if (path / folder.RESULT).exists() else None
    return used if point_files(path) else None


def save_settings(path: Path, settings: Settings, used: Settings | None = None) -> None:
    """Change only the entries that differ. If an edit must give way, the old file is kept.

    `used` is what the folder ran with so far, which tells an edit from a value of our own.
    """
    file = path / folder.SETTINGS
    settings = portable(path, settings)
    if not file.exists():
        _save_tables(path, settings)
        write_text(file, settings_text(settings))
        return
    written = portable(path, read_settings(file))
    outdated = _departures(written, settings)
    if not outdated:
        return
    raw = file.read_bytes()
    edited = [] if used is None else _departures(written, portable(path, used))
    patched = _patched(path, raw, settings, outdated)
    if patched is None or any(name in edited for name in outdated):
        copy = _keep_copy(file, raw)
        warn(f"{file} gets a new {', '.join(outdated)}. Your edited file is kept as {copy}.")
    if patched is None:
        _save_tables(path, settings)
    write_text(file, patched or settings_text(settings))


def _keep_copy(file: Path, raw: bytes) -> Path:
    numbered = (file.with_name(f"{file.name}.{n}") for n in itertools.count(1))
    copy = next(candidate for candidate in numbered if not candidate.exists())
    write_atomically(copy, lambda stream: stream.write(raw))
    return copy


def _patched(path: Path, raw: bytes, settings: Settings, names: list[str]) -> str | None:
    """The text with new entries for `names`, or None if its layout or encoding defeats that."""
    if "set" in names and copies.tables_of(settings):
        return None
    entries = settings.as_dict()
    try:
        text = raw.decode().replace("\r\n", "\n").rstrip("\n") + "\n"
        for name in names:
            text = _with_entry(text, name, entries[name])
        reread = portable(path, parse_settings(text.encode(), folder=path))
    except (UnicodeDecodeError, InputError):
        return None
    return None if _departures(reread, settings) else text


def _with_entry(text: str, name: str, value: Any) -> str:
    """Replace a top-level entry and the lines that continue it. Its comments move above it."""
    entry = "" if value is None else yaml_text({name: value})
    key = name.replace("_", "[-_]")
    continuation = r"(?:[ \t]|- ).*\n"
    old = re.search(rf"^{key} *:.*\n(?:{continuation})*", text, re.MULTILINE)
    if old is None:
        return text + entry
    comments = re.findall(r"\s(#.*\n)", old[0].replace("\n", "\n "))
    return text[: old.start()] + "".join(comments) + entry + text[old.end() :]


def require_no_less(used: Settings, settings: Settings) -> None:
    """A run is played again under its new limits, so lower ones would undo what it has found."""
    loosest = DEFAULT_QUENCH_ACCURACY if used.time else math.inf  # a search only stops sooner
    loosest = DEFAULT_THERMAL_ACCURACY if used.command == "thermal" else loosest
    if (settings.accuracy or 0) > (used.accuracy or loosest):
        raise InputError(
            "The run already aims at a tighter accuracy, and a resume cannot undo that."
        )
    for name, default in (("budget", DEFAULT_WORK), ("max_memory", DEFAULT_GIB)):
        before, now = (getattr(one, name) or default for one in (used, settings))
        if now < before:
            raise InputError(
                f"{name} is the total for a run, and can only rise: it was {before:g}, not {now:g}."
            )
