"""`ffc demo`."""

import argparse
from pathlib import Path

import scanpy as sc

from .. import get, pl, pp, tl
from ._inputs import quietly
from ._outputs import check_free, replacing_if_free


def demo(args: argparse.Namespace) -> None:
    """Cluster the cells that scanpy ships, and draw them."""
    import matplotlib.pyplot as plt
    from matplotlib.backend_bases import FigureCanvasBase

    path: Path = args.output if args.output.suffix else args.output.with_suffix(".png")
    file_format = path.suffix[1:].lower()
    if file_format not in FigureCanvasBase.get_supported_filetypes():
        raise ValueError(
            f"{path}: the figure must end in .png, .pdf, .svg or another format of matplotlib's."
        )
    page = path.with_suffix(".html")
    check_free(path, overwrite=args.overwrite)
    check_free(page, overwrite=args.overwrite)

    with quietly():
        adata = sc.datasets.pbmc68k_reduced()
    pp.neighbors(adata)
    tl.forest_fire(adata)
    tl.refine(adata)
    key = "forest_fire_refined"
    print(get.summary(adata, key)[["size", "pep", "confused_with", "markers"]].round(2).to_string())

    figure, axes = plt.subplots(
        1, 2, figsize=(13, 4.8), width_ratios=(1, 1.3), layout="constrained"
    )
    pl.pep(adata, key=key, ax=axes[0])
    title = "The tree, with the evidence and a marker for each split"
    pl.tree(adata, key, ax=axes[1], depth=0, title=title)
    with replacing_if_free(path, overwrite=args.overwrite) as draft:
        figure.savefig(draft, format=file_format, dpi=110)
    plt.close(figure)

    with replacing_if_free(page, overwrite=args.overwrite) as draft:
        pl.report(adata, draft, key, title="700 blood cells")
    print(f"Clustered {adata.n_obs} blood cells, and saved {path} and {page}")
