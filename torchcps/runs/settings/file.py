"""Reading and writing the YAML file of a run's settings, however an editor has saved it."""

import codecs
from dataclasses import replace
from pathlib import Path
from typing import Any

import yaml

from torchcps.errors import InputError, suggestion
from torchcps.formats.settings import COMMAND, unwrap, wrap
from torchcps.runs.settings import limits, values
from torchcps.runs.settings.checks import make_settings
from torchcps.runs.settings.options import COMMANDS, Settings

MAX_BYTES = 2**22

# The mark of UTF-16 begins that of UTF-32, so the longer one is tried first.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Editors and web pages bring in odd spaces, curly quotes and invisible marks.
_PLAIN_CHARACTERS = str.maketrans("\u00a0\u202f“”‘’", "  \"\"''", "\ufeff\u200b\x1a")
_NULLS = ("", "~", "null")


def read_settings(path: Path) -> Settings:
    """A relative `state` is found from the file's own folder."""
    try:
        with open(path, "rb") as file:
            raw = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    settings = parse_settings(raw, path)
    if settings.state and (beside := path.parent / settings.state).exists():
        return replace(settings, state=str(beside.resolve()))
    return settings


def parse_settings(raw: bytes, source: Path | str = "The text") -> Settings:
    try:
        if len(raw) > MAX_BYTES:
            raise InputError(f"It is larger than the limit of {MAX_BYTES} bytes.")
        return _from_document(yaml.load(_decode(raw), _Loader))
    except (yaml.YAMLError, RecursionError) as error:
        mark = getattr(error, "problem_mark", None)
        place = f" at line {mark.line + 1}" if mark else ""
        problem = getattr(error, "problem", None) or str(error).splitlines()[0]
        raise InputError(f"{source} is not valid YAML{place}: {problem}.") from None
    except InputError as error:
        raise InputError(f"{source}: {error}") from None


def settings_text(settings: Settings) -> str:
    """The file that reproduces a run. It has no `out`, so that the new run gets its own folder."""
    options = replace(settings, out=None).by_name()
    given = {name: value for name, value in options.items() if value is not None}
    return yaml_text(wrap(settings.command, given))


def yaml_text(entries: dict[str, Any]) -> str:
    return yaml.safe_dump(entries, sort_keys=False, allow_unicode=True)


def _name_of(key: Any) -> str:
    """A key may be spelt like its flag."""
    return str(key).strip().replace("-", "_")


def _from_document(document: Any) -> Settings:
    if not isinstance(document, dict):
        raise InputError(
            "A settings file holds lines of the form 'name: value', such as 'command: ground'."
        )
    entries = {_name_of(key): None if value in _NULLS else value for key, value in document.items()}
    command, given = unwrap(entries, values.size)
    if not command:
        typos = [name for name in given if suggestion(name, [COMMAND])]
        hint = f" Is '{typos[0]}' meant to be 'command'?" if typos else ""
        raise InputError(f"It needs a line 'command: ...' with one of {', '.join(COMMANDS)}.{hint}")
    return make_settings(str(command).strip().lower(), given)


def _encoding(raw: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if raw.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero byte of the first letter.
    if raw[:1] == b"\0":
        return "utf-16-be"
    if raw[1:2] == b"\0":
        return "utf-16-le"
    return "utf-8-sig"


def _decode(raw: bytes) -> str:
    try:
        text = raw.decode(_encoding(raw))
    except UnicodeDecodeError as error:
        line = raw[: error.start].count(b"\n") + 1
        raise InputError(
            f"Line {line} is neither UTF-8 nor UTF-16. Save the file as UTF-8."
        ) from None
    return text.translate(_PLAIN_CHARACTERS).expandtabs(2)


class _Loader(yaml.BaseLoader):
    """Leaves each value as text for its option's parser. YAML would read 2:8 as 128."""

    def __init__(self, text: str) -> None:
        super().__init__(text)
        self.depth = 0
        self.setting = ""  # the top-level name that is being read
        self.entries = 0  # its size so far

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, _ in node.value:
            name = _name_of(key.value)
            if name in seen:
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
            self.setting = _name_of(index.value) if is_named else "A name"
            self.entries = 0
        elif self.depth > 1 and index is not None:  # None stands before the key of a mapping
            self.entries += 1
            limits.require_within(self.setting, self.entries)
