"""The recipes of docs/seurat.md, with real Seurat."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

FROM_COUNTS, NAMING, FROM_PCS, BY_RETICULATE = re.findall(
    r"```r\n(.*?)```",
    (Path(__file__).parents[1] / "docs" / "seurat.md").read_text("utf-8"),
    re.DOTALL,
)
PREPARE = """
if (!requireNamespace("Seurat", quietly = TRUE)) quit(status = 77)
if (!requireNamespace("reticulate", quietly = TRUE)) quit(status = 77)
suppressMessages(library(Seurat))
set.seed(1)
type <- rep(1:12, each = 40)
counts <- matrix(rpois(360 * 480, 1 + 12 * outer((0:359) %/% 30 + 1, type, "==")), 360)
dimnames(counts) <- list(paste0("g", 1:360), sprintf("%04d", 480:1))
obj <- ScaleData(NormalizeData(CreateSeuratObject(counts), verbose = FALSE), verbose = FALSE)
obj$orig.ident <- rep(c("donor 1", "donor 2"), 240)
obj <- RunPCA(obj, features = rownames(obj), npcs = 15, verbose = FALSE)
obj <- FindNeighbors(obj, dims = 1:11, verbose = FALSE)
"""
CHECK = """
posterior <- Misc(obj, "forest_fire_posterior")
own <- posterior[cbind(1:480, as.integer(obj$forest_fire))]
cat(levels(Idents(obj)), sum(table(type, obj$forest_fire) > 0),
    max(abs(1 - own - obj$forest_fire_pep)) < 1e-5,
    identical(rownames(posterior), colnames(obj)))
"""
# Old versions of reticulate, such as Debian 12's, need Python 3.11 and numpy 1.
OLD_RETICULATE = (
    'if (requireNamespace("reticulate") && packageVersion("reticulate") < "1.38") quit(status = 77)'
)


pytestmark = pytest.mark.skipif(shutil.which("Rscript") is None, reason="R is not installed")


def test_counts_come_back_as_named_types(tmp_path):
    rows = [f"{cluster},type {cluster}," for cluster in range(11)]
    (tmp_path / "cluster_names.csv").write_text(
        "\n".join(["cluster,name,discard", *rows, "11,,yes\n"])
    )
    check = "cat(sum(table(type, obj$cell_type) == 40), sum(is.na(obj$cell_type)))"

    assert last_line(PREPARE + FROM_COUNTS + NAMING + check, tmp_path) == ["11", "40"]
    assert (tmp_path / "cells.html").exists()


@pytest.mark.parametrize("recipe", [FROM_PCS, BY_RETICULATE], ids=["files", "reticulate"])
def test_clusters_come_back_with_their_posterior(recipe, tmp_path):
    script = PREPARE + recipe + CHECK
    is_new_python = sys.version_info >= (3, 12) or not np.__version__.startswith("1.")
    if recipe == BY_RETICULATE and is_new_python:
        script = OLD_RETICULATE + script

    assert last_line(script, tmp_path) == [*map(str, range(12)), "12", "TRUE", "TRUE"]


def last_line(script, tmp_path):
    """Run R, and return the words that it printed last."""
    (tmp_path / "recipe.R").write_text(script)
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    environment = os.environ | {"PATH": path, "RETICULATE_PYTHON": sys.executable}
    done = subprocess.run(
        ["Rscript", "recipe.R"], cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    if done.returncode == 77:
        pytest.skip(
            "Seurat is absent, or reticulate is absent or too old for this Python and numpy"
        )
    assert done.returncode == 0, done.stderr[-3000:]
    return done.stdout.splitlines()[-1].split()
