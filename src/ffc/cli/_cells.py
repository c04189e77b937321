"""The cells that a command works on: read from its inputs, and written to its output."""

from __future__ import annotations

import argparse
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from .. import get
from .._data.call import CopiedCells, Selection, left_out
from .._data.genes import FoundGenes, GeneArguments, find_genes, no_genes
from .._data.handle import Handle
from .._data.keys import LEFT_OUT_KEY, SAMPLE_KEY, entry
from .._data.results import result_table
from .._io.cells import cells_to_keep
from .._io.grid import Form
from .._io.in_place import Original
from .._io.read import files_of_sheet, read_inputs
from .._io.stores import is_table
from .._io.write import check_output, check_spared, write
from .._runtime.threads import new_work

GENE_OPTIONS = ("layer", "values", "gene_symbols")
# Those of the commands that find clusters or markers.
MARKER_OPTIONS = (*GENE_OPTIONS, "ignore")


class Cells:
    """All cells of the inputs. The tools get `kept`, which may be fewer."""

    def __init__(self, paths: Sequence[Path], args: argparse.Namespace, *others: Path) -> None:
        """Read the inputs. Options for tables may also be meant for the `others`."""
        self._args = args
        inputs = [path for _, path in files_of_sheet(args.samples, paths)] or paths
        for path in inputs:
            check_spared(args.output, path, "input", in_place=inputs is paths and len(paths) == 1)
        check_output(args.output, overwrite=args.overwrite)

        if args.samples is not None:
            check_spared(args.output, args.samples, "sample sheet", in_place=False)

        is_in_place = args.output.exists() and any(
            path.exists() and args.output.samefile(path) for path in inputs[:1]
        )
        self._original = Original(paths[0]) if is_in_place else None
        data, self._sample_columns = read_inputs(
            paths,
            form=table_form(args, *inputs, *others),
            arguments=gene_arguments(args),
            sheet=args.samples,
            say=print,
        )
        check_output(args.output, overwrite=args.overwrite, data=data)
        if self._original is not None:
            self._original.was_read_as(data, added=self._sample_columns)

        self.are_joined = bool(self._sample_columns) and data.obs[SAMPLE_KEY].nunique() > 1
        self.sample_key = SAMPLE_KEY if self.are_joined else None
        # A query that is an AnnData has no use for the modality of its reference.
        self.whole = Handle(data, args.mod if hasattr(data, "mod") or not others else None)
        self.kept = self.whole
        self._some: CopiedCells | None = None

    @cached_property
    def genes(self) -> FoundGenes | None:
        """The genes of all cells."""
        return find_genes(self.whole, gene_arguments(self._args), new_work(self._args.n_jobs))

    def leave_out_empty(self) -> bool:
        """Keep only the cells with enough genes, and say whether any were left out."""
        found = self.genes
        min_genes = self._args.min_genes
        if found is None or not found.values.is_expression:
            if min_genes is not None:
                cause = no_genes(self.whole) if found is None else f"{found.place} holds none."
                raise ValueError(f"--min-genes needs counts. {cause}")
            return False

        work = new_work(self._args.n_jobs)
        cells, finding = work.run(cells_to_keep, found, min_genes, work)
        n_cells = self.whole.target.n_obs
        if len(cells) < n_cells:
            print(f"{finding}, and get no label")
        if min_genes is None:  # Only a new threshold takes in what an earlier run left out.
            cells = cells[~left_out(self.whole)[cells]]
        elif left_out(self.whole).any():
            self.whole.write(obs={LEFT_OUT_KEY: np.zeros(n_cells, bool)})
        if len(cells) == n_cells:
            return False

        self._some = CopiedCells(self.whole, Selection(np.isin(np.arange(n_cells), cells)))
        self.kept = self._some.handle
        return True

    def write(self, more_keys: Sequence[str], *, refined_key: str | None = None) -> None:
        """Write all cells with the results, and say so."""
        args = self._args
        if self._some is not None:
            self._some.write_to(self.whole)

        table = result_table(self.whole, args.key, more_keys)
        table = table.assign(
            **{
                name: self.whole.column(name).array
                for name in self._sample_columns
                if name not in table
            }
        )
        if args.posterior and args.output.suffix.lower() == ".csv":
            posterior = get.posterior(self.whole.data, args.key, mod=self.whole.mod)
            columns = {
                entry(args.key, f"posterior_{name}"): column.to_numpy()
                for name, column in posterior.items()
            }
            table = table.assign(**columns)

        data = self.whole.data
        is_left_out = left_out(self.whole)
        if args.drop_left_out and is_left_out.any():
            table = table[~is_left_out]
            if self.whole.mod:  # A MuData has more rows than its modality, or in another order.
                is_left_out = data.obs_names.isin(self.whole.target.obs_names[is_left_out])
            data = data[~is_left_out].copy()
        write(data, table, args.output, overwrite=args.overwrite, original=self._original)

        counts = f"{table[args.key].nunique():,} clusters"
        if refined_key is not None:
            counts += f", refined to {table[refined_key].nunique():,}"
        print(f"{self.kept.target.n_obs:,} cells in {counts}, written to {args.output}")


def pick(args: argparse.Namespace, *names: str) -> dict[str, Any]:
    """Gather some options as keywords."""
    return {name: getattr(args, name) for name in names}


def gene_arguments(args: argparse.Namespace) -> GeneArguments:
    """Gather the options on where the genes are."""
    return GeneArguments(**pick(args, *GENE_OPTIONS))


def table_form(args: argparse.Namespace, *paths: Path) -> Form:
    """Gather the options for tables, which are refused if none of `paths` is one."""
    given = [name for name in Form._fields if getattr(args, name) and name != "encoding"]
    if given and paths and not any(is_table(path) or path.is_dir() for path in paths):
        flag = "--" + given[0].replace("_", "-")
        raise ValueError(f"{flag} says how to read a table, but {paths[0]} is not a table.")
    return Form(**pick(args, *Form._fields))
