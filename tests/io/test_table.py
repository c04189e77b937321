import gzip

import numpy as np
import pandas as pd
import pytest

from ffc._io.grid import Form
from ffc._io.tables import read_table

NAMES, POINTS = ["007", "NA", "é 1"], [[1.5, -2, 3e-5], [0.25, 4.5, 1], [-1, 0.5, 2]]
PLAIN = '"","PC_1","PC_2","PC_3"\n"007",1.5,-2,3e-05\n"NA",0.25,4.5,1\n"é 1",-1,0.5,2\n'
FORMS = {
    "write.csv": PLAIN.encode(),
    "write.csv2": PLAIN.replace(",", ";").replace(".", ",").encode(),
    "write.table": PLAIN[3:].replace(",", " ").encode(),
    "tabs, no corner, no quotes": PLAIN[3:].replace(",", "\t").replace('"', "").encode(),
    "pandas": PLAIN.replace('"","PC_1","PC_2","PC_3"', ",0,1,2").encode(),
    "no header": PLAIN.partition("\n")[2].encode(),
    "excel": ("sep=,\nMy cells,,,\n,,,\n" + PLAIN.replace("\n", ",\n") + ",,,\n\n")
    .replace("\n", "\r\n")
    .encode("utf-8-sig"),
    "old mac": PLAIN.replace("\n", "\r").encode(),
    "utf-16": PLAIN.encode("utf-16"),
    "utf-16, no mark": PLAIN.encode("utf-16-be"),
    "windows": PLAIN.encode("cp1252"),
    "comments": ("# Made today, by hand, twice\n" * 70 + PLAIN + "# The end\n").encode(),
    "numpy": ("# cell,a,b,c\n" + PLAIN.partition("\n")[2]).encode(),
    "channel numbers": PLAIN.replace('"","PC_1","PC_2","PC_3"', "cell,141,142,145").encode(),
    "gzip": gzip.compress(PLAIN.encode()),
}


def cells(tmp_path, content, **form):
    (tmp_path / "a.csv").write_bytes(content.encode() if isinstance(content, str) else content)
    return read_table(tmp_path / "a.csv", Form(**form))


def read(tmp_path, content, **form):
    adata, _ = cells(tmp_path, content, **form)
    return adata.obs_names.to_list(), adata.obsm["X_pca"].tolist()


@pytest.mark.parametrize("form", FORMS)
def test_forms(form, tmp_path):
    assert read(tmp_path, FORMS[form]) == (NAMES, POINTS)


def test_a_named_encoding(tmp_path):
    assert read(tmp_path, PLAIN.encode("mac_roman"), encoding="mac_roman") == (NAMES, POINTS)


def test_names_that_are_all_digits_stay_names(tmp_path):
    assert read(tmp_path, "cell,a,b\n007,1.5,2.5\n08,0.5,1.5\n") == (
        ["007", "08"],
        [[1.5, 2.5], [0.5, 1.5]],
    )


@pytest.mark.parametrize(
    "names", [["x0", "1", "2"], ["cell 1", "cell 2", "cell 3"], ["4", "5", "6"]]
)
def test_names_beside_whole_numbers(names, tmp_path):
    values = [[540, 804, 898], [408, 644, 470], [716, 109, 208]]
    assert read(tmp_path, pd.DataFrame(values, names, list("abc")).to_csv(index_label="well")) == (
        names,
        values,
    )


def test_a_cell_may_be_named_like_a_comment(tmp_path):
    assert read(tmp_path, PLAIN.replace('"NA"', "# 1")) == (["007", "# 1", "é 1"], POINTS)


@pytest.mark.parametrize("header", ["a,b\n", ""])
@pytest.mark.parametrize("values", [[[1.5, 2.5], [0.5, 1.5]], [[412, 230], [808, 17], [96, 530]]])
def test_no_names(header, values, tmp_path):
    names, points = read(tmp_path, header + "".join(f"{a},{b}\n" for a, b in values))
    assert (names, points) == (list("123")[: len(values)], values)


@pytest.mark.parametrize(
    ("separator", "spelt", "expected"),
    [
        (",", '"1,013" 987 "1,200" 950', [1013, 987, 1200, 950]),
        (",", '"1,013" 987 "12,400,000" 5', [1013, 987, 12_400_000, 5]),
        (",", '"1,013.5" 987.5 "1,000" 0.125', [1013.5, 987.5, 1000, 0.125]),
        (";", "1.013,5 987,5 1.000 0,125", [1013.5, 987.5, 1000, 0.125]),
        (";", "1\xa0013,5 987,5 1'000,5 1,125", [1013.5, 987.5, 1000.5, 1.125]),
        ("\t", "1,013 0,987 2,500 1,125", [1.013, 0.987, 2.5, 1.125]),
        (",", "1.013 987 2.500 1.125", [1.013, 987, 2.5, 1.125]),
    ],
)
def test_thousands_and_decimals(separator, spelt, expected, tmp_path):
    rows = np.reshape(spelt.split(" "), (2, 2))
    text = "".join(
        separator.join(row) + "\n" for row in [["cell", "a", "b"], ["x", *rows[0]], ["y", *rows[1]]]
    )
    assert np.ravel(read(tmp_path, text)[1]).tolist() == expected


@pytest.mark.parametrize(("separator", "mark"), [("\t", ","), (";", ".")])
def test_a_number_that_could_be_either_is_warned_of(separator, mark, tmp_path):
    text = f'cell|a|b\nx|"1{mark}013"|987\ny|950|"1{mark}200"\n'.replace("|", separator)
    with pytest.warns(UserWarning, match="read as 1013.*decimal="):
        assert read(tmp_path, text)[1] == [[1013, 987], [950, 1200]]
    assert read(tmp_path, text, decimal="comma" if mark == "," else "point")[1] == [
        [1.013, 987],
        [950, 1.2],
    ]


@pytest.fixture
def table():
    values = np.random.default_rng(0).normal(size=(200, 5)).round(4)
    return pd.DataFrame(
        values, [f"AC{cell}-1" for cell in range(200)], ["CD3", "CD4", "CD8", "CD19", "CD56"]
    )


EXTRAS = {
    "sample": ["left 1", "right, 2"] * 100,
    "batch": [1, 2] * 100,
    "CellID": np.random.default_rng(0).permutation(200),
    "X_centroid": np.linspace(5000.5, 0, 200),
    "note": [None] * 199 + ["odd"],
}


@pytest.mark.parametrize("place", [0, 2, 5])
@pytest.mark.parametrize("extra", EXTRAS)
@pytest.mark.parametrize("numbered", [False, True])
def test_columns_get_their_roles_in_any_place(table, extra, place, numbered, tmp_path):
    saved = table.reset_index(drop=True)
    saved.insert(5 - place, "barcode", table.index)
    saved.insert(place + 1, extra, EXTRAS[extra])
    adata, line = cells(tmp_path, saved.to_csv(index=numbered))
    assert adata.obs_names.to_list() == table.index.to_list()
    np.testing.assert_array_equal(adata.obsm["X_pca"], table)
    assert adata.obs[extra].dropna().to_list() == saved[extra].dropna().to_list()
    assert "200 cells, named by 'barcode'; 5 dimensions, 'CD3', ..., 'CD56'; kept in obs: " in line


def test_each_guess_can_be_overridden(table, tmp_path):
    text = table.assign(batch=0).to_csv(sep=":", index_label="cell")
    adata, _ = cells(
        tmp_path, text, delimiter=":", cell_names="none", dimensions=["CD8", "2", "batch"]
    )
    np.testing.assert_array_equal(
        adata.obsm["X_pca"], table.assign(batch=0)[["CD8", "CD3", "batch"]]
    )
    assert (adata.obs_names[-1], list(adata.obs)) == ("200", ["cell", "CD4", "CD19", "CD56"])
    assert list(cells(tmp_path, table.to_csv(), not_dimensions=["CD4"])[0].obs) == ["CD4"]
    assert read(tmp_path, "x,0,1\ny,2.5,0.5\nz,1.5,3.5\n", header="no")[0] == ["x", "y", "z"]
    with pytest.raises(ValueError, match="no column 'CD5'"):
        cells(tmp_path, table.to_csv(), not_dimensions=["CD5"])


def test_whole_numbers_above_fractions_are_a_header(table, tmp_path):
    text = table.set_axis([146, 141, 142, 145, 150], axis=1).to_csv(index=False)
    assert read(tmp_path, text)[1] == table.to_numpy().tolist()
    assert (
        read(tmp_path, pd.DataFrame(table.to_numpy()).to_csv(index_label="well"))[1]
        == table.to_numpy().tolist()
    )


def test_whole_numbers_that_may_be_a_header_are_warned_of(table, tmp_path):
    text = (
        (100 * table + 500)
        .astype(int)
        .set_axis([141, 142, 145, 146, 150], axis=1)
        .to_csv(index=False)
    )
    with pytest.warns(UserWarning, match="header=True"):
        cells(tmp_path, text)
    assert cells(tmp_path, text, header="yes")[0].n_obs == 200


def test_a_column_that_swamps_the_others_is_named(table, tmp_path):
    with pytest.warns(UserWarning, match=r"\['Area'\] vary"):
        cells(tmp_path, table.assign(Area=table["CD3"] * 100 + 500).to_csv())


FAULTS = {
    "line 2: 'NA' in column 'PC_1'": PLAIN.replace("1.5", "NA"),
    "line 3: 2 values": PLAIN.replace(",4.5", ""),
    "line 3: the cell '007' is on line 2": PLAIN.replace('"NA"', "007"),
    "line 5: .*encoding=": PLAIN.encode() + "è,1,2,3".encode("cp1252"),
    "line 5: 'Total'": PLAIN + "Total,1,2,3\n",
    "'4.5' .* decimal comma": FORMS["write.csv2"].decode().replace("4,5", "4.5"),
    "line 3: 'high' in column 'PC_2'": PLAIN.replace("4.5", "high"),
    "'12%' in column 'b'": "cell,a,b\nx,1.5,12%\ny,2.5,13%\n",
    "no column of measurements": "cell,a\nx,u\ny,v\n",
    "cut short": FORMS["gzip"][:-12],
    "no rows": "",
    "100,000 characters": "x" * 200_000,
    "2,501 columns": ("a" + ",1.5" * 2500 + "\n") * 3,
}


@pytest.mark.parametrize("cause", FAULTS)
def test_faults_are_named(cause, tmp_path):
    with pytest.raises(ValueError, match=cause):
        read(tmp_path, FAULTS[cause])


def test_the_limit_on_size_counts_unpacked_text(tmp_path, monkeypatch):
    monkeypatch.setattr("ffc._io.text.MOST_BYTES", 1000)
    with pytest.raises(ValueError, match="limit"):
        read(tmp_path, gzip.compress(b"a,1.5,2.5\n" * 1000))


def measurements(n_rows=60):
    values = np.random.default_rng(0).normal(size=(n_rows, 5)).round(3)
    return pd.DataFrame(values, [f"c{row}" for row in range(n_rows)], list("abcde"))


@pytest.mark.parametrize(
    ("typed", "kept"),
    [
        (
            ["1234567890123456789", "1234567890123456790"],
            [1234567890123456789, 1234567890123456790],
        ),
        (["12345678901234567890123", "12345678901234567890124"], None),
        (["1234567890123456789", ""], ["1234567890123456789", "missing"]),
        (["1.1", "1.10"], None),
        (["1.10", "2.20"], None),
        (["007", "8"], None),
        (["1E3", "2E4"], None),
        (["0.5", "1"], [0.5, 1.0]),
        (["3", "NA"], [3.0, "missing"]),
    ],
)
def test_a_column_in_obs_keeps_what_was_typed(typed, kept, tmp_path):
    text = measurements().assign(extra=typed * 30).to_csv()
    adata, _ = cells(tmp_path, text, not_dimensions=["extra"])
    assert adata.obs["extra"].astype(object).fillna("missing")[:2].to_list() == (kept or typed)


def test_rounded_measurements_in_obs_stay_numbers(tmp_path):
    text = measurements().to_csv(float_format="%.5f")
    assert cells(tmp_path, text, not_dimensions=["a"])[0].obs["a"].equals(measurements()["a"])


@pytest.mark.parametrize(
    "name", ["leiden", "louvain_r1", "RNA_snn_res.0.8", "FlowSOM_metacluster", "forest_fire", "pop"]
)
@pytest.mark.parametrize("is_complete", [True, False])
def test_a_column_of_clusters_is_no_dimension(name, is_complete, tmp_path):
    labels = pd.array(np.arange(60) % 12, "Int64")
    labels[0] = 0 if is_complete else pd.NA
    adata, _ = cells(tmp_path, measurements().assign(**{name: labels}).to_csv())
    assert (list(adata.obs), adata.obsm["X_pca"].shape[1]) == ([name], 5)


@pytest.mark.parametrize(
    ("axis", "names"),
    [
        ("columns", [f"AAACCTGAGAAACC{end}-1" for end in ("AA", "AC", "AG", "AT", "CA")]),
        ("index", [f"ENSG{row:011}" for row in range(60)]),
        ("index", [f"Rpl{row}" if 3 <= row < 12 else f"Gm{row}" for row in range(60)]),
        ("index", pd.Index([f"x{row}" for row in range(60)], name="Gene_name")),
    ],
)
def test_a_table_of_genes_by_cells_is_never_an_embedding(axis, names, tmp_path):
    adata, line = cells(tmp_path, measurements().set_axis(names, axis=axis).to_csv())
    np.testing.assert_allclose(adata.X.toarray(), measurements().T, rtol=1e-6)
    assert "its rows are genes" in line
