"""Reading and writing the YAML file of a run's settings, however an editor has saved it."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import yaml

from torchcps.decoding import PLAIN_CHARACTERS, encoding_of, first_bytes
from torchcps.errors import InputError, suggestion
from torchcps.formats.settings import COMMAND, unwrap, wrap
from torchcps.runs.settings import copies, values
from torchcps.runs.settings.checks import make_settings
from torchcps.runs.settings.loader import Loader, advice, name_of
from torchcps.runs.settings.options import COMMANDS, Settings

MAX_BYTES = 2**24  # room for the longest pulse, with all its digits

_FENCE = re.compile(r"\A\s*```\w*|^```\s*\Z", re.MULTILINE)  # copied with the text from a page
_NULLS = ("", "~", "null")


def read_settings(path: Path) -> Settings:
    """A relative `state` or table is found from the file's own folder."""
    settings = parse_settings(first_bytes(path, MAX_BYTES + 1), path, path.parent)
    if settings.state and (beside := path.parent / settings.state).exists():
        return replace(settings, state=str(beside.resolve()))
    return settings


def parse_settings(raw: bytes, source: Path | str = "The text", folder: Path = Path()) -> Settings:
    text = ""
    try:
        if len(raw) > MAX_BYTES:
            raise InputError(f"It is larger than the limit of {MAX_BYTES} bytes.")
        text = _decode(raw)
        return _from_document(yaml.load(text, Loader), folder)
    except (yaml.YAMLError, RecursionError) as error:
        mark = getattr(error, "problem_mark", None)
        place = f" at line {mark.line + 1}" if mark else ""
        problem = getattr(error, "problem", None) or str(error).splitlines()[0]
        remedy = advice(text, error)
        raise InputError(f"{source} is not valid YAML{place}: {problem}.{remedy}") from None
    except InputError as error:
        raise InputError(f"{source}: {error}") from None


def settings_text(settings: Settings, hidden: bool = False) -> str:
    """The file that reproduces a run. It has no `out`, so that the new run gets its own folder.

    It names the copies of its tables, or their `hidden` twins.
    """
    options = replace(settings, out=None).by_name()
    given = {name: value for name, value in options.items() if value is not None}
    if tables := copies.references(settings, hidden):
        given["set"] = given["set"] | tables
    return yaml_text(wrap(settings.command, given, names_tables=bool(tables)))


def yaml_text(entries: dict[str, Any]) -> str:
    return yaml.safe_dump(entries, sort_keys=False, allow_unicode=True)


def _from_document(document: Any, folder: Path) -> Settings:
    if not isinstance(document, dict):
        raise InputError(
            "A settings file holds lines of the form 'name: value', such as 'command: ground'."
        )
    entries = {name_of(key): None if value in _NULLS else value for key, value in document.items()}
    command, given = unwrap(entries, values.size)
    if not command:
        typos = [name for name in given if suggestion(name, [COMMAND])]
        hint = f" Is '{typos[0]}' meant to be 'command'?" if typos else ""
        raise InputError(f"It needs a line 'command: ...' with one of {', '.join(COMMANDS)}.{hint}")
    return make_settings(str(command).strip().lower(), given, folder)


def _decode(raw: bytes) -> str:
    try:
        text = raw.decode(encoding_of(raw))
    except UnicodeDecodeError as error:
        line = raw[: error.start].count(b"\n") + 1
        raise InputError(
            f"Line {line} is neither UTF-8 nor UTF-16. Save the file as UTF-8."
        ) from None
    return _FENCE.sub("", text.translate(PLAIN_CHARACTERS).expandtabs(2))
