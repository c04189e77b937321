"""How much a page may hold. At all of these limits together, it has about 100 MB."""

from collections.abc import Sized

# Nobody names more clusters one by one, and a browser is slow with more rows.
_MOST_CLUSTERS = 2000
# Each gene or column adds up to 40 kB.
_MOST_NAMED = 1000
# The page counts each sample in each cluster.
_MOST_COUNTS = 5_000_000


def check_limits(*, n_clusters: int, n_samples: int, genes: Sized, columns: Sized) -> None:
    """Refuse a page that no browser would show well."""
    if n_clusters > _MOST_CLUSTERS:
        raise ValueError(
            f"There are {n_clusters:,} clusters, and a page holds up to {_MOST_CLUSTERS:,}. "
            "Make a page for each part of the cells."
        )
    for argument, names in (("genes", genes), ("obs", columns)):
        if len(names) > _MOST_NAMED:
            raise ValueError(
                f"{argument} names {len(names):,}, and a page holds up to {_MOST_NAMED:,}."
            )
    if n_clusters * n_samples > _MOST_COUNTS:
        raise ValueError(
            f"{n_clusters:,} clusters times {n_samples:,} samples is past the page's limit of "
            f"{_MOST_COUNTS:,}. Name a coarser column with batch_key=."
        )
