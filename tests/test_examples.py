"""The examples in the README and the docstrings run."""

import doctest
import re
from pathlib import Path

import pytest
import scanpy as sc
from helpers import logged, typed_counts

import ffc

PUBLIC = [
    getattr(module, name)
    for module in (ffc.pp, ffc.tl, ffc.get, ffc.datasets)
    for name in module.__all__
]


@pytest.mark.parametrize("public", [*PUBLIC, ffc.ForestFire], ids=lambda public: public.__name__)
def test_example(public):
    example = doctest.DocTestParser().get_doctest(public.__doc__, {}, public.__name__, None, None)
    failed, attempted = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(example)
    assert (failed, attempted > 0) == (0, True)


@pytest.mark.filterwarnings("ignore:.*non-interactive", "ignore:Tensorflow not installed")
@pytest.mark.parametrize("cells", ["scanpy's", "the reader's, with no UMAP"])
def test_the_readme_does_the_whole_job(cells, tmp_path, monkeypatch):
    [example] = re.findall(
        r"```python\n(.*?)```", (Path(__file__).parents[1] / "README.md").read_text("utf-8"), re.S
    )
    if cells != "scanpy's":
        own = sc.pp.pca(logged(typed_counts([80, 60, 40])), 10, copy=True)
        monkeypatch.setattr(sc.datasets, "pbmc68k_reduced", lambda: own)
    monkeypatch.chdir(tmp_path)
    exec(example, found := {})
    named, mapped = (found[name].obs["cell_type"][:100].astype(str) for name in ("adata", "new"))
    assert named.nunique() > 1
    assert (named == mapped).mean() > 0.9
    assert named.iloc[0].split(", ")[0] in Path("cells.html").read_text("utf-8")
