"""The unit of a phase image."""

import numpy as np
import pytest

from pydra_difusion import InputError, denoise
from pydra_difusion.scan.phase import to_radians

TURN = np.random.default_rng(0).uniform(-np.pi, np.pi, 5000).astype("f4")


@pytest.mark.parametrize(
    ("stored", "unit"),
    [
        (TURN, "radians"),
        (TURN % (2 * np.pi), "radians"),
        (np.degrees(TURN), "degrees"),
        (np.round(1000 * TURN), "milliradians"),
        (np.floor(TURN / np.pi * 4096), "-4096..4095"),
        (np.floor((TURN / np.pi + 1) * 2048), "0..4095"),
        (np.round(TURN / np.pi * 2048), "-2048..2047"),
    ],
    ids=range(7),
)
def test_the_unit_is_told_from_the_range(stored, unit):
    phase = stored.copy()
    assert to_radians("phase", phase) == unit
    assert np.exp(1j * phase) == pytest.approx(np.exp(1j * TURN), abs=0.003)


def test_a_stated_unit_wins_unless_it_cannot_be():
    assert to_radians("phase", phase := np.array([-2.0, 1.0]), "deg") == "degrees"
    assert phase == pytest.approx(np.radians([-2, 1]))
    with pytest.raises(InputError, match="said to be in radians"):
        to_radians("phase", np.degrees(TURN), "rad")


SMOOTH = 0.31 * np.indices((40, 40, 3, 2)).sum(0) - 9.05


@pytest.mark.parametrize("ends", [(-1, 1), (-0.5, 0.5), (0, 1), (-32767, 32767), (0, 65535)])
@pytest.mark.parametrize("radians", [TURN, SMOOTH], ids=["noise", "smooth"])
def test_any_scale_is_found_from_where_the_wraps_close(radians, ends):
    phase = np.interp(np.angle(np.exp(1j * radians)), (-np.pi, np.pi), ends)
    to_radians("phase", phase)
    assert abs(np.exp(1j * (phase - radians)).mean()) > 0.999  # the same but for a constant


@pytest.mark.parametrize(
    ("radians", "stated"), [(SMOOTH, None), (SMOOTH / 50, None), (SMOOTH + 20, "rad")]
)
def test_a_phase_that_never_wraps_is_in_radians(radians, stated):
    assert to_radians("phase", phase := radians.copy(), stated) == "radians"
    assert phase == pytest.approx(radians)


@pytest.mark.parametrize("axis", [0, 1])
def test_a_phase_that_was_unwrapped_line_by_line_is_in_radians(axis):
    wrapped = np.random.default_rng(0).uniform(0, 2 * np.pi, SMOOTH.shape)
    wrapped[8:32, 8:32] = SMOOTH[8:32, 8:32] % (2 * np.pi)
    assert to_radians("phase", np.unwrap(wrapped, axis=axis) + 20 * np.pi) == "radians"


def test_one_that_never_wraps_and_is_too_steep_for_radians_needs_its_unit():
    with pytest.raises(InputError, match='state "Units"'):
        to_radians("phase", np.degrees(SMOOTH))


@pytest.mark.parametrize(
    ("dtype", "parts", "cause"),
    [
        (complex, {"phase": np.ones((4, 4, 4, 3))}, "data: is given a phase in two ways"),
        (float, dict.fromkeys(("phase", "imaginary"), np.ones((4, 4, 4, 3))), "in two ways"),
        (float, {"phase": np.ones((4, 4, 4, 2))}, "phase: has the shape"),
        (float, {"imaginary": np.ones((4, 4, 4, 3), complex)}, "imaginary: holds complex"),
    ],
)
def test_a_phase_that_does_not_go_with_its_scan_is_refused(dtype, parts, cause):
    with pytest.raises(InputError, match=cause):
        denoise(np.ones((4, 4, 4, 3), dtype), **parts)
