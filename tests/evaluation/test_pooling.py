"""A study's paired differences, and the stored metrics of each version."""

import pytest
from scipy import stats

from pydra_difusion.evaluation.metrics import load_metrics, tidy_rows
from pydra_difusion.evaluation.pooling import Evaluated, paired_differences
from pydra_difusion.method.migrate import migrate_sidecar
from pydra_difusion.report.study import Row
from tests.helpers import ROOT

V1, V2 = (ROOT / "tests/formats" / name / "metrics.json" for name in ("v1", "metrics-v2"))


def run(participant, **fa):
    arms = {
        name: {"regional": {"a.b": {"voxels": 9, "fa": {"mean": value}}}}
        for name, value in fa.items()
    }
    return Evaluated("run", participant, arms)


def test_the_interval_is_that_of_a_paired_t_test_over_participants():
    runs = [
        run("1", raw=0.50, difusion=0.47, peer=0.49),
        run("1", raw=0.52, difusion=0.47),
        run("2", raw=0.40, difusion=0.38),
        run("3", raw=0.60, difusion=0.55),
        run("4", raw=0.60, difusion=None),
    ]
    ours, peer, between = paired_differences(runs)
    assert ours[:6] == ("difusion", "raw", "a.b", "regional.fa.mean", 3, 4)
    expected = stats.ttest_rel([0.47, 0.38, 0.55], [0.51, 0.40, 0.60]).confidence_interval()
    assert (ours.low, ours.high) == pytest.approx(expected)
    assert (peer.arm, peer.participants, peer.low) == ("peer", 1, None)
    assert (between.against, between.difference) == ("peer", pytest.approx(-0.02))


def test_metrics_of_version_2_open_whole_and_pool_with_those_of_version_1():
    old, new = load_metrics(V1), load_metrics(V2)
    assert (new["format_version"], list(new["arms"])) == (2, ["raw", "difusion", "blur control"])
    figures = {(row.region, row.figure): row.value for row in tidy_rows(new["arms"]["raw"])}
    assert figures["white_matter", "planted.side_1.kept"] == pytest.approx(1)
    assert figures["brain", "repeat.error.removed_db"] == pytest.approx(0)
    row = Row.of("run", migrate_sidecar(new["denoising"]), None, new)
    assert row.figures["net_gain"] == new["arms"]["difusion"]["planted"]["net_gain_db"]
    found = paired_differences(Evaluated(n, n, m["arms"]) for n, m in (("a", old), ("b", new)))
    counts = {
        d.figure: d.participants for d in found if d[:3] == ("difusion", "raw", "white_matter")
    }
    assert (counts["tensor.fa"], counts["planted.net_gain_db"]) == (2, 1)
