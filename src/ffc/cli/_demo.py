"""`ffc demo`: the whole job, on the blood cells that scanpy ships."""

import argparse
from pathlib import Path

from anndata import AnnData

from .. import get, pl, pp, tl
from .._io.write import check_free, replacing_if_free
from ..datasets._blood import real_counts

_REFINED = "forest_fire_refined"
# A textbook marker of each type, which stands in for a person who names the clusters.
_TYPE_OF_MARKER = {
    "CD3D": "T cell",
    "CD8A": "CD8 T cell",
    "GNLY": "NK cell",
    "MS4A1": "B cell",
    "MZB1": "Plasma cell",
    "FCGR3A": "Monocyte",
    "FCER1A": "cDC2",
    "IRF8": "cDC1",
    "PRSS57": "Progenitor",
}


def demo(args: argparse.Namespace) -> None:
    """Go from counts to named types, a figure and a page."""
    from matplotlib.backend_bases import FigureCanvasBase

    path: Path = args.output if args.output.suffix else args.output.with_suffix(".png")
    if path.suffix[1:].lower() not in FigureCanvasBase.get_supported_filetypes():
        raise ValueError(
            f"{path}: the figure must end in .png, .pdf, .svg or another format of matplotlib's."
        )
    page = path.with_suffix(".html")
    check_free(path, overwrite=args.overwrite)
    check_free(page, overwrite=args.overwrite)

    adata = real_counts()
    print(f"Clustering the counts of {adata.n_obs} blood cells (Zheng et al. 2017)")
    pp.pca(adata)
    pp.neighbors(adata)
    tl.forest_fire(adata)
    tl.refine(adata)
    names = _names_by_marker(adata)
    tl.annotate(adata, names, key=_REFINED)

    summary = get.summary(adata, _REFINED)[["size", "pep", "confused_with", "markers"]]
    print(summary.assign(name=names).round(2).to_string())

    with replacing_if_free(path, overwrite=args.overwrite) as draft:
        _draw(adata, draft, path.suffix[1:].lower())
    with replacing_if_free(page, overwrite=args.overwrite) as draft:
        genes = list(_TYPE_OF_MARKER)
        pl.report(adata, draft, _REFINED, genes=genes, names=names, title="700 blood cells")
    print(f"Saved {path} and {page}. Open the page in a browser to check the names")


def _names_by_marker(adata: AnnData) -> dict[str, str]:
    """Name each cluster after the marker that it has most of, against that marker's highest."""
    counts = adata[:, list(_TYPE_OF_MARKER)].to_df()
    means = counts.groupby(adata.obs[_REFINED], observed=True).mean()
    return (means / means.max()).idxmax(axis=1).map(_TYPE_OF_MARKER).to_dict()


def _draw(adata: AnnData, path: Path, file_format: str) -> None:
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(
        1, 2, figsize=(13, 4.8), width_ratios=(1, 1.3), layout="constrained"
    )
    pl.pep(adata, key="cell_type", ax=axes[0], title="The named types, with each cell's PEP")
    title = "The tree, with the evidence and a marker for each split"
    pl.tree(adata, _REFINED, ax=axes[1], depth=0, title=title)
    figure.savefig(path, format=file_format, dpi=110)
    plt.close(figure)
