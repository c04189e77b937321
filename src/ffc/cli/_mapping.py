"""`ffc reference` and `ffc ingest`."""

import argparse

from .. import tl
from .._data.handle import is_mudata
from .._io.read import read_inputs
from .._io.write import check_free, check_spared, write
from .._mapping.reference import open_pair
from .._mapping.store import is_prepared
from ._cells import GENE_OPTIONS, Cells, gene_arguments, pick, table_form


def ingest(args: argparse.Namespace) -> None:
    """Label new cells."""
    check_spared(args.output, args.reference, "reference", in_place=False)
    cells = Cells(args.query, args, args.reference)
    form = table_form(args, *args.query, args.reference)
    arguments = gene_arguments(args)._replace(layer=None)
    reference, _ = read_inputs([args.reference], form=form, arguments=arguments, say=print)

    # Cells with an embedding of their own have been through quality control.
    is_raw = not cells.whole.target.obsm and not cells.whole.modalities
    if args.min_genes is not None or (is_raw and cells.genes is not None and cells.genes.is_rna):
        cells.leave_out_empty()

    query = cells.kept.data
    mod = args.mod if is_mudata(reference) or cells.kept is cells.whole else None
    tl.ingest(
        query,
        reference,
        obs=args.obs or None,
        correction=None if args.correction == "none" else args.correction,
        batch_key=args.batch_key or cells.sample_key,
        mod=mod,
        **pick(args, "key", "use_rep", *GENE_OPTIONS, "rng", "n_jobs"),
    )

    _, reference_handle = open_pair(query, reference, mod)
    annotations = args.obs
    if not annotations and is_prepared(reference_handle):
        annotations = list(reference_handle.target.obs)
    cells.write(annotations)


def reference(args: argparse.Namespace) -> None:
    """Prepare a reference."""
    if args.output.suffix.lower() not in (".h5ad", ".zarr"):
        raise ValueError(f"{args.output}: a prepared reference must end in .h5ad or .zarr.")
    check_spared(args.output, args.input, "whole reference", in_place=False)
    check_free(args.output, overwrite=args.overwrite)

    form = table_form(args, args.input)
    data, _ = read_inputs([args.input], form=form, arguments=gene_arguments(args), say=print)
    options = pick(args, "key", "obs", "use_rep", *GENE_OPTIONS, "n_jobs", "mod")
    prepared = tl.reference(data, **options)
    write(prepared, prepared.obs, args.output, overwrite=args.overwrite)
    print(f"{prepared.n_obs:,} cells with {', '.join(prepared.obs)}, written to {args.output}")
