"""Imports point down the list of packages, and never in a circle. Each class has its own name."""

import ast
from collections import Counter
from graphlib import TopologicalSorter
from pathlib import Path

import torchcps

LAYERS = (
    *("cli", "runs", "interop", "algorithms", "states", "plots"),
    *("engines", "formats", "models", "tables", "linalg"),
)
ROOT = Path(torchcps.__file__).parent


def module_name(file):
    return ".".join(file.relative_to(ROOT.parent).with_suffix("").parts).removesuffix(".__init__")


TREES = {module_name(f): ast.parse(f.read_text(encoding="utf-8")) for f in ROOT.rglob("*.py")}


def imported(tree):
    """Also inside functions, and for type checks."""
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom):
            for name in (f"{node.module}.{alias.name}" for alias in node.names):
                yield name if name in TREES else node.module
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names if "." in alias.name)


IMPORTS = {name: set(imported(tree)) & set(TREES) for name, tree in TREES.items()}


def test_no_import_points_up():
    depths = {
        name: LAYERS.index(layer)
        for name in TREES
        for layer in name.split(".")[1:2]
        if layer in LAYERS
    }
    pairs = [(name, other) for name in depths for other in IMPORTS[name] if other in depths]
    assert len(pairs) > 1000
    assert not [pair for pair in pairs if depths[pair[0]] > depths[pair[1]]]


def test_no_imports_run_in_a_circle():
    assert len(list(TopologicalSorter(IMPORTS).static_order())) == len(TREES)


def test_no_two_public_classes_share_a_name():
    nodes = (node for tree in TREES.values() for node in tree.body)
    names = Counter(node.name for node in nodes if isinstance(node, ast.ClassDef))
    assert not [name for name, count in names.items() if count > 1 and name[0] != "_"]
