"""The shape of the package: which modules import which, and that they are documented."""

import ast
import re
from collections import defaultdict
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import skregot

ROOT = Path(skregot.__file__).parent
MODULES = {
    ".".join(path.relative_to(ROOT.parent).with_suffix("").parts).removesuffix(".__init__"): path
    for path in ROOT.rglob("*.py")
}
LOWER = {"_utils", "_numba", "transport", "color", "_fit", "_match"}
# What each folder may import, beyond itself. The modules at the top are the estimators' layer.
ALLOWED = {
    "_utils": set(),
    "_numba": {"_utils"},
    "transport": {"_utils", "_numba"},
    "color": {"_utils", "_numba"},
    "_fit": LOWER - {"_match"},
    "_match": LOWER,
    "_input": LOWER,
    "_formats": {"_utils", "_numba", "color"},
    "io": LOWER | {"_formats"},
    "estimators": LOWER | {"_input"},
    "_cli": {"_utils", "color", "_fit", "_formats", "io", "estimators", "_page"},
    "_page": {"_utils", "color", "_fit", "_formats", "io", "estimators"},
}


def layer(name):
    return name if name in ALLOWED else "estimators"


@pytest.mark.parametrize("name", ALLOWED)
def test_imports_point_downwards(name):
    paths = ROOT.glob("*.py" if name == "estimators" else f"{name}/**/*.py")
    for path in set(paths) - {ROOT / "__init__.py", ROOT / "__main__.py"}:
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("skregot."):
                assert layer(node.module.split(".")[1]) in ALLOWED[name] | {name}, path


def imports_of(path):
    """Yield the modules that a file imports, inside functions and for type checking too."""
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            for alias in node.names:
                inner = f"{node.module}.{alias.name}"
                yield inner if inner in MODULES else node.module


def test_no_modules_import_each_other_in_a_circle():
    graph = {name: set(imports_of(path)) & MODULES.keys() for name, path in MODULES.items()}
    assert "skregot.color._lut" in graph["skregot.color._map"]
    TopologicalSorter(graph).prepare()  # raises CycleError, which names the circle


def test_no_folders_import_each_other_in_a_circle():
    graph = defaultdict(set)
    for path in MODULES.values():
        others = (MODULES[name] for name in imports_of(path) if name in MODULES)
        # The package's own __init__ only lends its version to the command.
        folders = {other.parent for other in others if other != MODULES["skregot"]}
        if path not in (ROOT / "__init__.py", ROOT / "__main__.py"):
            graph[path.parent] |= folders - {path.parent}
    assert ROOT / "_match/pairs" in graph[ROOT / "_match/mosaic"]
    TopologicalSorter(graph).prepare()


def definitions():
    """Yield the module's name and the node of every top-level function and class."""
    for name, path in MODULES.items():
        for node in ast.parse(path.read_text("utf-8")).body:
            if isinstance(node, ast.FunctionDef | ast.ClassDef):
                yield name, node


def test_every_module_and_every_shared_name_has_a_docstring():
    trees = {name: ast.parse(path.read_text("utf-8")) for name, path in MODULES.items()}
    assert [name for name, tree in trees.items() if not ast.get_docstring(tree)] == []
    shared = [(name, node) for name, node in definitions() if not node.name.startswith("_")]
    assert [(name, node.name) for name, node in shared if not ast.get_docstring(node)] == []


@pytest.mark.parametrize("page", ["method.md", "contributing.md"])
def test_the_files_that_the_manual_names_exist(page):
    text = (Path(__file__).parents[1] / "docs" / page).read_text("utf-8")
    named = set(re.findall(r"`((?!tests/|benchmarks/)[\w/]+\.py)`", text))
    assert len(named) > 5
    assert [name for name in named if not (ROOT / name).exists()] == []
