"""A run loads only what it needs, and every public name is still there."""

import ast
import subprocess
import sys
from pathlib import Path
from typing import get_args

import pytest
import scanpy as sc
from matplotlib.colors import to_hex

import ffc
from ffc._data.naming import PALETTES
from ffc._genes.values import Declared
from ffc.cli._parser import parse


def loaded_by(code):
    script = f"import sys\n{code}\nprint(*sys.modules)"
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return set(done.stdout.split())


def test_the_import_and_the_help_load_no_library():
    code = "import ffc.cli\ntry: ffc.cli.main(['cluster', '--help'])\nexcept SystemExit: pass"
    assert not loaded_by(code) & {"numpy", "numba", "anndata", "pandas"}


def test_counts_reach_a_page_without_scanpy_or_umap(tmp_path):
    ffc.datasets.blood(300).write_h5ad(tmp_path / "in.h5ad")
    words = ["cluster", "in.h5ad", "--refine", "--report", "in.html", "-o", "out.csv"]
    loaded = loaded_by(
        f"import os, ffc.cli; os.chdir({str(tmp_path)!r}); assert ffc.cli.main({words}) == 0"
    )
    assert not loaded & {"scanpy", "umap", "pynndescent", "sklearn", "ffc.tl._mapping"}


@pytest.mark.parametrize("package", [ffc, ffc.pp, ffc.tl, ffc.pl], ids=lambda p: p.__name__)
def test_type_checkers_and_users_see_the_same_names(package):
    tree = ast.parse(Path(package.__file__).read_text("utf-8"))
    [for_checkers] = [node for node in tree.body if isinstance(node, ast.If)]
    declared = {alias.name for node in for_checkers.body for alias in node.names}

    assert declared == set(package.__all__) <= set(dir(package))
    for name in declared:
        assert getattr(package, name).__name__.rpartition(".")[2] == name
    with pytest.raises(AttributeError, match="no attribute 'leiden'"):
        _ = package.leiden


def test_the_palettes_are_scanpys():
    palettes = getattr(sc.pl, "legacy", sc.pl).palettes
    for ours in PALETTES:
        assert ours == [to_hex(color) for color in getattr(palettes, f"default_{len(ours)}")]


@pytest.mark.parametrize("values", get_args(Declared))
def test_the_command_line_takes_each_kind_of_values(values):
    assert parse(["cluster", "in.h5", "-o", "out.csv", "--values", values]).values == values
