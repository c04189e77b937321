"""Integrate samples."""

from __future__ import annotations

from typing import Literal

import numpy as np
import pandas as pd

from .._data.call import Call
from .._data.columns import BatchKey, batch_names, read_samples, storable_batch_key
from .._data.embedding import for_new_graph
from .._data.handle import Data
from .._data.integration import add_integration, integration_cautions
from .._data.keys import check_key
from .._data.records import check_own_record
from .._graph.integrate import integrate_samples, outcome_of, require_harmony, run_harmony
from .._graph.labels import in_order_of_appearance, n_groups
from .._runtime.arguments import Seed

_MOST_STRENGTH = 10


def integrate(
    data: Data,
    batch_key: BatchKey,
    *,
    method: Literal["mnn", "harmony"] = "mnn",
    strength: float = 1.0,
    use_rep: str = "X_pca",
    key_added: str | None = None,
    rng: Seed = 0,
    random_state: Seed = None,
    n_jobs: int | None = None,
    mod: str | None = None,
    copy: bool = False,
) -> Data | None:
    """Move the samples onto each other in an embedding, so that each type is one cloud.

    :func:`neighbors` then takes the result by default. The genes stay as they are, and `refine`,
    `explain` and the page take `batch_key` from here. Labs, conditions and replicates may nest in
    any way: name the samples, and MNN finds which of them mix already.

    The log says how well the samples mixed before and after. There is a warning if some still do
    not, and one if cells were merged that lay further apart than types do, as sorted samples or
    each patient's own tumour would be.

    Parameters
    ----------
    data
        An AnnData or a MuData, best after `ffc.pp.pca(data, batch_key=...)`.
    batch_key
        The column of `obs` that holds the samples, or several.
    method
        `"mnn"` goes by mutual nearest neighbours (Haghverdi et al. 2018). `"harmony"` (Korsunsky
        et al. 2019) needs harmonypy, which is under the GPL and is not installed with ffc.
    strength
        From 0 to 10. Higher mixes the samples more, and merges more close types. Lower keeps
        those, and leaves more clusters of one sample. For each unit, MNN moves all cells in 2
        rounds, and those that are still on their way in up to 10 more. At 0 it only shifts whole
        samples. Harmony's `theta` is twice this.
    use_rep
        The embedding to correct.
    key_added
        The name of the result. By default `"X_pca_mnn"` or `"X_pca_harmony"`.
    rng, random_state
        Harmony's seed. MNN is the same for every seed.
    n_jobs, mod, copy
        As in :func:`ffc.tl.forest_fire`.

    Returns
    -------
    AnnData, MuData or None
        The copy, if one was asked for. `obsm[key_added]` holds the corrected embedding, and
        `uns["forest_fire_integrated"]` its name. `uns[key_added]` holds its `params`, and the
        `mixing_before` and `mixing_after` of the samples that mix worst, from 0 to 1.

    Examples
    --------
    >>> import ffc
    >>> adata = ffc.datasets.groups(300, 1000)
    >>> adata.obs["sample"] = ["a", "b"] * 150
    >>> ffc.pp.pca(adata, batch_key="sample")
    >>> ffc.pp.integrate(adata, "sample")
    >>> adata.obsm["X_pca_mnn"].shape
    (300, 50)
    """
    call = Call(data, mod, copy=copy, n_jobs=n_jobs, rng=rng, random_state=random_state)
    handle, cells, work = call.handle, call.cells, call.work
    if method not in ("mnn", "harmony"):
        raise ValueError(f"method must be 'mnn' or 'harmony', not {method!r}.")
    if method == "harmony":
        require_harmony()
    if not 0 <= strength <= _MOST_STRENGTH:
        raise ValueError(f"strength must be from 0 to {_MOST_STRENGTH}, not {strength!r}.")
    key = f"X_pca_{method}" if key_added is None else key_added
    check_key("key_added", key)
    check_own_record(handle, key)
    if key.lower() in ("pca", "x_pca"):
        raise ValueError(f"key_added={key!r} would replace the PCA. Choose another key.")

    named_samples = cells.take(read_samples(handle, batch_key)).remove_unused_categories()
    samples = named_samples.codes.astype(np.uint32)
    if n_groups(samples) < 2:
        raise ValueError(
            f"All cells have one value of {batch_key!r}: there is nothing to integrate."
        )
    rep, points, call.cautions = for_new_graph(handle, use_rep, None, cells.rows)
    if rep == key:
        raise ValueError(f"The result would replace {rep!r} itself. Choose another key_added.")

    call.start(f"integrating {n_groups(samples):,} samples")
    # Both methods see the cells and the samples in an order that follows from the points.
    order = np.lexsort(points[:, :2].T)
    if method == "mnn":
        numbered = in_order_of_appearance(samples[order])
        corrected = work.run(integrate_samples, points[order], numbered, strength, work)
    else:
        columns = {
            name: in_order_of_appearance(cells.take(handle.labels(name)).codes[order])
            for name in batch_names(batch_key)
        }
        corrected = work.run(
            run_harmony,
            points[order],
            pd.DataFrame(columns).astype(str),
            strength=strength,
            seed=call.seed if call.stored_seed is None else call.stored_seed,
            n_threads=work.n_jobs,
        )
    outcome = work.run(outcome_of, points[order], corrected, samples[order], work)
    corrected = corrected[np.argsort(order)]
    call.cautions += integration_cautions(outcome, named_samples.categories, rep)

    params = {
        "batch_key": storable_batch_key(batch_key),
        "method": method,
        "strength": float(strength),
        "use_rep": rep,
        "rng": call.stored_seed,
    }
    with call.writing() as changes:
        add_integration(
            changes,
            call.handle,
            key,
            points,
            corrected,
            cells=cells,
            params=params,
            outcome=outcome,
        )
    return call.finish(
        f"corrected {rep!r}, into obsm[{key!r}]. Mixing went from "
        f"{outcome.mixing_before:.2f} to {outcome.mixing_after:.2f}, where 1 is one cloud"
    )
