"""Read one sample's counts, the right way round."""

import inspect
import re
from typing import IO, Any

from anndata import AnnData
from scipy.io import mmread

from .cells import new_cells
from .finding import CountFile
from .h5 import read_h5
from .lists import GZIP_ERRORS, open_bytes, read_barcodes, read_genes

# Parse and kallisto put the cells in rows. Cell Ranger and STARsolo put them in columns.
_CELLS_IN_ROWS = re.compile(r"cell_metadata|cells_x_", re.IGNORECASE)
_CELLS_IN_COLUMNS = re.compile(r"barcodes\.tsv", re.IGNORECASE)


def read_counts(file: CountFile) -> AnnData:
    """Read an h5 file, or a Matrix Market file with its lists."""
    if file.barcodes is None or file.genes is None:
        return read_h5(file.matrix)

    obs = read_barcodes(file.barcodes)
    var = read_genes(file.genes, file.gene_names)
    counts = _read_market(file)
    if set(counts.shape) != {len(obs), len(var)}:
        raise ValueError(
            f"{file.matrix} is {counts.shape[0]:,} by {counts.shape[1]:,}, but "
            f"{file.barcodes.name} lists {len(obs):,} cells and {file.genes.name} lists "
            f"{len(var):,} genes. One is truncated, or belongs to another matrix."
        )

    if len(obs) != len(var):
        has_cells_in_rows = counts.shape[0] == len(obs)
    elif _CELLS_IN_ROWS.search(file.barcodes.name) or _CELLS_IN_COLUMNS.search(file.barcodes.name):
        has_cells_in_rows = bool(_CELLS_IN_ROWS.search(file.barcodes.name))
    else:
        raise ValueError(
            f"{file.matrix} is square, and its layout does not tell whether its rows are cells "
            "or genes. Read it in Python, and save it with write_h5ad."
        )
    return new_cells(counts if has_cells_in_rows else counts.T, obs, var, file.matrix)


def _read_market(file: CountFile) -> Any:
    # Either type serves, but recent scipy warns unless it is told which.
    options = {"spmatrix": True} if "spmatrix" in inspect.signature(mmread).parameters else {}
    with open_bytes(file.matrix) as opened:
        stream = _Forward(opened)
        try:
            counts = mmread(stream, **options)
            stream.read_to_end()
        except (ValueError, OverflowError) as error:
            stream.error = stream.error or error
    if stream.error is not None:
        raise ValueError(
            f"{file.matrix} is truncated or damaged, or is no Matrix Market file ({stream.error})."
        )
    return counts


class _Forward:
    """A stream that cannot seek, and ends at an error.

    scipy's parser seeks while it cleans up, and an error raised there aborts the process.
    """

    def __init__(self, stream: IO[bytes]) -> None:
        self._stream = stream
        self.error: Exception | None = None

    def read(self, size: int = -1) -> bytes:
        """Read on, unless that has failed."""
        try:
            return b"" if self.error else self._stream.read(size)
        except (OSError, *GZIP_ERRORS) as error:
            self.error = error
            return b""

    def read_to_end(self) -> None:
        """Reach the checksum of a compressed file."""
        while self.read(2**20):
            pass
