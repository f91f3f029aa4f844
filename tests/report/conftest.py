import shutil

import pytest

from tests.report import firefox
from tests.report.reading import settle


@pytest.fixture(scope="module")
def browser():
    if not (path := shutil.which("chromium") or shutil.which("google-chrome")):
        pytest.skip("Chromium is not installed")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=["--disable-gpu"])


@pytest.fixture
def open_page(browser):
    """Open a report offline. An error in its script, or any request, fails the test."""
    faults, pages = [], []

    def open_(path, scripts=True, **options):
        page = browser.new_page(
            java_script_enabled=scripts,
            offline=True,
            viewport={"width": 1200, "height": 1600},
            **options,
        )
        pages.append(page)
        page.on("pageerror", faults.append)
        page.on("dialog", faults.append)
        page.on("request", lambda r: r.url == path.as_uri() or faults.append(r.url))
        page.goto(path.as_uri())
        if scripts and page.locator("#viewer").count():
            settle(page)
        return page

    yield open_
    for page in pages:
        page.close()
    assert not faults


@pytest.fixture(scope="session")
def firefox_page(tmp_path_factory):
    if not (path := shutil.which("firefox-esr") or shutil.which("firefox")):
        pytest.skip("Firefox is not installed")
    with firefox.launch(path, tmp_path_factory.mktemp("firefox")) as page:
        yield page


@pytest.fixture(params=["chromium", "firefox"])
def open_in_each(request):
    """`open_page`, and then the same in Firefox, with the calls that firefox.py has."""
    if request.param == "chromium":
        yield request.getfixturevalue("open_page")
        return
    page = request.getfixturevalue("firefox_page")
    yield lambda path: page.goto(path.as_uri()) or page
    errors, page.errors = page.errors, []
    assert not errors
