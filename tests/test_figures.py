"""The manual's tables are those of the results file."""

import pytest

from benchmarks.results import PAGES, filled, load_results

RESULTS = {
    "a": {"commit": "1", "rows": [["Case", "Figure", "ours"], ["x", "dB", "7"], ["y", "dB", "8"]]},
    "b": {"commit": "2", "rows": [["Case", "Figure", "peer"], ["x", "dB", "3"], ["y", "dB", "4"]]},
}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_no_page_has_other_figures_than_were_measured(page):
    assert filled(page.read_text(), load_results()) == page.read_text()


def test_parts_are_joined_and_a_case_is_picked():
    page = filled("Text\n<!-- results: a + b | y -->\nstale\n<!-- end -->\nMore", RESULTS)
    assert "| Figure | ours | peer |\n|---|---|---|\n| dB | 8 | 4 |\n\n" in page
    assert "PARTS='a b'`, at commit 1 and 2" in page
    assert "stale" not in page
    assert page.endswith("<!-- end -->\nMore")
