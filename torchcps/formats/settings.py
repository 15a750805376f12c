"""The envelope of a settings file: its version, its command, and the software that wrote it.

This file imports nothing slow.
"""

import platform
from collections.abc import Callable, Mapping
from importlib import metadata
from typing import Any

from torchcps.errors import InputError
from torchcps.version import __version__

VERSION = 2  # in which a pulse may be the name of a table. Other files are still written as 1.
COMMAND = "command"

_LIBRARIES = ("torch", "numpy", "scipy", "lightning")


def wrap(command: str, options: Mapping[str, Any], names_tables: bool) -> dict[str, Any]:
    """The document that a settings file holds."""
    made_with = {"torchcps": __version__, "python": platform.python_version()}
    made_with |= {name: metadata.version(name) for name in _LIBRARIES}
    version = VERSION if names_tables else 1
    return {"version": version, COMMAND: command, **options, "made_with": made_with}


def unwrap(
    document: Mapping[str, Any], read_version: Callable[[Any], int]
) -> tuple[Any, dict[str, Any]]:
    """The command of a document, or None, and its options.

    People type these files, so the caller says how a whole number may be written.
    """
    options = dict(document)
    try:
        version = read_version(options.pop("version", None) or 1)
    except InputError as error:
        raise InputError(f"version: {error}.") from None
    if version > VERSION:
        raise InputError(
            f"It has the format version {version}, from a newer torchcps. "
            f"This release reads up to {VERSION}."
        )
    options.pop("made_with", None)
    command = options.pop(COMMAND, None)
    return command, options
