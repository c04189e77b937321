"""Names are the reader's work, and the page loses none."""

import pytest
from pages import download_names, row, typed_names, written_names


def name_all(page, names="TBN"):
    for cluster, name in zip("012", names, strict=True):
        row(page, cluster).locator(".name").press_sequentially(name)


def load(page, path):
    page.set_input_files("#file", path)
    return page.locator("#done:not(:empty)").inner_text()


def test_two_tabs_keep_each_others_names(show, typed):
    first, second = show(typed), show(in_new_tab=True)
    for tab, cluster, name in ((first, "0", "T"), (second, "1", "B")):
        tab.bring_to_front()
        row(tab, cluster).locator(".name").fill(name)

    first.bring_to_front()
    first.wait_for_function("() => call.value.includes('\"B\"')")
    assert typed_names(first) == typed_names(show()) == ["T", "B", ""]


def test_a_branchs_name_is_undone_at_once_also_after_a_reload(show, typed):
    page = show(typed)
    name_all(page, ["T cell", "B cell", "NK"])
    page.get_by_role("button", name="Split of 3 clusters").click()
    field = page.get_by_label("Name the whole branch")

    field.press("x")
    field.press("Backspace")
    assert typed_names(page) == ["T cell", "B cell", "NK"]
    field.press_sequentially("all")
    assert typed_names(page) == ["all"] * 3

    page = show()
    page.keyboard.press("Control+z")
    assert typed_names(page) == ["T cell", "B cell", "NK"]
    page.click("#undo")
    assert typed_names(page) == ["T cell", "B cell", ""]
    page.click("#redo")
    assert typed_names(show()) == ["T cell", "B cell", "NK"]


def test_a_colleague_carries_on_from_the_csv(show, typed, tmp_path):
    page = show(typed)
    row(page, "0").locator(".name").fill('=T, "naïve"')
    row(page, "2").get_by_role("checkbox").check()
    saved = download_names(page, tmp_path / "names.csv")
    page.evaluate("localStorage.clear()")
    page = show()
    row(page, "1").locator(".name").fill("mine")

    assert "Loaded 2" in load(page, saved)

    assert typed_names(page) == ['=T, "naïve"', "mine", ""]
    assert row(page, "2").get_by_role("checkbox").is_checked()
    page.click("#undo")
    assert typed_names(page) == ["", "mine", ""]
    assert not row(page, "2").get_by_role("checkbox").is_checked()


@pytest.mark.parametrize(
    ("text", "said", "names"),
    [
        ("My names\r\nCluster;Name\r\n0;naïve, T\r\n;\r\n", "Loaded 1", ["naïve, T", "", ""]),
        ('cluster,name\n1,B\n0,"T\n2,NK\n', "line 3, a quote is not closed", [""] * 3),
        ("cluster,name,id\n0,T,ffc-12-0\n", "made for other clusters", [""] * 3),
    ],
)
def test_a_csv_is_loaded_whole_or_not_at_all(text, said, names, show, typed, tmp_path):
    (tmp_path / "names.csv").write_bytes(text.encode("cp1252"))
    page = show(typed)
    assert said in load(page, tmp_path / "names.csv")
    assert typed_names(page) == names


def test_accents_merge_and_lookalikes_get_a_hint(show, typed):
    page = show(typed)
    for cluster, name in {"0": "Na\u00efve T", "1": "Nai\u0308ve T", "2": "na\u00efve  t"}.items():
        row(page, cluster).locator(".name").fill(name)
    assert "3 clusters become 2" in page.inner_text("#kept")
    assert "differ only in case or spaces" in page.inner_text("#lookalikes")


def test_suggestions_are_accepted_but_never_over_a_name(show, typed):
    page = show(typed, markers={"T": ["g1", "g2"], "B": ["g21"], "NK": ["g41"]})
    row(page, "0").locator(".name").fill("mine")
    page.get_by_label("Accept B for cluster 1").click()
    assert typed_names(page) == ["mine", "B", ""]

    page.click("#accept-all")
    assert typed_names(page) == ["mine", "B", "NK"]
    page.click("#dots-tab")
    assert page.locator("#dot-genes > *").all_inner_texts()[:5] == ["T", "g1", "g2", "B", "g21"]


def test_a_splits_panel_follows_the_names_and_keeps_the_focus(show, typed):
    page = show(typed)
    page.get_by_role("button", name="Split of 2 clusters").click()
    sides, whole = page.get_by_label("Name this side"), page.get_by_label("Name the whole branch")
    sides.nth(0).fill("a")
    sides.nth(1).fill("b")

    whole.press("x")
    assert [side.input_value() for side in sides.all()] == ["x", "x"]
    whole.press("Backspace")
    assert sorted(typed_names(page)) == ["", "a", "b"]

    sides.nth(1).fill("c")
    page.keyboard.press("Control+z")
    assert sides.nth(1).input_value() == "b"
    assert sides.nth(1).evaluate("field => field === document.activeElement")


def test_a_discard_shows_everywhere_and_a_csv_can_take_it_back(show, typed, tmp_path):
    page = show(typed)
    saved = download_names(page, tmp_path / "names.csv")
    row(page, "1").get_by_role("checkbox").check()

    assert "1 (discarded)" in [line["text"] for line in written_names(page)]
    page.click("#dots-tab")
    assert page.inner_text("#dot-clusters .discarded") == "1 (discarded)"
    page.click("#table-tab")
    load(page, saved)
    assert not row(page, "1").get_by_role("checkbox").is_checked()
    if page.context.browser.browser_type.name == "chromium":
        assert saved.read_bytes().startswith(b"\xef\xbb\xbf")
