"""Run the benchmarks, print their tables, and keep them in benchmarks/results/."""

import argparse
from pathlib import Path

import abundance
import confidence
import cores
import fates
import genes
import mapping
import noise
import page
import paper
import picture
import pipeline
import quality
import rare
import samples
import speed
import steadiness
import trees
import waiting
import whole_job
import wnn


def main() -> None:
    """Run the named sections, or all that the given data allow."""
    simulated = {
        "startup": waiting.startup,
        "growth": waiting.growth,
        "cores": cores.run,
        "capped": waiting.capped,
        "abundance": abundance.run,
        "integration_scale": samples.scale,
        "peers": lambda: speed.peers(args.data),
        "scale": lambda: speed.scale(args.sizes),
        "pipeline": pipeline.run,
        "whole_job": whole_job.run,
        "beside_scanpy": whole_job.beside_scanpy,
        "on_cluster": whole_job.on_cluster,
        "page": page.run,
        "rare_scale": rare.scale,
        "fates_scale": fates.scale,
        "evidence": trees.evidence,
        "picture": picture.run,
        "paper": lambda: paper.run(args.data),
    }
    real = {
        "labels": quality.labels,
        "noise": noise.run,
        "steadiness": steadiness.run,
        "rare": rare.thinned,
        "rare_replicate": rare.replicate,
        "integration": samples.run,
        "confidence": confidence.types,
        "fates": fates.with_time,
        "graphs": quality.graphs,
        "mapping": mapping.run,
        "replicate": confidence.replicate,
        "refine": genes.refine,
        "refine_replicate": genes.replicate,
        "mapping_genes": mapping.from_genes,
        "mapping_studies": mapping.between_studies,
        "cuts": trees.cuts,
        "others": lambda folder: quality.labels(folder, "^(?!.*(?:labels|speed))"),
        "wnn": wnn.run,
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "sections", nargs="*", help=f"any of {', '.join([*real, *simulated])} (default: all)"
    )
    parser.add_argument(
        "--data", type=Path, help='a folder of h5ad files with obs["label"] and obsm["X_pca"]'
    )
    parser.add_argument("--sizes", type=int, nargs="+", default=[10**7], help="cells, for scale")
    args = parser.parse_args()
    if args.data and not any(args.data.glob("*.h5ad")):
        parser.error(f"{args.data} holds no h5ad file")
    possible = [*(real if args.data else ()), *simulated]
    if unknown := set(args.sections) - set(possible):
        parser.error(f"{sorted(unknown)}: no such section, or it needs --data")
    for name in args.sections or possible:
        real[name](args.data) if name in real else simulated[name]()


if __name__ == "__main__":
    main()
