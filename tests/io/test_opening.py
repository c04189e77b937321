import gzip

import pytest

from ffc._io.text import read_text


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_text_reads_back_whatever_saved_it(tmp_path, encoding, pack):
    path = tmp_path / "names.csv"
    path.write_bytes(pack("naïve B\n".encode(encoding)))
    assert read_text(path) == "naïve B\n"


@pytest.mark.parametrize(
    "content", [gzip.compress(b"CD4\n" * 50), "CD4\n".encode("utf-16")], ids=["gzip", "utf-16"]
)
def test_a_file_that_is_cut_short_is_refused(tmp_path, content):
    path = tmp_path / "genes.tsv"
    path.write_bytes(content[:-1])
    with pytest.raises(ValueError, match=r"genes\.tsv is truncated"):
        read_text(path)
