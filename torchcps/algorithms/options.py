"""Filling a frozen set of options from the arguments of a call."""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any, TypeVar

Options = TypeVar("Options")


def by_name(kind: type[Options], arguments: Mapping[str, Any]) -> Options:
    """The options of a dataclass, each from the argument of its name if there is one."""
    names = [field.name for field in fields(kind)]  # type: ignore[arg-type]
    return kind(**{name: arguments[name] for name in names if name in arguments})
