"""Finding one's way on the page: by keyboard, by trackpad and by touch."""

import numpy as np
import pandas as pd
import pytest
from helpers import KEY, blobs, cells
from pages import drawn_squares, listed, row, written_names

import ffc


@pytest.fixture
def many():
    """Sixty clusters on a grid. The last is a speck."""
    codes = np.repeat(np.arange(60), [30] * 59 + [4])
    spread = np.where(codes == 59, 0.01, 0.1)[:, None]
    noise = spread * np.random.default_rng(0).normal(size=(len(codes), 2))
    adata = cells(len(codes), obsm={"X_umap": np.column_stack(np.divmod(codes, 8)) + noise})
    adata.obs[KEY] = pd.Categorical(codes)
    return adata


def width_of_cells(page):
    return np.ptp([square["x"] for square in drawn_squares(page, None)])


def test_the_keyboard_passes_the_table_in_a_few_steps_and_reaches_every_row(show, many):
    page = show(many)
    page.focus("#to-table")
    page.keyboard.press("Enter")
    for _ in range(3):
        page.keyboard.press("ArrowDown")
    page.keyboard.type("T")
    assert row(page, listed(page)[3]).locator(".name").input_value() == "T"

    for _ in range(3):
        page.keyboard.press("Tab")
    assert page.evaluate("document.activeElement.id") == "copy"


def test_a_trackpad_zooms_by_degrees_and_two_fingers_pinch(show, typed):
    page = show(typed)
    whole = width_of_cells(page)
    page.dispatch_event("#plot", "wheel", {"deltaY": -4, "deltaMode": 0})
    assert width_of_cells(page) / whole == pytest.approx(1.5**0.04, abs=0.003)

    page.click("#clear")
    for kind, finger, x in [("down", 5, 200), ("down", 6, 260), ("move", 6, 320), ("up", 6, 320)]:
        event = {"pointerId": finger, "clientX": x, "clientY": 200, "pointerType": "touch"}
        page.dispatch_event("#plot", f"pointer{kind}", event)
    assert width_of_cells(page) / whole == pytest.approx(2, abs=0.01)


def test_a_chosen_cluster_comes_into_view_and_the_page_stays(show, many):
    page = show(many)
    for _ in range(4):
        page.click("#zoom-in")
    page.evaluate("scrollTo(0, 40)")

    squares = drawn_squares(page, "#rows tr:last-child .pick")

    chosen = pd.DataFrame([square for square in squares if square["color"] == "#16191d"])
    plot, table = (page.locator(name).bounding_box() for name in ("#plot", "#table"))
    assert chosen["x"].between(0, plot["width"]).all()
    assert chosen["y"].between(0, plot["height"]).all()
    assert np.ptp([square["x"] for square in squares]) > 4 * plot["width"]
    assert 0 < row(page, "59").bounding_box()["y"] - table["y"] < table["height"]
    assert page.evaluate("scrollY") == 40


def test_a_name_hides_no_small_cluster_and_is_written_whole(show, many):
    name = "Plasmacytoid dendritic cell of the second donor"
    page = show(many[many.obs[KEY].isin([0, 7, 30, 56, 59])].copy(), names={"59": name})
    squares = drawn_squares(page, "#rows tr:last-child .pick")
    speck = pd.DataFrame([square for square in squares if square["color"] == "#16191d"]).iloc[0]

    lines = written_names(page)

    assert name in " ".join(line["text"] for line in lines)
    for line in lines:
        assert abs(line["x"] - speck["x"]) > line["width"] / 2 or abs(line["y"] - speck["y"]) > 7


def test_the_doubtful_clusters_can_be_listed_first(show):
    adata = blobs([200, 150, 100, 60], 2.5, dims=5, graph=False)
    adata.obsm["X_pca"][:200, 0] += 9
    adata.obsm["X_pca"][450:, 3] += 9
    ffc.pp.neighbors(adata)
    adata.obs["sample"] = np.where(adata.obs["truth"] == "3", "late", np.tile(["a", "b"], 255))
    ffc.tl.validate(adata, "truth")
    page = show(adata, key="truth", basis="pca")
    page.click("#doubtful")
    assert listed(page) == ["3", "2", "1", "0"]


def test_a_name_beside_its_cells_can_be_clicked(show, many):
    page = show(many)
    name = next(line for line in written_names(page) if line["text"] == "59")
    page.click("#plot", position={"x": name["x"], "y": name["y"]})
    assert page.inner_text("#detail h2") == "Cluster 59"


def test_a_dots_numbers_reach_the_keyboard(show, typed):
    page = show(typed, genes=["g1", "g21"])
    page.click("#dots-tab")
    page.focus("#dots")
    page.keyboard.press("ArrowRight")
    assert page.inner_text("#dot-value").startswith("g21 is in ")


def test_doubtful_clusters_say_why(show, typed):
    typed.obs["sample"] = np.where((typed.obs[KEY] == "2") & (np.arange(300) % 6 > 0), "b", "a")
    page = show(typed)
    page.click("#doubtful")
    row(page, "2").locator(".pick").click()
    assert listed(page)[0] == "2"
    assert "84% of its cells are from b" in page.inner_text("#detail")
