"""The genes of some cells on the common scale: what markers, refining and the PCA read."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from ..runtime.compiling import Array
from ..runtime.work import Work
from .matrix import Matrix, stack_in_order
from .scale import Block, Scale
from .sparse import take_columns
from .storage import Rows

_T = TypeVar("_T")


class Genes(NamedTuple):
    """A matrix, and the scale that its blocks are put on as they are read."""

    matrix: Matrix
    scale: Scale
    # Masks of the genes.
    mitochondrial: Array
    ignored: Array
    sets: Mapping[str, Array]

    @property
    def n_genes(self) -> int:
        """The number of columns."""
        return self.matrix.n_features

    @property
    def are_logged(self) -> bool:
        """Whether blocks hold logarithms of counts, and not values of another kind."""
        return self.scale.values.is_expression

    def take_cells(self, cells: Array) -> "Genes":
        """Keep only some cells."""
        return self._replace(matrix=self.matrix.take_cells(cells))

    def map(
        self, function: Callable[..., _T], cells: Array, *aligned: Array, work: Work, stage: str
    ) -> Iterator[tuple[Array, _T]]:
        """Work as `Matrix.map` does, with a `Block` for the first argument."""
        on_scale = partial(_call_on_scale, self.scale, function)
        return self.matrix.map(on_scale, cells, *aligned, work=work, stage=stage)

    def read(self, cells: Array, work: Work, stage: str, *, genes: Array | None = None) -> Block:
        """Load some cells, with all of their genes or only some, of which none may repeat."""
        blocks = list(self.map(partial(_take_genes, genes), cells, work=work, stage=stage))
        depth = np.empty(len(cells))
        for positions, block in blocks:
            depth[positions] = block.depth
        values = stack_in_order([(positions, block.values) for positions, block in blocks])
        return Block(values, depth)


def _call_on_scale(scale: Scale, function: Callable[..., _T], stored: Rows, *aligned: Array) -> _T:
    return function(scale.apply(stored), *aligned)


def _take_genes(genes: Array | None, block: Block) -> Block:
    return block if genes is None else block._replace(values=take_columns(block.values, genes))
