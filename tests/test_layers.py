"""Imports point down the list of packages, and never up."""

import re
from pathlib import Path

import torchcps

LAYERS = (
    "cli",
    "runs",
    "analysis",
    "algorithms",
    "states",
    "engines",
    "formats",
    "models",
    "tables",
    "linalg",
)


def test_no_import_points_up():
    root, checked = Path(torchcps.__file__).parent, 0
    for depth, layer in enumerate(LAYERS):
        for file in (root / layer).rglob("*.py"):
            imported = set(re.findall(r"from torchcps\.(\w+)", file.read_text(encoding="utf-8")))
            assert not imported & set(LAYERS[:depth]), file
            checked += len(imported)
    assert checked > 100
