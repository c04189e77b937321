import gzip

import pytest

from ffc.cli._table import read_table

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
    "gzip": gzip.compress(PLAIN.encode()),
}


def read(tmp_path, content, *encoding):
    (tmp_path / "a.csv").write_bytes(content.encode() if isinstance(content, str) else content)
    names, points = read_table(tmp_path / "a.csv", *encoding)
    return names, points.tolist()


@pytest.mark.parametrize("form", FORMS)
def test_forms(form, tmp_path):
    assert read(tmp_path, FORMS[form]) == (NAMES, POINTS)


def test_a_named_encoding(tmp_path):
    assert read(tmp_path, PLAIN.encode("cp1252"), "cp1252") == (NAMES, POINTS)


def test_names_that_are_all_digits_stay_names(tmp_path):
    assert read(tmp_path, "cell,a,b\n007,1.5,2.5\n08,0.5,1.5\n") == (["007", "08"], [[1.5, 2.5], [0.5, 1.5]])


def test_no_names(tmp_path):
    with pytest.warns(UserWarning, match="numbered from 1"):
        assert read(tmp_path, "a,b\n1.5,2.5\n0.5,1.5\n") == (["1", "2"], [[1.5, 2.5], [0.5, 1.5]])


FAULTS = {
    "line 2: 'NA' in column 'PC_1'": PLAIN.replace("1.5", "NA"),
    "line 3: 2 values": PLAIN.replace(",4.5", ""),
    "line 3: the cell '007' is on line 2": PLAIN.replace('"NA"', "007"),
    "line 4: .*--encoding": PLAIN.encode("cp1252"),
    "line 5: 'Total'": PLAIN + "Total,1,2,3\n",
    "'1.000,5' .* decimal comma": FORMS["write.csv2"].decode().replace("4,5", "1.000,5"),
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
    monkeypatch.setattr("ffc.cli._text.MOST_BYTES", 1000)
    with pytest.raises(ValueError, match="limit"):
        read(tmp_path, gzip.compress(b"a,1.5,2.5\n" * 1000))
