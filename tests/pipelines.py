"""Write counts as sequencing pipelines do."""

import gzip

import h5py
import numpy as np
import pandas as pd
import scipy.io
import scipy.sparse as sp


def identifiers(adata):
    if "gene_ids" in adata.var:
        return adata.var["gene_ids"].to_list()
    return [f"ENSG{gene:011}" for gene in range(adata.n_vars)]


def write_matrix(path, values):
    path.parent.mkdir(parents=True, exist_ok=True)
    with (gzip.open if path.suffix == ".gz" else open)(path, "wb") as file:
        scipy.io.mmwrite(file, sp.coo_matrix(values, dtype=np.int32))


def write_list(path, *columns):
    pd.DataFrame(zip(*columns, strict=True)).to_csv(path, sep="\t", header=False, index=False)


def write_folder(adata, folder, prefix="", ending=".gz", genes="features"):
    write_matrix(folder / f"{prefix}matrix.mtx{ending}", adata.X.T)
    write_list(folder / f"{prefix}barcodes.tsv{ending}", adata.obs_names)
    columns = [identifiers(adata), adata.var_names, ["Gene Expression"] * adata.n_vars]
    write_list(folder / f"{prefix}{genes}.tsv{ending}", *columns[: 3 if genes == "features" else 2])


def write_h5(adata, path, group="matrix"):
    path.parent.mkdir(parents=True, exist_ok=True)
    counts = sp.csc_matrix(adata.X.T, dtype=np.int32)
    names = ("features/id", "features/name") if group == "matrix" else ("genes", "gene_names")
    texts = zip(
        ("barcodes", *names), (adata.obs_names, identifiers(adata), adata.var_names), strict=True
    )
    with h5py.File(path, "a") as file:
        for part in ("data", "indices", "indptr", "shape"):
            file[f"{group}/{part}"] = getattr(counts, part)
        for name, values in texts:
            file[f"{group}/{name}"] = np.array(list(values), "S")


def write_parse(adata, folder):
    write_matrix(folder / "count_matrix.mtx", adata.X)
    genes = pd.DataFrame({"gene_id": identifiers(adata), "gene_name": adata.var_names})
    genes.assign(genome="hg38").to_csv(folder / "all_genes.csv")
    cells = pd.DataFrame({"bc_wells": adata.obs_names, "sample": "donor"})
    cells.to_csv(folder / "cell_metadata.csv", index=False)


def write_kallisto(adata, folder):
    write_matrix(folder / "cells_x_genes.mtx", adata.X)
    write_matrix(folder / "cells_x_genes.nascent.mtx", 2 * adata.X)
    write_list(folder / "cells_x_genes.barcodes.txt", adata.obs_names)
    write_list(folder / "cells_x_genes.genes.txt", identifiers(adata))
    write_list(folder / "cells_x_genes.genes.names.txt", adata.var_names)
