"""The reference pages, and the built manual as it opens from disk with no network."""

import shutil
from importlib.metadata import version

import pytest

from manual.reference import FOLDER, PAGES, page_text
from tests.helpers import ROOT

SITE = ROOT / "site"


def is_pinned(library):
    pins = (ROOT / "containers" / "requirements.txt").read_text().split()
    return f"{library}=={version(library)}" in pins


@pytest.mark.parametrize("name", PAGES)
def test_the_reference_is_current(name, monkeypatch):
    if name == "commands.md" and not (is_pinned("cyclopts") and is_pinned("rich")):
        pytest.skip("Other versions of Cyclopts and Rich may lay out the help differently")
    for variable, value in {"COLUMNS": "40", "FORCE_COLOR": "1", "TERM": "dumb"}.items():
        monkeypatch.setenv(variable, value)
    committed = (FOLDER / name).read_text(encoding="utf-8")
    assert committed == page_text(name), "Run `make reference`, and commit the result."


@pytest.fixture
def page():
    """A browser with no network. An error in a script, or a request elsewhere, fails the test."""
    from playwright.sync_api import sync_playwright

    faults = []
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page(offline=True)
        page.on("pageerror", faults.append)
        page.on("request", lambda r: r.url.startswith(SITE.as_uri()) or faults.append(r.url))
        yield page
    assert not faults


@pytest.mark.manual
def test_the_logo_and_dark_mode_work_from_disk(page):
    page.goto((SITE / "reference/python.html").as_uri())
    page.click("header .md-logo")
    page.wait_for_url((SITE / "index.html").as_uri())
    page.click("label[title='Switch to dark mode']")
    page.goto((SITE / "reference/settings.html").as_uri())
    assert page.get_attribute("body", "data-md-color-scheme") == "slate"


@pytest.mark.manual
def test_search_can_be_typed_into_twice_from_disk(page):
    page.goto((SITE / "reference/settings.html").as_uri())
    page.click(".md-search__button")
    box = page.get_by_role("combobox")
    for query, section in [("apptainer", "#apptainer"), ("qsiprep", "#qsiprep")]:
        box.press("ControlOrMeta+a")
        box.press_sequentially(query, delay=150)  # so that results arrive between the keys
        assert box.input_value() == query
        result = page.locator(f"a[href*='.html'][href$='{section}']:visible").first
        result.wait_for()
        assert box.input_value() == query
    result.click()
    page.wait_for_url(f"{(SITE / 'nipype.html').as_uri()}*")
