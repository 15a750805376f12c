"""Between the solvers' dataclasses and the plain dictionaries that load with weights_only=True."""

from collections.abc import Callable
from dataclasses import fields
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchcps.formats.keys import KEYS
from torchcps.formats.state import StateRecord, read_layout, read_state, write_layout, write_state
from torchcps.models.layout import Layout

KIND = "kind of record"
TRANSIENT = {"stored": False}  # the metadata of a field that a resume does not need

Class = TypeVar("Class", bound=type)
Frozen = TypeVar("Frozen")

_classes: dict[str, type] = {}
_kinds: dict[type, str] = {}


def _attributes(kind: str) -> dict[str, str]:
    """The attribute for each stored key."""
    pairs = (entry.partition("=") for entry in KEYS[kind])
    return {key: attribute or key for key, _, attribute in pairs}


def stored(kind: str) -> Callable[[Class], Class]:
    """Let a dataclass go into checkpoints. It fails on import if its fields have left `KEYS`."""

    def register(cls: Class) -> Class:
        names = {field.name for field in fields(cls) if field.metadata != TRANSIENT}
        if names != set(_attributes(kind).values()):
            raise TypeError(
                f"The fields of {cls.__name__} differ from formats.keys.KEYS['{kind}']."
            )
        _classes[kind], _kinds[cls] = cls, kind
        return cls

    return register


def with_fields(old: Frozen, /, **changes: Any) -> Frozen:
    """`dataclasses.replace` for a record with no __post_init__, at a sixth of its cost.

    A step of a small search makes a dozen, which would be a tenth of its time.
    """
    new = object.__new__(type(old))
    vars(new).update(vars(old), **changes)
    return new


def record(kind: str, /, **entries: Any) -> dict[str, Any]:
    return {KIND: kind} | entries


def encode(value: Any) -> Any:
    if kind := _kinds.get(type(value)):
        entries = {key: encode(getattr(value, name)) for key, name in _attributes(kind).items()}
        return record(kind, **entries)
    if isinstance(value, StateRecord):
        return record("state", **write_state(value))
    if isinstance(value, Layout):
        return record("layout", **write_layout(value))
    if isinstance(value, np.ndarray):
        return record("array", values=torch.from_numpy(value.copy()))
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, tuple):
        return [encode(entry) for entry in value]
    return value.detach() if isinstance(value, Tensor) else value


def decode(value: Any, device: torch.device) -> Any:
    """Plain dictionaries, such as tables, are passed on as they are."""
    if isinstance(value, Tensor):
        return value.to(device)
    if isinstance(value, list):
        return tuple(decode(entry, device) for entry in value)
    if not isinstance(value, dict) or KIND not in value:
        return value
    kind = value[KIND]
    if kind == "state":
        return read_state(value)
    if kind == "layout":
        return read_layout(value)
    if kind == "array":
        return value["values"].cpu().numpy().copy()
    entries = {name: decode(value[key], device) for key, name in _attributes(kind).items()}
    return _classes[kind](**entries)
