"""The verdict weighs gain against detail."""

import pytest

from pydra_difusion.evaluation.verdict import verdict
from pydra_difusion.report.wording import lesions_lost, not_measured, ranking

PASSED = {"skip_reason": None, "self_check": {}, "trusted": True, "worth": None, "detail": None}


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


def test_the_headline_offers_nothing_as_proof_that_a_blur_gains_too():
    def with_repeat(change, removed):
        return arm(change) | {"repeat": {"brain": {"error": {"removed_db": removed}}}}

    arms = {"raw": arm(0, 0), "difusion": with_repeat(0.1, 2), "blur control": with_repeat(0.2, 3)}
    text = verdict(arms, PASSED)["text"]
    assert "R²" not in text
    assert text.endswith("the error removed is 2.0 dB; the blur has 3.0 dB.")
    assert "R²" in verdict(arms | {"difusion": arm(-0.1)}, PASSED)["text"]


def test_what_was_not_measured_is_named_with_its_arms():
    empty = {"unavailable": "It is empty."}
    labels = {"callosum": {"voxels": 3}, "air": empty, "a.b": empty}
    arms = {"raw": {"regional": labels}, "difusion": {"regional": labels}}
    assert not_measured(arms, "regional") == [("Not measured for air and a.b.", "It is empty.")]
    arms["difusion"] = {"regional": {"unavailable": "It failed."}}
    assert [gap for gap, _ in not_measured(arms, "regional")] == [
        "Not measured for air and a.b in raw.",
        "Not measured in difusion.",
    ]


def test_where_we_find_fewer_lesions_is_told():
    shares = {"raw": (0.5, 0.4), "difusion": (0.3, 0.6), "peer": (0.4, 0.61)}
    arms = {
        name: {"detection": {"fa": {"side_1": fa}, "md": {"side_1": md}}}
        for name, (fa, md) in shares.items()
    }
    assert lesions_lost(arms) == (
        "difusion finds fewer lesions than raw in FA at one voxel (30% against 50%)."
    )
