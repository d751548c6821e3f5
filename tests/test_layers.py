import ast
from pathlib import Path

import pytest

import skregot

ROOT = Path(skregot.__file__).parent
LOWER = {"_utils", "transport", "color", "_fit"}
# What each folder may import, beyond itself. The modules at the top are the estimators' layer.
ALLOWED = {
    "_utils": set(),
    "transport": {"_utils"},
    "color": {"_utils"},
    "_fit": LOWER,
    "_formats": {"_utils", "color"},
    "io": LOWER | {"_formats"},
    "estimators": LOWER,
    "plot": LOWER | {"estimators"},
    "_cli": {"_utils", "_fit", "io", "_formats"},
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
