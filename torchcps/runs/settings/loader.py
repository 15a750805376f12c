"""YAML as physicists type it: with formulas full of brackets, and with long lists of numbers."""

import re
from typing import Any

import yaml

from torchcps.errors import InputError
from torchcps.models.knots import MAX_KNOTS, require_few_knots
from torchcps.models.lists import REAL, plain_list
from torchcps.runs.settings import limits
from torchcps.runs.settings.values import WrittenList

MAX_BRACKETS = 40  # in one another, as in operator text

_NUMBERS = re.compile(plain_list(REAL))
_AS_NUMBERS = "["  # the style of a token that holds a whole list of them
_TOO_MANY_ROWS = re.compile(rf"(?:\s*+- ++{REAL}(?=\s)){{{MAX_KNOTS + 1}}}")
_IN_A_LIST = re.compile(r"""[][#"'\n\r]""")
_IN_AN_ENTRY = re.compile(r"[][(){},\n\r\0]|:\s|\s#")
_GOES_ON = re.compile(r" *[^\s,\]}:#\0]")
_ENTRY = re.compile(r"\s*(?:- +)?(?:(?P<key>[\w-]+) *: +)?(?P<value>.*?)(?:\s+#.*)?\s*")
_MEANINGS = {
    "- ": "the start of a list",
    "*": "an alias",
    "&": "an anchor",
    "!": "a tag",
    "|": "the start of a block",
    ">": "the start of a block",
    **dict.fromkeys("@`%", "a reserved sign"),
}


def name_of(key: Any) -> str:
    """A key may be spelt like its flag."""
    return str(key).strip().replace("-", "_")


def advice(text: str, error: Exception) -> str:
    """The likely cause of YAML's error and its remedy, from the lines that it points at."""
    marks = [getattr(error, name, None) for name in ("problem_mark", "context_mark")]
    lines = re.split("\r\n|\r|\n", text)
    for number in [mark.line for mark in marks if mark and mark.line < len(lines)]:
        if remedy := _on_line(lines[number][:1000]):
            return f" In line {number + 1}, {remedy}"
    return ""


def _on_line(line: str) -> str:
    entry = _ENTRY.fullmatch(line)
    if not (entry and entry["value"]):
        return ""
    key, value = f"{entry['key']}: " if entry["key"] else "", entry["value"]
    if value.count("[") != value.count("]") or value.count("{") != value.count("}"):
        return "the brackets do not match. Close each that is opened."
    culprit = value
    if value[0] in "[{" and (inner := re.search(r"[\[{,:] *((?:- |[*&!|>@`%])[^,\]}]*)", value)):
        culprit = inner[1].strip()
    sign = next((sign for sign in _MEANINGS if culprit.startswith(sign)), None)
    quoted = f"'{culprit}'" if '"' in culprit else f'"{culprit}"'
    fixed = key + value.replace(culprit, quoted, 1)
    shown = f": {fixed}" if len(fixed) <= 120 else "."
    if sign:
        return (
            f"a value begins with '{sign}', which YAML reads as {_MEANINGS[sign]}. "
            f"If it belongs to the value, put quotes around that{shown}"
        )
    if key and value[0] in "\"'":
        return "the quotes must go around the whole value, and nothing may follow them."
    if key and value[0] not in "[{" and re.search(r":(\s|$)", value):
        return f"YAML reads ': ' as the end of a name. Put quotes around the value{shown}"
    return ""


class Loader(yaml.BaseLoader):
    """Leaves each value as text for its option's parser. YAML would read 2:8 as 128."""

    def __init__(self, text: str) -> None:
        super().__init__(text)
        self.text = text + "\0"
        self.depth = 0
        self.setting = ""  # the top-level name that is being read
        self.entries = 0  # its size so far

    def _take(self, end: int, style: str | None = None) -> yaml.ScalarToken:
        """The text up to `end` as one token. YAML's own way takes a microsecond a character."""
        start, written = self.get_mark(), self.text[self.index : end]
        lines = re.split("\r\n|\r|\n", written)
        self.line += len(lines) - 1
        self.column = len(lines[-1]) + (self.column if len(lines) == 1 else 0)
        self.index = self.pointer = end
        return yaml.ScalarToken(written, True, start, self.get_mark(), style)

    def fetch_flow_sequence_start(self) -> None:
        if self._begins_formula():
            self.fetch_plain()
        elif numbers := _NUMBERS.match(self.text, self.index):
            self.save_possible_simple_key()
            self.allow_simple_key = False
            self.tokens.append(self._take(numbers.end(), _AS_NUMBERS))
        else:
            super().fetch_flow_sequence_start()

    def _begins_formula(self) -> bool:
        """Whether more text follows the list that begins here, as in [1, -1]*Z."""
        depth = 0
        for match in _IN_A_LIST.finditer(self.text, self.index):
            depth += 1 if match[0] == "[" else -1
            if match[0] not in "[]" or depth > MAX_BRACKETS:
                break
            if depth == 0:
                return _GOES_ON.match(self.text, match.end()) is not None
        return False

    def scan_plain(self) -> Any:
        if self.flow_level and (end := self._end_of_formula()):
            return self._take(end)
        return super().scan_plain()

    def _end_of_formula(self) -> int | None:
        """That of an entry which YAML would cut inside its brackets, such as Z*Z[2] or Z@(0,1)."""
        depth, would_be_cut = 0, False
        for match in _IN_AN_ENTRY.finditer(self.text, self.index):
            sign = match[0]
            if sign in "([":
                depth += 1
                would_be_cut |= sign == "["
            elif depth == 0:
                written = self.text[self.index : match.start()].rstrip()
                return self.index + len(written) if would_be_cut and sign != ")" else None
            elif sign in ")]":
                depth -= 1
            elif sign == ",":
                would_be_cut = True
            elif sign not in "\r\n":
                break
        return None

    def construct_scalar(self, node: Any) -> Any:
        if node.style != _AS_NUMBERS:
            return super().construct_scalar(node)
        inside = node.value[1:-1]
        return WrittenList([entry.strip() for entry in inside.split(",")], inside)

    def construct_sequence(self, node: Any, deep: bool = False) -> list[Any]:
        entries = super().construct_sequence(node, deep)
        if not node.flow_style:
            return entries
        inside = self.text[node.start_mark.index + 1 : node.end_mark.index - 1]
        return WrittenList(entries, re.sub(r"\s#.*", "", inside))

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, _ in node.value:
            line, start = key.start_mark.line + 1, key.start_mark.index
            before = re.search(r"[-+]?[0-9]+,\Z", self.text[max(0, start - 20) : start])
            if node.flow_style and before and (after := re.match(r"[0-9]\w*", str(key.value))):
                written = before[0] + after[0]
                raise InputError(
                    f"'{written}' (line {line}) looks like a number with a decimal comma. "
                    f"Write {written.replace(',', '.')}, or put [ ] around a list."
                )
            name = name_of(key.value)
            if name in seen:
                raise InputError(f"'{key.value}' is given twice (line {line}).")
            seen.add(name)
        return super().construct_mapping(node, deep)

    def compose_node(self, parent: Any, index: Any) -> Any:
        if self.check_event(yaml.AliasEvent):
            mark = self.peek_event().start_mark
            raise yaml.MarkedYAMLError(problem="an alias is not allowed", problem_mark=mark)
        self._count(parent, index)
        self.depth += 1
        node: Any = super().compose_node(parent, index)
        self.depth -= 1
        if getattr(node, "style", None) == _AS_NUMBERS:
            self.entries += node.value.count(",") + 1
            limits.require_within(self.setting, self.entries)
        return node

    def _count(self, parent: Any, index: Any) -> None:
        """YAML is slow to read, so a list that is too long is refused before its end."""
        if self.depth == 1:
            if len(parent.value) > limits.MAX_NAMES:
                raise InputError(f"It has more than the limit of {limits.MAX_NAMES} settings.")
            is_named = isinstance(index, yaml.ScalarNode)
            self.setting = name_of(index.value) if is_named else "A name"
            self.entries = 0
        elif self.depth > 1 and index is not None:  # None stands before the key of a mapping
            self.entries += 1
            limits.require_within(self.setting, self.entries)
            if self.setting == "set" and isinstance(index, int):
                if index == 0 and _TOO_MANY_ROWS.match(self.text, self._start_of(parent)):
                    index = MAX_KNOTS
                require_few_knots(index + 1)

    def _start_of(self, rows: Any) -> int:
        """The start of the line on which a list begins."""
        return rows.start_mark.index - rows.start_mark.column
