"""The settings of a run: checking them, and reading and writing their YAML file."""

import codecs
import platform
from collections.abc import Mapping
from importlib import metadata
from pathlib import Path
from typing import Any

import yaml

from torchcps import __version__
from torchcps.errors import InputError, one_of, suggestion
from torchcps.runs import limits, values
from torchcps.runs.options import COMMANDS, OPTIONS, options_of

Settings = dict[str, Any]

VERSION = 1
MAX_BYTES = 2**22
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def make_settings(command: str, given: Mapping[str, Any]) -> Settings:
    """All options of a command, parsed and with their defaults. An option that is not set is None."""
    options = options_of(one_of("command", command, COMMANDS))
    settings: Settings = {"command": command} | {
        name: option.default for name, option in options.items()
    }
    for name, value in given.items():
        if name not in options:
            hint = (
                f" It belongs to {', '.join(OPTIONS[name].commands)}."
                if name in OPTIONS
                else suggestion(name, options)
            )
            raise InputError(f"'{name}' is not a setting of {command}.{hint}")
        if value is not None:
            limits.require_modest(name, value)
            try:
                if name == "vary":
                    limits.require_small_grid(value)
                settings[name] = options[name].parse(value)
            except InputError as error:
                raise InputError(
                    f"{name}: {str(error).rstrip('.')}{'' if str(error).endswith('?') else '.'}"
                ) from None
    _check_together(settings)
    return settings


def changed(settings: Settings, changes: Mapping[str, Any]) -> Settings:
    """Local workers take the place of a cluster, and the other way round."""
    kept = {name: value for name, value in settings.items() if name != "command"}
    if {"workers", "scheduler"} & set(changes):
        kept = {name: value for name, value in kept.items() if name not in ("workers", "scheduler")}
    return make_settings(settings["command"], kept | dict(changes))


def _check_together(settings: Settings) -> None:
    command = settings["command"]
    needed = {"quench": ("model", "time"), "scan": ("model", "vary")}.get(command, ("model",))
    for name in needed:
        if not settings[name]:
            option = OPTIONS[name]
            raise InputError(f"{command} needs {option.flag} {option.metavar}: {option.help}.")
    if settings.get("time") and bool(settings["from"]) == bool(settings["state"]):
        raise InputError(
            'A quench begins in one state: give either --from "ising(h=1.5)" or --state +x.'
        )
    if settings.get("from") and not settings["time"]:
        raise InputError("--from begins a quench, which needs --time.")
    if command == "scaling" and bool(settings["overlaps"]) == bool(settings["widths"]):
        raise InputError("scaling needs one ladder: either --overlaps 2:8 or --widths 4:12.")
    if settings.get("workers") and settings["scheduler"]:
        raise InputError("Give either --workers or --scheduler, not both.")
    for name in settings.get("vary") or ():
        if name in (settings["set"] or ()):
            raise InputError(f"'{name}' is both set and varied.")


class _Loader(yaml.BaseLoader):
    """Leaves every value as text, for the options' own parsers: YAML would read 1e-8 as text and 2:8 as 128."""

    def __init__(self, text: str) -> None:
        super().__init__(text)
        self.depth = 0
        self.setting, self.entries = (
            "",
            0,
        )  # the top-level name that is being read, and its size so far

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, _ in node.value:
            if (name := str(key.value).strip().replace("-", "_")) in seen:
                raise InputError(f"'{key.value}' is given twice (line {key.start_mark.line + 1}).")
            seen.add(name)
        return super().construct_mapping(node, deep)

    def compose_node(self, parent: Any, index: Any) -> Any:
        if self.check_event(yaml.AliasEvent):
            raise InputError(
                "A value begins with *, which YAML reads as an alias. Write the value itself."
            )
        self._count(parent, index)
        self.depth += 1
        node = super().compose_node(parent, index)
        self.depth -= 1
        return node

    def _count(self, parent: Any, index: Any) -> None:
        """YAML is slow to read, so a list that is too long is refused before its end."""
        if self.depth == 1:
            if len(parent.value) > limits.MAX_NAMES:
                raise InputError(f"It has more than the limit of {limits.MAX_NAMES} settings.")
            is_named = isinstance(index, yaml.ScalarNode)
            self.setting = index.value.strip().replace("-", "_") if is_named else "A name"
            self.entries = 0
        elif self.depth > 1 and index is not None:  # None stands before the key of a mapping
            self.entries += 1
            limits.require_within(self.setting, self.entries)


def _decode(raw: bytes) -> str:
    unmarked = (
        "utf-16-be" if raw[:1] == b"\0" else "utf-16-le" if raw[1:2] == b"\0" else "utf-8-sig"
    )
    try:
        text = raw.decode(
            next((encoding for mark, encoding in _MARKS if raw.startswith(mark)), unmarked)
        )
    except UnicodeDecodeError as error:
        line = raw[: error.start].count(b"\n") + 1
        raise InputError(
            f"Line {line} is neither UTF-8 nor UTF-16. Save the file as UTF-8."
        ) from None
    # Editors and web pages bring these in, and none has a meaning here.
    return text.translate(
        str.maketrans("\u00a0\u202f“”‘’", "  \"\"''", "\ufeff\u200b\x1a")
    ).expandtabs(2)


def parse_settings(raw: bytes, source: Path | str = "The text") -> Settings:
    try:
        if len(raw) > MAX_BYTES:
            raise InputError(f"It is larger than the limit of {MAX_BYTES} bytes.")
        return _from_document(yaml.load(_decode(raw), _Loader))
    except (yaml.YAMLError, RecursionError) as error:
        mark = getattr(error, "problem_mark", None)
        problem = getattr(error, "problem", None) or str(error).splitlines()[0]
        raise InputError(
            f"{source} is not valid YAML{f' at line {mark.line + 1}' if mark else ''}: {problem}."
        ) from None
    except InputError as error:
        raise InputError(f"{source}: {error}") from None


def read_settings(path: Path) -> Settings:
    """A relative `state` is found from the file's own folder."""
    try:
        with open(path, "rb") as file:
            raw = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    settings = parse_settings(raw, path)
    if settings.get("state") and (path.parent / settings["state"]).exists():
        settings["state"] = str((path.parent / settings["state"]).resolve())
    return settings


def _from_document(document: Any) -> Settings:
    if not isinstance(document, dict):
        raise InputError(
            "A settings file holds lines of the form 'name: value', such as 'command: ground'."
        )
    given = {
        key.strip().replace("-", "_"): None if value in ("", "~", "null") else value
        for key, value in document.items()
    }
    try:
        version = values.size(given.pop("version", None) or VERSION)
    except InputError as error:
        raise InputError(f"version: {error}.") from None
    if version > VERSION:
        raise InputError(
            f"It has the format version {version}, from a newer torchcps. This release reads up to {VERSION}."
        )
    given.pop("made_with", None)
    if not (command := given.pop("command", None)):
        typo = next(
            (
                f" Is '{key}' meant to be 'command'?"
                for key in given
                if suggestion(key, ["command"])
            ),
            "",
        )
        raise InputError(f"It needs a line 'command: ...' with one of {', '.join(COMMANDS)}.{typo}")
    return make_settings(str(command).strip().lower(), given)


def settings_text(settings: Settings) -> str:
    """The file that reproduces a run. It leaves out `out`, so that the new run gets a folder of its own."""
    made_with = {"torchcps": __version__, "python": platform.python_version()}
    made_with |= {name: metadata.version(name) for name in ("torch", "numpy", "scipy", "lightning")}
    kept = {name: value for name, value in settings.items() if value is not None and name != "out"}
    return yaml.safe_dump(
        {"version": VERSION} | kept | {"made_with": made_with}, sort_keys=False, allow_unicode=True
    )
