from pathlib import Path

import anndata
import mudata
import numpy as np
import pytest
from helpers import KEY, assert_same, snapshot

import ffc
from ffc._containers.handle import Handle


@pytest.mark.parametrize("store", ["hdf5", "zarr"])
def test_round_trip(container, store, tmp_path):
    data, mod, target = container
    ffc.tl.forest_fire(data, mod=mod)
    ffc.tl.forest_fire(data, mod=mod, restrict_to=(KEY, ["0", "1"]), flavor="paper", rng=None)
    ffc.tl.validate(data, "type", mod=mod)
    ffc.tl.sweep(data, resolutions=[1, 2], mod=mod)
    library, kind = (anndata, "h5ad") if isinstance(data, anndata.AnnData) else (mudata, "h5mu")
    kind = "zarr" if store == "zarr" else kind
    getattr(data, f"write_{kind}")(str(tmp_path / f"a.{kind}"))
    loaded = Handle(getattr(library, f"read_{kind}")(str(tmp_path / f"a.{kind}")), mod)
    before, after = snapshot(target), snapshot(loaded.target)
    before["uns"][f"{KEY}_sweep"].index = after["uns"][f"{KEY}_sweep"].index
    after["obs"] = after["obs"][list(before["obs"])]
    assert_same(after, before)


def test_a_later_format_is_refused(clustered):
    clustered.uns[KEY]["format_version"] += 1
    with pytest.raises(ValueError, match="Upgrade"):
        ffc.get.summary(clustered)


def test_format_1_opens():
    """The file was written by version 0.1.0, and is never to be written again."""
    stored = anndata.read_h5ad(Path(__file__).parents[1] / "data" / "format_1.h5ad")
    for key, clusters in (
        (KEY, ["0", "1", "2"]),
        ("label", ["0", "1", "2"]),
        (f"{KEY}_R", ["0-1,0", "0-1,1", "2"]),
    ):
        summary = ffc.get.summary(stored, key)
        assert summary.index.to_list() == clusters
        np.testing.assert_allclose(
            summary["pep"], stored.obs.groupby(key, observed=True)[f"{key}_pep"].mean(), atol=1e-6
        )
    assert ffc.pl.sweep(stored, show=False).lines[0].get_ydata()[-1] == 3
    query = ffc.datasets.ring(90, n_clusters=3, rng=1)
    ffc.tl.ingest(query, stored, obs="label", key=KEY, copy=False, correction=None)
    assert query.obs["label"].to_list() == ffc.datasets.ring(90, n_clusters=3, rng=1).obs["label"].to_list()
