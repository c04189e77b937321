"""The examples in the README and the docstrings run."""

import doctest
import re
from pathlib import Path

import pytest
from pipelines import write_folder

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


def share_named_rightly(adata, truth):
    # The README discards the doublets, which then have no name.
    names = adata.obs["cell_type"].astype(object).fillna("Doublet")
    return (names == truth.astype(object)).mean()


@pytest.mark.filterwarnings("ignore:Tensorflow not installed", "ignore:FigureCanvasAgg")
def test_the_readme_goes_from_a_folder_to_the_right_names(tmp_path, monkeypatch):
    readme = (Path(__file__).parents[1] / "README.md").read_text("utf-8")
    blood = ffc.datasets.blood()
    write_folder(blood, tmp_path / "filtered_feature_bc_matrix")
    monkeypatch.chdir(tmp_path)

    found = {}
    for example in re.findall(r"```python\n(.*?)```", readme, re.S):
        exec(example, found)

    # The folder holds no labels, so those of its cells come from the simulation.
    assert share_named_rightly(found["adata"], blood.obs["label"]) > 0.99
    assert share_named_rightly(found["new"], found["new"].obs["label"]) > 0.99
    assert "CD79A" in Path("cells.html").read_text("utf-8")
