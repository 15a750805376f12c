"""Lists as people type them: cutting one at its commas, and noticing commas meant as decimals."""

import itertools
import re

from torchcps.errors import InputError

UNSIGNED = r"(?:[0-9]++\.?+[0-9]*+|\.[0-9]++)(?:[eE][-+]?[0-9]++)?+"
REAL = rf"[-+]?+{UNSIGNED}"

_BRACKET_OR_COMMA = re.compile(r"[][(),]")
_TIGHT_COMMA = re.compile(r"[0-9],[0-9]")
_ENDS_WHOLE = re.compile(r"(?<![\w.])(?<![0-9.][eE][-+])[0-9]+\Z")
_BEGINS_WHOLE = re.compile(r"[0-9]++(?!\.)")
_ZERO_PADDED = re.compile("0[0-9]")


def plain_list(entry: str) -> str:
    """The pattern of [a, b, c]. It never steps back, so it takes millions of characters."""
    return rf"\[\s*+{entry}(?:\s*+,\s*+{entry})*+\s*+\]"


def cut_at_commas(written: str) -> list[str]:
    """The parts between the commas outside brackets, with their spaces."""
    if not re.search(r"[][()]", written):
        return written.split(",")
    cuts, depth = [-1], 0
    for match in _BRACKET_OR_COMMA.finditer(written):
        depth += (match[0] in "([") - (match[0] in ")]")
        if match[0] == "," and depth == 0:
            cuts.append(match.start())
    return [written[a + 1 : b] for a, b in itertools.pairwise([*cuts, len(written)])]


def decimal_comma_in(written: str) -> str | None:
    """The first number such as 0,5 in a list that is given without its brackets.

    0,5,1,5 and 0, 5, 1, 5 are four numbers. In 0,5, 1,5 the commas are of two kinds, and so have
    two senses, unless some comma without a space can only be a separator, as in 0.5,1, 2,3.
    """
    if not _TIGHT_COMMA.search(written):
        return None
    parts = cut_at_commas(written.strip().strip(","))
    groups = [[parts[0].strip()]]  # of entries with bare commas between them
    for before, part in itertools.pairwise(parts):
        if before[-1:].isspace() or part[:1].isspace():
            groups.append([])
        groups[-1].append(part.strip())
    pairs = []
    for group in groups:
        if len(group) > 2 and "\n" in written.strip():  # a list without spaces, over several lines
            return None
        if len(group) > 1 and (len(group) % 2 or not _could_be_decimals(group)):
            return None
        pairs += [group] if len(group) == 2 and len(groups) > 1 else []
    if not pairs and not _ZERO_PADDED.match(parts[0].strip()):  # as in 0,05
        halves = (pair for group in groups for pair in zip(group[::2], group[1::2], strict=False))
        pairs = [list(pair) for pair in halves if _ZERO_PADDED.match(pair[1])]
    return ",".join(pairs[0]) if pairs else None


def _could_be_decimals(group: list[str]) -> bool:
    return all(
        _ENDS_WHOLE.search(whole[-40:])
        and _BEGINS_WHOLE.match(decimals)
        and not ("/" in whole and "/" in decimals)
        for whole, decimals in zip(group[::2], group[1::2], strict=True)
    )


def require_decimal_points(written: str) -> None:
    """Refuse a list, given without its brackets, that would silently get too many entries."""
    if found := decimal_comma_in(written):
        found = found if len(found) <= 40 else re.findall(r"[0-9]{1,9},[0-9]{1,9}", found)[0]
        one, two = found.replace(",", "."), found.replace(",", ", ")
        raise InputError(
            f"'{found}' in a list looks like a number with a decimal comma. "
            f"Write {one} for one number, or {two} for two."
        )


def with_spaced_lists(text: str) -> str:
    """Operator text in which each comma that could be a decimal one is marked as a separator."""
    is_doubtful = any(decimal_comma_in(inside) for inside in _lists_in(text))
    return re.sub(r"(?<=[0-9]),(?=[0-9])", ", ", text) if is_doubtful else text


def _lists_in(text: str) -> list[str]:
    found, opened = [], []
    for match in re.finditer(r"[][]", text):
        if match[0] == "[":
            opened.append(match.end())
        elif opened:
            found.append(text[opened.pop() : match.start()])
    return found
