"""Imports point down the list in docs/contributing.md only."""

import ast
import re
from importlib.util import resolve_name
from pathlib import Path

import pytest

import ffc

ARRAYS_ONLY = ["_genes", "_fire", "_graph"]
LAYERS = [
    *("__main__", "cli", "estimator", "pl", "pp", "tl", "get", "datasets"),
    *("_io", "_mapping", "_data", *ARRAYS_ONLY, "_runtime", "_exports", "_version"),
]
ROOT = Path(ffc.__file__).parent
FILES = [path.relative_to(ROOT) for path in ROOT.rglob("*.py") if path != ROOT / "__init__.py"]


@pytest.mark.parametrize("path", FILES, ids=str)
def test_imports(path):
    layer = path.with_suffix("").parts[0]
    package = ".".join(["ffc", *path.parent.parts])
    for node in ast.walk(ast.parse((ROOT / path).read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.level:
            source = resolve_name("." * node.level + (node.module or ""), package)
            imported = {f"{source}.{alias.name}".split(".")[1] for alias in node.names}
            assert imported <= set(LAYERS[LAYERS.index(layer) :])
        elif isinstance(node, ast.Import | ast.ImportFrom) and layer in ARRAYS_ONLY:
            assert not re.search("anndata|scanpy|matplotlib|mudata", ast.unparse(node))
