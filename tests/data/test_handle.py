import mudata
import numpy as np
import pytest
from helpers import KEY, assert_same, snapshot

import ffc
from ffc._data.handle import Handle


def test_a_modality_is_mirrored_by_cell_name(mdata, tmp_path):
    mdata.mod["rna"] = mdata["rna"][::-1].copy()  # The container's own map of cells is now stale.
    ffc.tl.forest_fire(mdata, mod="rna")
    inner = mdata["rna"].obs
    for name in (KEY, f"{KEY}_pep", f"{KEY}_visits"):
        assert mdata.obs[f"rna:{name}"][inner.index].to_list() == inner[name].to_list()
        assert mdata.obs[f"rna:{name}"].isna().sum() == 20
    mdata.write(tmp_path / "m.h5mu")
    loaded = mudata.read_h5mu(tmp_path / "m.h5mu")
    assert_same(ffc.get.posterior(loaded, f"rna:{KEY}"), ffc.get.posterior(mdata, mod="rna"))
    assert loaded.obs[f"rna:{KEY}"].notna().sum() == 300
    ffc.tl.forest_fire(mdata, mod="rna", n_trials=0)
    assert f"rna:{KEY}_pep" not in mdata.obs


def test_errors_name_the_modalities(mdata):
    with pytest.raises(ValueError, match=r"mod=.*'rna': \['connectivities'\]"):
        ffc.tl.forest_fire(mdata)
    with pytest.raises(KeyError, match="protein"):
        ffc.tl.forest_fire(mdata, mod="atac")


@pytest.mark.parametrize("copy", [True, False])
def test_a_copy_or_view_leaves_the_original(container, copy):
    data, mod, target = container
    before = snapshot(data), snapshot(target)
    view = data if copy else data[np.arange(data.n_obs)[::-1]]
    result = ffc.tl.forest_fire(view, mod=mod, copy=copy)
    assert Handle(result if copy else view, mod).labels(KEY).categories.size == 3
    assert_same(snapshot(data), before[0])
    assert_same(snapshot(target), before[1])


def test_a_failed_write_is_undone(clustered):
    before = snapshot(clustered)
    with pytest.raises(ValueError, match="shape"):
        Handle(clustered).write(
            obs={KEY: np.zeros(300), "new": 1},
            obsm={"bad": np.zeros((2, 2))},
            stale={"obs": ["time"]},
        )
    assert_same(snapshot(clustered), before)
