"""Tables of counts, as archives and pipelines write them."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from helpers import assert_same

import ffc
from ffc.cli import main

RNG = np.random.default_rng(0)
BARCODES = ["".join(letters) for letters in RNG.choice(list("ACGT"), (80, 12))]
GENES = [f"{''.join(letters)}{n}" for n, letters in enumerate(RNG.choice(list("BDKLMRS"), (70, 4)))]
TABLE = pd.DataFrame(RNG.poisson(RNG.gamma(0.5, 2, (80, 70))), BARCODES, GENES)
TABLE.iloc[70, 65] = 100_000
BY_GENE = TABLE.T


def feature_counts():
    table = BY_GENE.copy()
    for place, (name, value) in enumerate({"Chr": "1;1", "Start": 5, "Length": 900}.items()):
        table.insert(place, name, value)
    table.loc["__no_feature"] = table.iloc[0]
    return "# Program:featureCounts\n" + table.to_csv(sep="\t", index_label="Geneid")


FORMS = {
    "write.csv": BY_GENE.to_csv(quoting=2).replace("100000", "1e+05"),
    "write.table": BY_GENE.to_csv(sep=" ", index_label=False),
    "write.csv2": BY_GENE.astype(float).to_csv(sep=";", decimal=","),
    "Drop-seq": BY_GENE.to_csv(sep="\t", index_label="GENE"),
    "featureCounts": feature_counts(),
    "all quoted": BY_GENE.to_csv(quoting=1),
    "thousands": BY_GENE.to_csv().replace("100000", '"100,000"'),
    "thousands, by points": BY_GENE.to_csv(sep=";").replace("100000", "100.000"),
    "excel": "My counts,,\r\n" + BY_GENE.to_csv(lineterminator="\n").replace("\n", ",\r\n"),
    "row numbers": BY_GENE.reset_index(names="gene").to_csv(),
    "cells in rows": TABLE.astype(float).to_csv(),
    "with a column of types": TABLE.assign(type="a, b").to_csv(),
}


def read(tmp_path, text, **options):
    (tmp_path / "a.txt").write_text(text)
    return ffc.read(tmp_path / "a.txt", **options)


@pytest.mark.parametrize("form", FORMS)
def test_forms(form, tmp_path):
    adata = read(tmp_path, FORMS[form])
    assert (adata.obs_names.to_list(), adata.var_names.to_list()) == (BARCODES, GENES)
    assert_same(adata.X, sp.csr_matrix(TABLE))
    assert not adata.obsm


def test_bd_rhapsody(tmp_path):
    names = [f"{gene}|NM_1.2|Reference_end" for gene in GENES[:-1]] + ["CD4|CD4|AHS0032|pAbO"]
    table = TABLE.set_axis(names, axis=1).set_axis(pd.Index(7 * np.arange(80), name="Cell_Index"))
    adata = read(tmp_path, "########\n## Sample: run\n########\n" + table.to_csv())
    assert (adata.obs_names[2], adata.var_names[0]) == ("14", GENES[0])
    assert adata.var["feature_types"].to_list()[-2:] == ["Gene Expression", "Antibody Capture"]
    assert_same(adata.X, sp.csr_matrix(TABLE))


def test_identifiers_beside_symbols(tmp_path):
    identifiers = [f"ENSG{gene:011}" for gene in range(70)]
    table = BY_GENE.reset_index(names="gene_name").set_axis(identifiers)
    adata = read(tmp_path, table.to_csv(index_label="gene_id"))
    assert (adata.var_names.to_list(), adata.var["gene_ids"].to_list()) == (GENES, identifiers)


def test_an_unclear_table_is_refused_until_the_user_says(tmp_path):
    text = (
        TABLE.set_axis([f"p{n}" for n in range(80)])
        .set_axis([f"q{n}" for n in range(70)], axis=1)
        .to_csv()
    )
    with pytest.raises(ValueError, match="rows='genes' or rows='cells'"):
        read(tmp_path, text)
    assert read(tmp_path, text, rows="genes").shape == (70, 80)
    assert read(tmp_path, text, rows="cells").shape == (80, 70)
    with pytest.warns(UserWarning, match="swamp"):
        assert read(tmp_path, text, values="other").obsm["X_pca"].shape == (80, 70)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("100000", "NA", "line 67: 'NA' in column"),
        ("100000", "", "line 67: '' in column"),
        ("100000,", "", "line 67: 80 fields"),
        (GENES[-1], "Total", "totals"),
        (BARCODES[1], BARCODES[0], "more than once"),
    ],
)
def test_faults_are_named(old, new, cause, tmp_path):
    with pytest.raises(ValueError, match=cause):
        read(tmp_path, BY_GENE.to_csv().replace(old, new))


def test_too_many_columns_are_refused_at_once(tmp_path, monkeypatch):
    monkeypatch.setattr("ffc._io.tables.MOST_GENE_COLUMNS", 75)
    with pytest.raises(ValueError, match="limit is 75"):
        read(tmp_path, BY_GENE.to_csv())


@pytest.mark.filterwarnings("ignore:.*empty droplets")
def test_memory_follows_the_counts_and_not_the_table(tmp_path):
    header = ",".join(["gene", *(f"cell{cell}" for cell in range(2500))])
    rows = (
        f"g{gene}," + ",".join(["0"] * (gene % 50) + ["3"] + ["0"] * (2499 - gene % 50))
        for gene in range(2000)
    )
    (tmp_path / "a.csv").write_text("\n".join([header, *rows]))
    tracemalloc.start()
    adata = ffc.read(tmp_path / "a.csv")
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert (adata.shape, adata.X.sum()) == ((2500, 2000), 6000)
    assert peak < 8e6  # The dense matrix would take 20 MB.


def test_the_command_normalises_counts(tmp_path, capsys):
    (tmp_path / "a.csv").write_text(TABLE.to_csv())
    assert main(["cluster", str(tmp_path / "a.csv"), "-o", str(tmp_path / "out.csv")]) == 0
    said = capsys.readouterr().out
    assert "its rows are cells, because its rows are named like the barcodes" in said
    assert "Computed a PCA of the counts" in said
