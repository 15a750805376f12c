"""How results and states reach their pictures, which lie above them and are slow to import."""

from importlib import import_module
from typing import Any


def draw(name: str, *arguments: Any) -> Any:
    return getattr(import_module("torchcps.analysis.plots"), name)(*arguments)
