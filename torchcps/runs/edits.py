"""A run folder's settings.yaml, which its user may have edited: noticing that, and losing none of it."""

import itertools
import re
import shlex
import warnings
from collections.abc import Collection
from pathlib import Path
from typing import Any

import yaml

from torchcps.errors import InputError
from torchcps.formats.files import write_atomically, write_text
from torchcps.runs.folder import INITIAL, POINTS, RESULT, SETTINGS, USED
from torchcps.runs.options import PLACEMENT
from torchcps.runs.settings import Settings, parse_settings, read_settings, settings_text

GRIDS = ("vary", "overlaps", "widths")

# What may change without making the work that a folder already holds wrong.
FREE_IN_ONE_RUN = ("time", "max_steps", *PLACEMENT)
FREE_IN_A_GRID = (*GRIDS, "max_steps", *PLACEMENT)


def portable(path: Path, settings: Settings) -> Settings:
    """The settings as the folder stores them, so that it can be moved."""
    if settings.get("state") == str((path / INITIAL).resolve()):
        settings = settings | {"state": INITIAL}
    return settings | {"out": None}


def _differences(written: Settings, settings: Settings) -> list[str]:
    """The names in which a file departs from what writing `settings` would give."""
    expected = parse_settings(settings_text(settings).encode())  # reading tidies some characters
    if written["command"] != expected["command"]:
        return ["command"]
    return [name for name in expected if name != "out" and written[name] != expected[name]]


def _brief(value: Any) -> str:
    text = "nothing" if value is None else repr(value)
    return text if len(text) <= 60 else text[:57] + "..."


def with_edits(path: Path, used: Settings, free: Collection[str]) -> Settings:
    """The settings that the folder's work `used`, with the user's edits of the `free` names.

    A kill after settings.yaml is written leaves it ahead in free names only, which is as harmless.
    """
    file = path / SETTINGS
    if not file.exists():
        return used
    try:
        written = portable(path, read_settings(file))
    except InputError as error:
        raise InputError(
            f"{error} Mend the file, or move it away to go on as the run began."
        ) from None
    edited = _differences(written, portable(path, used))
    if fixed := [name for name in edited if name not in free]:
        listed = "; ".join(
            f"{name} is {_brief(written[name])} and was {_brief(used[name])}" for name in fixed
        )
        raise InputError(
            f"{file} was edited after the run began: {listed}. To continue the run, undo that or move "
            f"the file away. To run the edited settings in a new folder: torchcps run {shlex.quote(str(file))}"
        )
    return used | {name: written[name] for name in edited}


def record_used(path: Path, settings: Settings) -> None:
    """A run without a checkpoint has no other way to know what its results were made with."""
    write_text(
        path / USED, "# torchcps compares settings.yaml with this copy.\n" + settings_text(settings)
    )


def recorded(path: Path) -> Settings | None:
    """The settings behind the points or the comparison that a folder holds, if it holds any."""
    if not (path / USED).exists():
        return None
    used = read_settings(path / USED)
    if used["command"] == "compare":
        return used if (path / RESULT).exists() else None
    return used if any((path / POINTS).glob("*.json")) else None


def save_settings(path: Path, settings: Settings, used: Settings | None = None) -> None:
    """Change only the entries that differ. If an edit must give way, the old file is kept.

    `used` is what the folder ran with so far, which tells an edit from a value of our own.
    """
    file, settings = path / SETTINGS, portable(path, settings)
    if not file.exists():
        write_text(file, settings_text(settings))
        return
    written = portable(path, read_settings(file))
    if not (names := _differences(written, settings)):
        return
    raw = file.read_bytes()
    edited = [] if used is None else _differences(written, portable(path, used))
    patched = _patched(path, raw, settings, names)
    if patched is None or set(names) & set(edited):
        copies = (path / f"{SETTINGS}.{n}" for n in itertools.count(1))
        copy = next(copy for copy in copies if not copy.exists())
        write_atomically(copy, lambda stream: stream.write(raw))
        message = f"{file} gets a new {', '.join(names)}. Your edited file is kept as {copy}."
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    write_text(file, patched or settings_text(settings))


def _patched(path: Path, raw: bytes, settings: Settings, names: list[str]) -> str | None:
    """The text with new entries for `names`, or None if its layout or encoding defeats that."""
    try:
        text = raw.decode().replace("\r\n", "\n").rstrip("\n") + "\n"
        for name in names:
            text = _with_entry(text, name, settings[name])
        reread = portable(path, parse_settings(text.encode()))
    except (UnicodeDecodeError, InputError):
        return None
    return None if _differences(reread, settings) else text


def _with_entry(text: str, name: str, value: Any) -> str:
    """Replace a top-level entry and the lines that continue it. Its comments move above it."""
    entry = (
        "" if value is None else yaml.safe_dump({name: value}, sort_keys=False, allow_unicode=True)
    )
    key = name.replace("_", "[-_]")
    old = re.search(rf"^{key} *:.*\n(?:(?:[ \t]|- ).*\n)*", text, re.MULTILINE)
    if old is None:
        return text + entry
    comments = re.findall(r"\s(#.*\n)", old[0].replace("\n", "\n "))
    return text[: old.start()] + "".join(comments) + entry + text[old.end() :]
