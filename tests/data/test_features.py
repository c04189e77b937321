import numpy as np
import pandas as pd
import pytest

from ffc._data.names import Features, GeneNames, match_genes

SYMBOLS = ["CD3E", "MT-CO1", "HLA-DRA", "AL627309.1", "AL627309.5", "MT1A"]
IDS = [f"ENSG{number:011}" for number in range(6)]


def features(names, **columns):
    return Features(pd.DataFrame(columns, index=names))


@pytest.mark.parametrize(
    "table",
    [
        features(SYMBOLS, gene_ids=IDS, name=list("abcdef")),
        features(SYMBOLS, _index=IDS),
        features(IDS, feature_name=pd.Categorical(SYMBOLS)),
        features(IDS, Symbol=SYMBOLS),
        features(list("012345"), _index=SYMBOLS),
    ],
)
def test_symbols_are_found(table):
    assert table.shown_names.tolist() == SYMBOLS


def test_repeated_and_missing_symbols_stay_apart():
    table = features(IDS, gene_symbols=["A", "A", "A-1", None, "", "B"])
    assert table.shown_names.tolist() == ["A", "A-2", "A-1", IDS[3], IDS[4], "B"]
    assert [table.find(name) for name in ("A", "A-2", IDS[5], "C")] == [0, 1, 5, None]


@pytest.mark.parametrize(
    "table",
    [
        features(["A", "MT-CO1", "MT1A"]),
        features(["A", "mt-Co1", "Mt1"]),
        features(["A", "mt:CoI", "mtd"]),
        features(["GRCh38_A", "GRCh38_MT-CO1", "GRCh38_MT1A"]),
        features(["A", "ctc-1", "B"], mt=[False, True, False]),
    ],
)
def test_mitochondrial_genes(table):
    assert table.is_mitochondrial.tolist() == [False, True, False]


def test_which_features_are_genes():
    kinds = ["Gene Expression", "Antibody Capture", "Peaks"]
    assert features(list("abc"), feature_types=kinds).is_gene.tolist() == [True, False, False]
    assert features(list("ab"), feature_type=["protein_coding", "lncRNA"]).is_gene.all()

    peaks = [f"chr1:{start}-{start + 500}" for start in range(1000, 1400)]
    assert features(peaks).is_gene.all()
    assert features([*(f"g{gene}" for gene in range(300)), *peaks]).is_gene.sum() == 300


@pytest.mark.parametrize(
    "offered",
    [
        features([name.capitalize() for name in SYMBOLS]),
        features([f"mm10___{name}" for name in SYMBOLS]),
        features([name.replace("-", ".") for name in SYMBOLS]),
        features([name.replace("-", "\N{EN DASH}") for name in SYMBOLS]),
        features([f"{name}.12" for name in IDS]),
        features([f"gene:{name}" for name in IDS]),
        features(list("abcdef"), gene_ids=IDS),
    ],
)
def test_two_objects_meet(offered):
    match = match_genes(
        features(SYMBOLS, gene_ids=IDS).names, offered.names.take(np.arange(6)[::-1])
    )
    assert match.columns.tolist() == [5, 4, 3, 2, 1, 0]
    assert match.how


def test_a_name_that_repeats_on_one_side_only_is_not_guessed():
    wanted, offered = (GeneNames(*[np.array(list(text), object)] * 3) for text in ("abbc", "ccbba"))
    assert match_genes(wanted, offered).columns.tolist() == [4, 2, 3, -1]
