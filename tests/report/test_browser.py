"""The report in a real browser, opened as a file."""

import os
import shutil
from contextlib import chdir, contextmanager

import pytest
from playwright.sync_api import sync_playwright

MARKUP = "<img src=x onerror=alert(1)>.h5"
SENTENCE = "</li></td><script>alert(2)</script> & {{ 7 * 7 }}"
OFFLINE = ["--disable-background-networking", "--disable-component-update", "--disable-sync"]


@pytest.fixture(scope="module")
def browser():
    program = shutil.which("chromium") or shutil.which("google-chrome")
    if program is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("chromium is not installed")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program, args=OFFLINE)


@contextmanager
def opened(browser, path):
    """A page that must stay silent, load nothing else, and show all its pictures."""
    events, requests = [], []
    page = browser.new_page()
    page.on("console", lambda message: events.append(message.text))
    page.on("pageerror", lambda error: events.append(error))
    page.on("dialog", lambda dialog: (events.append(dialog.message), dialog.dismiss()))
    page.on("request", lambda request: requests.append(request.url))
    page.goto(path.as_uri())
    yield page
    assert page.evaluate("[...document.images].every(image => image.naturalWidth > 0)")
    assert events == []
    assert [url for url in requests if not url.startswith("data:")] == [path.as_uri()]
    page.close()


@pytest.fixture(scope="module")
def batch(tmp_path_factory, make_result, tfpr):
    folder = tmp_path_factory.mktemp("batch")
    make_result(folder / "scan10.h5", 2e-3)
    make_result(folder / MARKUP, 0.3, verdict="poor", summary={"reasons": [SENTENCE]})
    make_result(folder / "scan2.h5", 1e-5)
    make_result(folder / "=1+1.h5", 0.04)
    make_result(folder / "blind.h5", truth=False, verdict="poor")
    (folder / "broken.h5").write_text("not HDF5")
    with chdir(folder):
        tfpr("evaluate", ".", "--report", "report.html", status=1)
    return folder / "report.html"


def names(page):
    return page.locator("tbody .name").all_text_contents()


def test_a_batch_comes_worst_first_with_thumbnails_and_plain_text(browser, batch):
    with opened(browser, batch) as page:
        assert names(page) == ["broken.h5", "blind.h5", MARKUP, "=1+1.h5", "scan10.h5", "scan2.h5"]
        rows = page.locator("tbody tr").all()
        assert [row.locator("img").count() for row in rows] == [0, 2, 3, 3, 3, 3]
        assert "damaged" in rows[0].text_content()
        assert rows[2].locator(".remark").text_content() == SENTENCE


def test_columns_sort_both_ways_with_blanks_last(browser, batch):
    rising = ["scan2.h5", "scan10.h5", "=1+1.h5", MARKUP]
    with opened(browser, batch) as page:

        def sorted_by(heading):
            page.get_by_role("button", name=heading).click()
            return names(page)

        assert sorted_by("error")[:4] == rising
        assert sorted_by("error")[:4] == rising[::-1]
        assert sorted_by("result")[2:] == ["blind.h5", "broken.h5", "scan2.h5", "scan10.h5"]
        assert sorted_by("PSNR")[:4] == rising[::-1]  # 100 dB must come after 30 dB
        sorted_by("verdict")
        verdicts = page.locator("tbody .badge").all_text_contents()
        assert verdicts == ["good"] * 3 + ["poor"] * 2 + ["failed"]


def test_one_result_shows_every_panel(browser, make_result, tmp_path, tfpr):
    summary = {"reasons": [SENTENCE], "details": {"fidelity": SENTENCE}}
    made = make_result(tmp_path / MARKUP, verdict="uncertain", summary=summary)
    tfpr("evaluate", made.path, "--report", tmp_path / "r.html", "--plots", tmp_path / "plots")
    panels = ["overview", "truth", "unwrapped", "patterns", "convergence", "snapshots", "rings"]
    saved = {path.name for path in (tmp_path / "plots").iterdir()}
    assert saved == {f"{made.path.stem}_{panel}.png" for panel in panels}
    with opened(browser, tmp_path / "r.html") as page:
        assert page.evaluate("[...document.images].map(image => image.id)") == panels
        assert page.locator("h1").text_content() == str(made.path)
        assert page.locator("#verdict").text_content() == "uncertain"
        assert page.locator(".remarks li").all_text_contents() == [SENTENCE]
        assert MARKUP in page.locator("#config").text_content()
        assert SENTENCE in page.locator("#details").text_content()
        page.set_viewport_size({"width": 400, "height": 700})
        assert page.evaluate("document.documentElement.scrollWidth") <= 400
