"""Shares of labels between conditions, and the recipe for genes."""

import re
from pathlib import Path

import anndata
import numpy as np
import pandas as pd
import pytest
from helpers import lab
from scipy.special import logit
from scipy.stats import false_discovery_control, ttest_ind

import ffc

COUNTS = [[100, 900], [200, 1800], [1300, 8700], [300, 700], [2500, 7500], [700, 1300]]


def study(counts, conditions, **covariates):
    counts = np.asarray(counts)
    sample, label = np.divmod(np.repeat(np.arange(counts.size), counts.ravel()), counts.shape[1])
    obs = pd.DataFrame({"condition": pd.Categorical(list(conditions)), **covariates}).iloc[sample]
    obs["sample"] = pd.Categorical.from_codes(sample, [f"s{n}" for n in range(len(counts))])
    obs["type"] = pd.Categorical.from_codes(label, list("abcdefghijkl"))
    return anndata.AnnData(obs=obs.set_axis(np.arange(len(obs)).astype(str)))


def drawn(rng, sizes, spread=0.3, shift=0):
    """Ten labels, from 40% to 0.4%."""
    shares = np.exp(np.linspace(0, -4.5, 10) + shift + spread * rng.normal(size=(len(sizes), 10)))
    return rng.multinomial(sizes, shares / shares.sum(axis=1, keepdims=True))


def abundance(adata, **options):
    return ffc.get.abundance(adata, "sample", "condition", "type", **options)


def test_each_sample_counts_once_whatever_its_size():
    table = abundance(study(COUNTS, "xxxyyy"))
    assert table.loc["a", ["x", "y"]].to_list() == pytest.approx([0.11, 0.3])
    assert table.loc["a", "log2_ratio"] == pytest.approx(np.log2(0.3 / 0.11))

    turned = abundance(study(COUNTS, "xxxyyy"), reference="y")
    assert turned.columns[0] == "y"
    np.testing.assert_allclose(turned["log2_ratio"], -table["log2_ratio"])


def test_large_samples_of_two_labels_get_a_t_test_of_their_logits():
    shares = np.array([0.3, 0.35, 0.4, 0.45, 0.5, 0.55])
    counts = np.round(20_000 * np.column_stack([shares, 1 - shares])).astype(int)
    by_hand = ttest_ind(logit(shares[:3]), logit(shares[3:])).pvalue
    assert abundance(study(counts, "xxxyyy")).loc["a", "pvalue"] == pytest.approx(by_hand, rel=0.1)


def test_three_conditions_and_a_label_that_one_lacks():
    counts = np.column_stack([COUNTS, [0, 0, 90, 12, 400, 90]])
    table = abundance(study(counts, "xxyyzz"))
    assert 6 < table.loc["c", "log2_ratio"] == table.loc["c", "log2_ratio_z"] < 8
    np.testing.assert_allclose(table["padj"], false_discovery_control(table["pvalue"]))


def one_donors_labels(rng):
    counts = drawn(rng, [400] * 12)
    counts[:, 6:] = 0
    counts[rng.integers(12, size=4), [6, 7, 8, 9]] = 60
    return counts, rng.permutation(list("xy" * 6))


NO_DIFFERENCE = {
    "two a side": lambda rng: (drawn(rng, [1000] * 4), "xxyy"),
    "three conditions": lambda rng: (drawn(rng, [500] * 9), "xxxyyyzzz"),
    "shuffled conditions": one_donors_labels,
    "unequal sizes": lambda rng: (drawn(rng, [60] * 25 + [600] * 25), "x" * 25 + "y" * 25),
    "unsteady patients": lambda rng: (
        drawn(rng, [500] * 14, np.repeat([0.2, 0.7], [10, 4])[:, None]),
        "x" * 10 + "y" * 4,
    ),
    "two labels": lambda rng: (drawn(rng, [2000] * 4, 0.5)[:, :2], "xxyy"),
}


@pytest.mark.parametrize("design", NO_DIFFERENCE)
def test_no_difference_is_seldom_found(design):
    rng = np.random.default_rng(0)
    tables = [abundance(study(*NO_DIFFERENCE[design](rng))) for _ in range(150)]
    assert 0.005 < np.mean([table["pvalue"] < 0.05 for table in tables]) < 0.07
    assert np.mean([(table["padj"] < 0.05).any() for table in tables]) < 0.09


def test_two_samples_a_side_find_a_large_change():
    rng = np.random.default_rng(0)
    shift = np.outer([0, 0, 1, 1], np.arange(10) == 3) * np.log(4)
    tables = [abundance(study(drawn(rng, [1500] * 4, 0.2, shift), "xxyy")) for _ in range(40)]
    assert np.mean([table.loc["d", "padj"] < 0.05 for table in tables]) > 0.7


def test_a_label_of_one_donor_is_no_effect():
    counts = [[0, 300, 200]] * 11 + [[90, 300, 200]]
    table = abundance(study(counts, "x" * 6 + "y" * 6))
    assert table["n_samples"].to_list() == [1, 12, 12]
    assert table.loc["a", "pvalue"] > 0.2


def pairs(**covariates):
    """Donors differ tenfold in the first label, and the second condition doubles it in each."""
    first = np.outer([1, 2], [60, 120, 300, 600]).ravel()
    counts = np.column_stack([first, (3000 - first) // 2, (3000 - first) // 2])
    return study(counts, "xxxxyyyy", **covariates)


@pytest.mark.parametrize("donors", [list("pqrs"), [3, 1, 4, 2]])
def test_pairs_are_compared_within_each_donor(donors):
    adata = pairs(donor=donors * 2, sex=list("ffmm") * 2)
    assert abundance(adata).loc["a", "pvalue"] > 0.2
    table = abundance(adata, covariates=["donor", "sex"])
    assert table.loc["a", "pvalue"] < 0.01
    assert table.loc["a", "log2_ratio"] == pytest.approx(1, abs=0.15)


def test_a_trend_with_age_is_no_effect_of_the_condition():
    age = np.array([20, 28, 35, 41, 47, 55, 45, 52, 58, 66, 71, 80])
    shift = np.outer(0.04 * (age - 50), np.arange(10) == 2)
    adata = study(drawn(np.random.default_rng(0), [3000] * 12, 0.05, shift), "x" * 6 + "y" * 6)
    adata.obs["age"] = 1e9 * age[adata.obs["sample"].cat.codes]
    assert abundance(adata).loc["c", "pvalue"] < 0.05
    adjusted = abundance(adata, covariates="age").loc["c"]
    assert adjusted["pvalue"] > 0.1
    assert abs(adjusted["log2_ratio"]) < 0.25


@pytest.mark.parametrize(
    ("covariates", "message"),
    [
        (["donor", "site"], r"told from obs\['site'\], so"),
        ("dose", r"told from obs\['dose'\]"),
        ("sample", r"told from obs\['sample'\]"),
        (["first", "second"], r"told from obs\['first'\] and obs\['second'\]"),
        ("type", r"several values of obs\['type'\]"),
        ("weight", r"'s1'.*no value in obs\['weight'\]"),
    ],
)
def test_a_bad_covariate_is_refused_by_name(covariates, message):
    adata = pairs(
        donor=list("pqrs") * 2,
        site=list("uuvvwwww"),
        dose=[0.0] * 4 + [2.5] * 4,
        first=[0, 0, 0, 0, 1, 1, 0, 0],
        second=[0, 0, 0, 0, 0, 0, 1, 1],
        weight=[1.5, np.nan, *range(6)],
    )
    with pytest.raises(ValueError, match=message):
        abundance(adata, covariates=covariates)


def test_a_design_without_freedom_gives_shares_alone():
    adata = study(COUNTS[:4], "xxyy", age=[30, 41, 35, 60], weight=[70.0, 66, 90, 61])
    with pytest.warns(UserWarning, match="no degree of freedom"):
        table = abundance(adata, covariates=["age", "weight"])
    assert table["pvalue"].isna().all()
    assert table.loc["a", "x"] == pytest.approx(0.1)


def test_numbered_batches_are_not_taken_for_a_trend_in_silence():
    with pytest.warns(UserWarning, match="'batch'.*categorical"):
        abundance(pairs(batch=[1, 1, 2, 2, 2, 2, 3, 3]), covariates="batch")


def test_the_plot_joins_the_samples_of_a_donor():
    adata = pairs(sex=list("ffmm") * 2, donor=list("pqrs") * 2)
    ax = ffc.pl.abundance(
        adata, "sample", "condition", "type", covariates=["sex", "donor"], show=False
    )
    lines = [line.get_xdata() for line in ax.lines if line.get_ydata().max() < 0.5]
    np.testing.assert_allclose(lines, [[0.02, 0.04], [0.04, 0.08], [0.1, 0.2], [0.2, 0.4]])


def test_one_sample_on_a_side_gives_no_p_value():
    with pytest.warns(UserWarning, match="one sample of 'y'"):
        table = abundance(study(COUNTS, "xxxxxy"))
    assert table[["pvalue", "padj"]].isna().all(axis=None)
    assert table.loc["a", "y"] == pytest.approx(0.35)


def test_cells_without_a_label_are_not_counted():
    adata = study(np.column_stack([COUNTS, [500] * 6]), "xxxyyy")
    adata.obs["type"] = adata.obs["type"].where(adata.obs["type"] != "c")
    pd.testing.assert_frame_equal(abundance(adata), abundance(study(COUNTS, "xxxyyy")))


@pytest.mark.parametrize(
    ("value", "message"), [("y", "one condition.*'s0'"), (None, "'s0'.*no value")]
)
def test_a_sample_without_one_condition_is_refused_by_name(value, message):
    adata = study(COUNTS, "xxxyyy")
    adata.obs.loc["0", "condition"] = value
    with pytest.raises(ValueError, match=message):
        abundance(adata)


def test_the_plot_has_a_dot_for_each_sample_and_label():
    ax = ffc.pl.abundance(study(COUNTS, "xxxyyy"), "sample", "condition", "type", show=False)
    shares, rows = ax.collections[2].get_offsets().T
    assert shares[rows.round() == 0].tolist() == pytest.approx([0.3, 0.25, 0.35])
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["x", "y"]


@pytest.mark.filterwarnings("ignore")
def test_the_recipe_finds_the_genes_of_a_treatment():
    pytest.importorskip("pydeseq2")
    manual = (Path(__file__).parents[1] / "docs" / "samples.md").read_text("utf-8")
    [recipe] = [
        code for code in re.findall(r"```python\n(.*?)```", manual, re.S) if "Deseq" in code
    ]
    samples = [lab([40, 0, 60], seed=n, efficiency=0.1, treated=[2] * (n % 2)) for n in range(6)]
    adata = anndata.concat(samples, label="sample")[:, :500:2].copy()
    adata.obs["condition"] = np.where(adata.obs["sample"].astype(int) % 2, "treated", "control")
    adata.obs["cell_type"] = adata.obs["truth"].map({"t0": "T cell", "t2": "Monocyte"})

    found = {"adata": adata}
    exec(recipe.replace("quiet=True", "quiet=True, n_cpus=1"), found)

    changed = found["genes"].query("padj < 0.001 and log2FoldChange > 1")
    assert changed.index.to_list() == [f"g{gene}" for gene in range(20, 32, 2)]


def with_steady_labels(first):
    """Label a has these shares of 10,000 cells. The eleven others share the rest evenly."""
    first = np.rint(10_000 * np.array(first)).astype(int)
    return np.column_stack([first, *[(10_000 - first) // 11] * 11])


def test_lower_logits_at_the_same_mean_share_are_no_difference():
    counts = with_steady_labels([0.1] * 10 + [0.02] * 9 + [0.82])
    table = abundance(study(counts, "x" * 10 + "y" * 10))
    assert table.loc["a", "x"] == pytest.approx(table.loc["a", "y"], abs=1e-3)
    assert table.loc["a", "pvalue"] > 0.9


def test_steady_labels_lend_an_unsteady_one_no_certainty():
    counts = with_steady_labels([0.02, 0.04, 0.08, 0.05, 0.1, 0.2])
    assert abundance(study(counts, "xxxyyy")).loc["a", "pvalue"] > 0.1
