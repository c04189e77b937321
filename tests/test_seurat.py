"""The two recipes of docs/seurat.md, with real Seurat."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

RECIPES = re.findall(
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
counts <- matrix(rpois(240 * 480, 1 + 12 * outer((0:239) %/% 20 + 1, type, "==")), 240)
dimnames(counts) <- list(paste0("g", 1:240), sprintf("%04d", 480:1))
obj <- ScaleData(NormalizeData(CreateSeuratObject(counts), verbose = FALSE), verbose = FALSE)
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


@pytest.mark.skipif(shutil.which("Rscript") is None, reason="R is not installed")
@pytest.mark.parametrize("recipe", [0, 1], ids=["files", "reticulate"])
def test_recipe(recipe, tmp_path):
    too_new = recipe and (sys.version_info >= (3, 12) or not np.__version__.startswith("1."))
    (tmp_path / "recipe.R").write_text(OLD_RETICULATE * too_new + PREPARE + RECIPES[recipe] + CHECK)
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
    assert done.stdout.splitlines()[-1].split() == [*map(str, range(12)), "12", "TRUE", "TRUE"]
