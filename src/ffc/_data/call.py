"""The one way to run a tool: open the object, select its cells, compute, warn, and write.

A command leaves out empty droplets. They stay in its output, and later steps skip them.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import datetime
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import scipy.sparse as sp

from .._fire.confidence import Confidence
from .._fire.pipeline import Options, Pipeline
from .._graph.graph import checked_csr
from .._graph.labels import NO_LABEL, expand
from .._runtime import messages as logg
from .._runtime.arguments import Seed, choose_rng, draw_seed, storable_seed
from .._runtime.kernel import Array
from .._runtime.messages import argument, warn
from .._runtime.threads import new_work
from .genes import FoundGenes, GeneArguments, find_genes
from .graph import FoundGraph
from .handle import Data, Handle, Snapshot, take_or_missing
from .inputs import Inputs
from .keys import LEFT_OUT_KEY
from .upgrade import left_out_by_format_4
from .writing import Changes

_P = TypeVar("_P", bound=Pipeline)


class Call:
    """One call of a tool. Making it checks the arguments that tools share.

    Attributes
    ----------
    handle, key
        The object, and the labels that the tool works on, less any prefix of a modality.
    work
        The threads. `work.run` computes with a progress bar, and stops at Ctrl-C.
    cells
        The cells to work on. By default, all but the droplets that were left out.
    cautions
        The warnings so far. They are raised before anything is written.
    """

    def __init__(
        self,
        data: Data,
        mod: str | None,
        *,
        key: str | None = None,
        copy: bool = False,
        writes: bool = True,
        sparse: bool = True,
        n_jobs: int | None = None,
        client: Any = None,
        rng: Seed = 0,
        random_state: Seed = None,
    ) -> None:
        if key is None:
            self.handle, self.key = Handle(data, mod), ""
        else:
            self.handle, self.key = Handle.of_key(data, key, mod)
        self._rng = choose_rng(rng, random_state)
        self.work = new_work(n_jobs, client)
        if writes:
            self.handle.check_writable(copy=copy)

        self.cells = Selection.kept(self.handle)
        self.cautions: list[str] = []
        self._copy = copy
        self._sparse = sparse
        self._copied_cells: CopiedCells | None = None
        self._started: datetime | None = None

    @cached_property
    def seed(self) -> int:
        """The one integer from which all of the call's randomness follows."""
        return draw_seed(self._rng)

    @property
    def stored_seed(self) -> int | None:
        """The user's seed, if a file can hold it."""
        return storable_seed(self._rng)

    def start(self, message: str) -> None:
        """Log that the work begins."""
        self._started = logg.info(message)

    def find_genes(self, arguments: GeneArguments) -> FoundGenes | None:
        """Find the matrix that holds the genes of all cells, if there is one."""
        return self.work.run(find_genes, self.handle, arguments, self.work)

    def pipeline(self, make: Callable[..., _P], inputs: Inputs, options: Options) -> _P:
        """Load the graph among the selected cells, and choose its embedding."""
        pipeline = self.work.run(
            make,
            inputs.graph.matrix,
            options,
            self.work,
            cells=self.cells.rows,
            embeddings=inputs.embeddings,
        )
        self.cautions += inputs.cautions(self.handle)
        return pipeline

    def only_selected_cells(self) -> Handle:
        """Give an object that holds no other cell. What is written goes back to all cells."""
        if self.cells.rows is None:
            return self.handle
        self._copied_cells = CopiedCells(self.handle, self.cells)
        return self._copied_cells.handle

    def warn(self) -> None:
        """Raise the warnings so far."""
        cautions, self.cautions = self.cautions, []
        warn(*cautions)

    @contextmanager
    def writing(self) -> Iterator[Changes]:
        """Warn, copy the object if that was asked for, and write some changes all or not at all."""
        self.warn()
        if self._copy:
            self.handle = self.handle.copy()
        copied = self._copied_cells
        changes = Changes(self.handle if copied is None else copied.handle, sparse=self._sparse)
        yield changes
        changes.write()
        if copied is not None:
            copied.write_to(self.handle)

    def finish(self, message: str) -> Data | None:
        """Log the result, and return the copy if one was asked for."""
        logg.info(f"    {message}", time=self._started)
        return self.handle.data if self._copy else None


def left_out(handle: Handle) -> Array:
    """Mark the droplets that were left out."""
    if LEFT_OUT_KEY in handle.target.obs:
        return handle.column(LEFT_OUT_KEY).isin([True]).to_numpy()
    return left_out_by_format_4(handle.target)


class Selection:
    """Some of an object's cells, by a mask. Selecting all of them copies nothing."""

    def __init__(self, mask: Array) -> None:
        self.mask = mask
        self.rows = None if mask.all() else np.flatnonzero(mask)

    @classmethod
    def kept(cls, handle: Handle, graph: FoundGraph | None = None) -> Selection:
        """Select the cells that were not left out. A `graph` may link a droplet again."""
        is_left_out = left_out(handle)
        if is_left_out.any() and graph is not None:
            is_left_out = is_left_out & (checked_csr(graph.matrix).getnnz(axis=1) == 0)
        return cls(~is_left_out)

    def __len__(self) -> int:
        return int(np.count_nonzero(self.mask))

    def take(self, values: Any) -> Any:
        """Keep the selected cells' values."""
        return values if self.rows is None else values[self.rows]

    def expand(self, values: Any, whole_number: int = NO_LABEL) -> Any:
        """Extend the selected cells' values to all cells.

        The others get no label, NaN, False, an empty row, or this `whole_number`.
        """
        if self.rows is None or values is None:
            return values
        n_cells = len(self.mask)
        if isinstance(values, Confidence):
            return values._replace(
                posterior=self.expand(values.posterior),
                pep=self.expand(values.pep),
                entropy=self.expand(values.entropy),
                visits=self.expand(values.visits, 0),
            )
        if sp.issparse(values):
            indptr = np.append(0, np.cumsum(self.expand(np.diff(values.indptr), 0)))
            return sp.csr_matrix((values.data, values.indices, indptr), (n_cells, values.shape[1]))
        if not isinstance(values, np.ndarray) or values.dtype.kind not in "biuf":
            return take_or_missing(values, self.expand(np.arange(len(self))))
        elsewhere = {"f": np.nan, "b": False}.get(values.dtype.kind, whole_number)
        return expand(values, self.rows, n_cells, elsewhere)

    def expand_graph(self, graph: sp.csr_matrix) -> sp.csr_matrix:
        """Extend a graph of the selected cells to all. The others get no edges."""
        if self.rows is None:
            return graph
        shape = (len(self), len(self.mask))
        return self.expand(
            sp.csr_matrix((graph.data, self.rows[graph.indices], graph.indptr), shape)
        )


class CopiedCells:
    """A copy of some cells, for steps that read all of an object. Results go back to all cells."""

    def __init__(self, whole: Handle, cells: Selection) -> None:
        if whole.modalities:
            raise ValueError(
                f"To leave out cells of a MuData, name the modality with {argument('mod')}."
            )
        self.handle = Handle(whole.target[cells.mask]).copy()
        self._before = Snapshot(self.handle.data)
        self._cells = cells

    def write_to(self, whole: Handle) -> None:
        """Write all that has changed in the copy."""
        entries: dict[str, dict[str, Any]] = {}
        stale: dict[str, list[str]] = {}
        for slot, names in self._before.changes(self.handle.data).items():
            present = getattr(self.handle.data, slot)
            stale[slot] = [name for name in names if name not in present]
            entries[slot] = {
                name: self._expanded(slot, name, present[name]) for name in names if name in present
            }
        entries["obs"][LEFT_OUT_KEY] = ~self._cells.mask
        whole.write(stale=stale, **entries)

    def _expanded(self, slot: str, name: str, value: Any) -> Any:
        if slot == "obs":
            values = value.to_numpy() if isinstance(value.dtype, np.dtype) else value.array
            return self._cells.expand(values, -1 if name.endswith("_order") else 0)
        if slot == "obsp":
            return self._cells.expand_graph(value)
        if slot != "obsm":
            return value
        if sp.issparse(value):
            return self._cells.expand(sp.csr_matrix(value))

        rows = np.asarray(value)
        if rows.dtype.kind == "f":
            return self._cells.expand(rows)
        # Of a mark, all cells share the checksum.
        marks = self._cells.expand(rows.astype(np.result_type(rows.dtype, np.int8)))
        marks[:, 0] = rows[-1, 0]
        marks[self._cells.mask] = rows
        return marks
