"""The verdict weighs gain against detail."""

import pytest

from pydra_difusion.evaluation.verdict import verdict
from pydra_difusion.report.wording import lesions_lost, ranking

PASSED = {"self_check": {}, "trusted": True}


def arm(change, gain=3, approximate=False, worth=2):
    r2 = {"held_out": {"detail": {"r2": [0.49 + change, 0.51 + change] * 5}}}
    return {
        "worth": {"fa": worth, "md": worth},
        "model_fit": {"white_matter": {"dti": r2}, "held_out_is_approximate": approximate},
        "planted": {
            "net_gain_db": gain,
            "side_1": {"kept": 0.7, "diffusivity": 1, "anisotropy": 0.9, "direction": 0.2},
        },
        "noise": {"white_matter": {"left": {"variance": 0.2}}},
    }


@pytest.mark.parametrize(
    ("ours", "trusted", "outcome"),
    [
        (arm(0.1), True, "helped"),
        (arm(0.1, -1), True, "blurred"),
        (arm(0.1, worth=1), True, "cosmetic"),
        (arm(0.1, None), True, "unweighed"),
        (arm(-0.1), True, "harmed"),
        (arm(0.1) | {"repeat": {"brain": {"error": {"removed_db": -1}}}}, True, "harmed"),
        (arm(0), True, "unclear"),
        (arm(0.1), False, "untrusted"),
    ],
)
def test_our_outcome(ours, trusted, outcome):
    arms = {"raw": arm(0, 0), "difusion": ours}
    assert verdict(arms, PASSED | {"trusted": trusted})["outcome"] == outcome


def test_the_highest_r2_wins_nothing_for_a_blur_a_file_or_a_loss_of_directions():
    arms = {
        "raw": arm(0, 0),
        "difusion": arm(0.1, 1),
        "peer": arm(0.05, 0.5, worth=3),
        "flat": arm(-0.1, 5),
        "file": arm(0.3, None, approximate=True),
        "blur control": arm(0.2, -2),
        "harmonic control": arm(0.1, 9, worth=9),
    }
    found = verdict(arms, PASSED)
    assert list(found["arms"].values())[:-1] == ["helped", "helped", "harmed", "unclear", "blurred"]
    assert "Of a change of direction it keeps only 20%." in found["text"]
    assert ranking(found, arms).endswith(": peer (3.0 scans) and difusion (2.0 scans).")


def test_where_we_find_fewer_lesions_is_told():
    shares = {"raw": (0.5, 0.4), "twin": (0.3, 0.6), "peer": (0.4, 0.61)}
    arms = {
        name: {"detection": {"fa": {"side_1": fa}, "md": {"side_1": md}}}
        for name, (fa, md) in shares.items()
    }
    assert lesions_lost(arms) == (
        "twin finds fewer lesions than raw in FA at one voxel (30% against 50%)."
    )
