"""Judging a study from its records, and its page in a browser."""

import json

import numpy as np
import pytest

from pydra_difusion.method.migrate import migrate_sidecar
from pydra_difusion.report.study import Row, judge, study_page, study_table, with_flag
from pydra_difusion.support.words import counted, name_volumes
from tests.helpers import ROOT

V1, V2, METRICS = (
    json.loads((ROOT / "tests/formats" / name).read_text())
    for name in ("v1/sidecar.json", "v2/sidecar.json", "v1/metrics.json")
)


def row(name="run", snr=40, b=1000, dropped=0, metrics=None, thickness=2, **changes):
    quality = {
        "voxel_size": [2, 2, thickness],
        "shells": [{"b": 0, "snr": snr}, {"b": b, "snr": snr * np.exp(-b / 1200)}],
        "neighbour_correlation": 0.8,
        "slices_judged": 1900,
        "counts": {"corrupt volume": 0, "dropped slice": dropped, "bright slice": 0, "spike": 0},
    }
    return Row.of(name, migrate_sidecar(V2 | {"warnings": []} | changes), quality, metrics)


def reasons(*rows):
    judge(rows)
    return [" ".join(each.why) for each in rows]


@pytest.mark.parametrize("others", [1, 3, 11])
def test_a_noisy_run_is_found_in_a_study_of_any_size(others):
    *sound, noisy = reasons(*(row(snr=40 + n % 3) for n in range(others)), row(snr=40 / 5.6))
    assert not any(sound)
    assert noisy.startswith("SNR at b0 is low, at 7.1: like runs have 4")


@pytest.mark.parametrize(
    "odd", [{"b": 950}, {"thickness": 4.3}, {"input": {"shape": [9] * 3 + [31]}}]
)
def test_a_protocol_that_differs_by_a_little_hides_no_noisy_run(odd):
    usual = {"b": 930, "thickness": 4.2, "input": {"shape": [9] * 3 + [30]}}
    rows = [row(snr=19, **usual | odd), *(row(snr=70, **usual) for _ in range(5))]
    assert [bool(text) for text in reasons(*rows)] == [True] + [False] * 5
    assert rows[0].outliers == ["snr_b0", "snr_b930"]


@pytest.mark.parametrize("odd", [{"b": 1200}, {"thickness": 2.5}])
def test_a_run_that_is_like_no_other_is_said_to_be(odd):
    rows = [row(snr=19, **odd), row(), row()]
    page = study_page(rows, judge(rows), "group")
    assert [len(each.remarks) for each in rows] == [1, 0, 0]
    assert "compared with no other run" in rows[0].remarks[0]
    assert "1 run could be compared with no other" in page
    assert 'class="box warning"' in page


@pytest.mark.parametrize(
    ("sound", "noisy"),
    [
        ([68, 70, 72], 3),
        ([68, 72], 4),
        ([50, 55, 62, 68, 72, 80, 89, 95], 3),
        ([*range(45, 100)], 40),
        ([300, 68, 70, 72, 69], 0),
    ],
)
def test_noisy_runs_do_not_hide_each_other(sound, noisy):
    snrs = [*sound, *np.linspace(18, 20, noisy)]
    found = reasons(*(row(snr=snr) for snr in snrs))
    assert ["SNR at b0 is low" in text for text in found] == [snr < 21 for snr in snrs]


@pytest.mark.parametrize("count", [3, 6, 11, 60])
def test_runs_that_differ_by_chance_are_seldom_flagged(count):
    studies = np.random.default_rng(0).normal(70, 7, (240 // count, count))
    found = [text for snrs in studies for text in reasons(*(row(snr=snr) for snr in snrs))]
    assert np.mean([bool(text) for text in found]) < 0.02


def test_an_snr_that_dropped_slices_may_have_raised_is_not_given():
    lowered = V2["noise"] | {"lowered_by": 1.24}
    rows = [row(snr=89, dropped=25, noise=lowered), row(snr=72, noise=lowered)]
    rows += [row(snr=19, dropped=25, noise=lowered | {"lowered_by": 1})]
    found = reasons(*rows)
    assert [each.figures.get("snr_b0") for each in rows] == [None, 72, 19]
    assert "SNR and σ are unknown" in rows[0].remarks[0]
    assert "SNR at b0 is low, at 19: like runs have 72" in found[2]


def test_no_flagged_run_is_shown_as_passed():
    rows = [row(), row(dropped=15), row(trusted=False), Row.without_result("a", "failed", "No.")]
    page = study_page(rows, judge(rows), "group")
    assert [each.standing for each in rows] == ["passed", "needs a look", "untrusted", "failed"]
    assert page.count(">passed<") == 1


@pytest.mark.parametrize(
    ("bad", "words"),
    [
        ({"snr": 4}, "the limit is 6"),
        ({"dropped": 15}, "15 dropped slices"),
        ({"motion": [0, 1.4]}, "at 1.4: the limit is 1"),
        ({"metrics": {"verdict": {"outcome": "harmed", "headline": "Worse."}}}, "Worse."),
        (
            {
                "detail": {"kept": 0.4, "resolution": 1.4},
                "settings": V2["settings"] | {"detail": 0.7},
            },
            "keeps 40%",
        ),
    ],
)
def test_limits_hold_for_a_run_alone_and_where_all_are_bad(bad, words):
    for count in (1, 6):
        assert all(words in text for text in reasons(*(row(**bad) for _ in range(count))))


def test_what_is_routine_flags_no_run():
    scaled = row(noise={"median_sigma": 5000})
    assert not any(reasons(*(row() for _ in range(6)), row(snr=15, b=3000), row(dropped=2), scaled))


def test_the_box_in_a_page_keeps_a_reason_as_text(open_page, tmp_path):
    flagged = row(warnings=[text := "<!--/flag--><img src=x onerror=alert(1)> é"])
    judge([flagged])
    page = b'<meta charset="utf-8"><link rel="icon" href="data:,"><h1>Run</h1><p>Rest'
    path = tmp_path / "report.html"
    path.write_bytes(with_flag(with_flag(page, flagged, "group_a"), flagged, "group"))
    assert open_page(path).inner_text(".flag ul") == text
    assert with_flag(path.read_bytes(), row(), "group") == page


def test_settings_that_a_run_chose_for_itself_are_not_other_settings():
    rows = [
        row(settings=V2["settings"] | {"init": init}) for init in ("shipped",) * 3 + ("random",) * 2
    ]
    for each, request in zip(rows, "aaaab", strict=True):
        each.request = request
    other = 'It was made with other settings: init "random" (most have "shipped").'
    assert reasons(*rows) == ["", "", "", "", other]


def test_a_warning_that_most_share_is_told_once():
    is_b0 = np.arange(9) < 2
    named = [name_volumes(np.array(each), is_b0) for each in ([0, 1], [0], [3, 5], [2, 4, 5, 6])]
    rows = [row(warnings=[f"{counted(n, 'slice')} in {each}."]) for n, each in enumerate(named, 1)]
    rows.append(row(warnings=["Odd."]))
    usual = judge(rows)
    assert [each.why for each in rows] == [[], [], [], [], ["Odd."]]
    assert "4 runs share a warning" in study_page(rows, usual, "group")


def test_records_of_earlier_releases_open_and_are_not_called_sound():
    rows = [
        Row.of("one", migrate_sidecar(V1), None, METRICS),
        Row.of("two", migrate_sidecar(V2), None, None),
        row(),
        row(),
    ]
    page = study_page(rows, judge(rows), "group")
    assert "raw scans of 2 runs were not checked" in page
    assert f"made by version {V1['versions']['pydra-difusion']}" in " ".join(rows[0].why)
    header, first, *_ = (line.split("\t") for line in study_table(rows)[0].splitlines())
    assert float(first[header.index("median_sigma")]) == V1["noise"]["median_sigma"]


@pytest.fixture(scope="module")
def thousand(tmp_path_factory):
    snrs = np.random.default_rng(0).uniform(35, 45, 998)
    rows = [row(f"sub-{n}_dwi", snr) for n, snr in enumerate(snrs)]
    rows += [row("<img src=x onerror=alert(1)>", 9), Row.without_result("sub-x", "missing", "No.")]
    path = tmp_path_factory.mktemp("study") / "group.html"
    path.write_text(study_page(rows, judge(rows), "group"))
    return path, snrs


def test_a_thousand_runs_can_be_sorted_and_filtered(open_in_each, thousand):
    path, snrs = thousand
    assert path.stat().st_size < 2e6
    page = open_in_each(path)

    def shown():
        rows = "[...e.querySelectorAll('tr:not([hidden]) th')]"
        return page.eval_on_selector("tbody", f"e => {rows}.map(th => th.textContent)")

    worst = ["<img src=x onerror=alert(1)>", "sub-x"]
    assert shown()[:2] == worst
    by_snr = [worst[0], *(f"sub-{n}_dwi" for n in snrs.argsort())]
    page.click("thead th:nth-child(4)")
    assert shown() == [*by_snr, "sub-x"]
    page.click("thead th:nth-child(4)")
    assert shown() == [*by_snr[::-1], "sub-x"]
    page.click("#only-flagged")
    assert shown() == worst
    page.fill("#find", "snr LOW")
    assert (shown(), page.inner_text("#shown")) == (worst[:1], "1 of 1000 shown")


def test_going_back_keeps_the_sort_the_filter_and_the_place(open_page, thousand):
    page = open_page(thousand[0])

    def view():
        top = page.eval_on_selector("#runs", "e => e.scrollTop")
        return page.inner_text("tbody"), page.input_value("#find"), top

    for _ in range(2):
        page.click("thead th:nth-child(4)")
    page.fill("#find", "sub-1")
    page.click("tbody tr:not([hidden]) >> nth=90")
    before = view()
    page.goto("about:blank")
    page.go_back()
    assert view() == before
    assert before[2] > 0
    page.fill("#find", "")
    page.click("#only-flagged")
    page.reload()
    assert page.inner_text("#shown") == "2 of 1000 shown"
