"""The built manual, opened from disk with no network."""

import shutil

import pytest

from tests.helpers import ROOT

pytestmark = pytest.mark.manual


def test_the_logo_dark_mode_and_search_work_from_disk():
    from playwright.sync_api import sync_playwright

    site, faults = ROOT / "site", []
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page(offline=True)
        page.on("pageerror", faults.append)
        page.on("request", lambda r: r.url.startswith(site.as_uri()) or faults.append(r.url))
        page.goto((site / "reference/python.html").as_uri())
        page.click("header .md-logo")
        page.wait_for_url((site / "index.html").as_uri())
        page.click("label[title='Switch to dark mode']")
        page.goto((site / "reference/settings.html").as_uri())
        assert page.get_attribute("body", "data-md-color-scheme") == "slate"
        page.click(".md-search__button")
        page.get_by_role("combobox").fill("dropped slice")
        page.click("a[href*='#faults-of-the-raw-scan']")
        page.wait_for_url(f"{(site / 'report.html').as_uri()}*")
    assert not faults
