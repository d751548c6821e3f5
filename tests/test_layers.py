import ast
from pathlib import Path

import pytest

import skregot

ROOT = Path(skregot.__file__).parent
# From the bottom up. Other modules are the estimators' layer.
LAYERS = [
    {"_defaults", "_utils"},
    {"transport"},
    {"color"},
    set(),
    {"io", "plot"},
    {"_cli", "__main__", "__init__"},
]


def layer(name):
    return next((level for level, names in enumerate(LAYERS) if name in names), 3)


@pytest.mark.parametrize("part", sorted({p.relative_to(ROOT).parts[0] for p in ROOT.rglob("*.py")}))
def test_imports_point_downwards(part):
    for path in (ROOT / part).rglob("*.py") if (ROOT / part).is_dir() else [ROOT / part]:
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("skregot."):
                assert layer(node.module.split(".")[1]) <= layer(Path(part).stem), path
