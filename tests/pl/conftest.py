import shutil

import numpy as np
import pandas as pd
import pytest
from helpers import logged, typed_counts

import ffc

QUIET = "gpu quic background-networking component-update sync"


@pytest.fixture(scope="module")
def browser():
    playwright = pytest.importorskip("playwright.sync_api")
    if (path := shutil.which("chromium")) is None:
        pytest.skip("no chromium on PATH")
    with playwright.sync_playwright() as driver:
        flags = ["--no-first-run", *(f"--disable-{name}" for name in QUIET.split())]
        yield (opened := driver.chromium.launch(executable_path=path, args=flags))
        opened.close()


@pytest.fixture
def show(browser, tmp_path):
    """Write a page and open it. Any error, dialog or request fails the test."""
    context = browser.new_context(viewport={"width": 1280, "height": 800}, offline=True)
    page, faults, path = context.new_page(), [], tmp_path / "cells.html"
    page.on(
        "console",
        lambda message: message.type in ("error", "warning") and faults.append(message.text),
    )
    page.on("pageerror", lambda error: faults.append(error))
    page.on("dialog", lambda dialog: (faults.append(dialog.message), dialog.dismiss()))
    page.on("request", lambda request: request.url == path.as_uri() or faults.append(request.url))

    def opened(data=None, **options):
        if data is not None:
            ffc.pl.report(data, path, **options)
        page.goto(path.as_uri())
        page.wait_for_selector("body[data-ready]")
        return page

    yield opened
    context.close()
    assert faults == []


@pytest.fixture
def typed():
    """Three types with markers. The second comes from one sample alone."""
    adata = logged(typed_counts([150, 100, 50]))
    truth, rng = adata.obs.pop("truth").cat.codes.to_numpy(), np.random.default_rng(0)
    adata.obsm["X_pca"] = 12 * np.eye(3, 5)[truth] + rng.normal(size=(300, 5))
    adata.obsm["X_umap"] = adata.obsm["X_pca"][:, :2].copy()
    adata.obs["sample"] = pd.Categorical(np.where(truth == 1, "late", rng.choice(["a", "b"], 300)))
    adata.obs["score"] = np.where(truth == 2, np.nan, rng.random(300))
    adata.obs["patient_id"] = [f"secret{cell}" for cell in range(300)]
    ffc.pp.neighbors(adata)
    ffc.tl.forest_fire(adata)
    return adata
