"""Imports point down the list in docs/contributing.md only."""

import ast
import re
from importlib.util import resolve_name
from pathlib import Path

import pytest

import ffc

LAYERS = [
    *(
        "__main__",
        "cli",
        "estimator",
        "_read",
        "pl",
        "pp",
        "tl",
        "get",
        "datasets",
        "_calls",
        "_io",
    ),
    *(
        f"_containers.{name}"
        for name in (
            "queries",
            "results",
            "inputs",
            "stand_in",
            "snapshot",
            "palettes",
            "tables",
            "handle",
            "keys",
        )
    ),
    *(
        "_core.abundance",
        "_core.sweep",
        "_core.refinement",
        "_core.cautions",
        "_core.flavors",
        "_core.pipeline",
        "_core.options",
    ),
    *(
        f"_core.{name}"
        for name in (
            "fates",
            "mapping",
            "correction",
            "genes",
            "expression",
            "confidence",
            "splits",
            "clustering",
            "graph",
            "runtime",
        )
    ),
    "_scanpy",
    "_exports",
    "_version",
]
ROOT = Path(ffc.__file__).parent
FILES = [path.relative_to(ROOT) for path in ROOT.rglob("*.py") if path.name != "__init__.py"]


def depth(module):
    return next(
        place for place, layer in enumerate(LAYERS) if f"{module}.".startswith(f"ffc.{layer}.")
    )


@pytest.mark.parametrize("path", FILES, ids=str)
def test_imports(path):
    module = ".".join(["ffc", *path.with_suffix("").parts])
    for node in ast.walk(ast.parse((ROOT / path).read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.level:
            source = resolve_name("." * node.level + (node.module or ""), module.rpartition(".")[0])
            assert all(depth(f"{source}.{alias.name}") >= depth(module) for alias in node.names)
        elif isinstance(node, ast.Import | ast.ImportFrom) and "_core" in module:
            assert not re.search("anndata|scanpy|matplotlib|mudata", ast.unparse(node))
