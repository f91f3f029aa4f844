import numpy as np
import pytest
from dipy.denoise.enhancement_kernel import EnhancementKernel
from scipy.spatial.transform import Rotation

from pydra_difusion.evaluation import fbc
from pydra_difusion.support.errors import UnavailableError

ALONG = np.arange(0, 20.1, 0.25)[:, None]


def bundle(count=40):
    offsets = np.random.default_rng(0).normal(0, 0.7, (count, 3)) * (0, 1, 1)
    return [ALONG * (1, 0, 0) + ALONG**2 * (0, 0.01, 0) + offset for offset in offsets]


@pytest.mark.parametrize(
    ("place", "degrees"),
    [((0, 0, 1.5), 0), ((0.5, 0, 0), 0), ((0.3, 0.2, 1), 12), ((-0.4, 0, -2), 20)],
)
def test_the_kernel_is_dipys(place, degrees, tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    theirs = EnhancementKernel(1.0, 0.02, 1.0, orientations=0, force_recompute=True, verbose=False)
    place, origin, up = np.array(place, float), np.zeros(3), np.array([0.0, 0, 1])
    tangent = Rotation.from_euler("y", degrees, degrees=True).apply(up)
    expected = theirs.evaluate_kernel(place, origin, tangent, up) / theirs.evaluate_kernel(
        origin, origin, up, up
    )
    for sign in (1, -1):
        assert fbc.kernel(place[None], sign * tangent[None], origin[None], up[None])[
            0, 0
        ] == pytest.approx(expected, rel=0.02)


def test_two_coincident_lines_give_the_kernels_integral():
    local = fbc.coherence([ALONG * (1, 0, 0)] * 2).local[0]
    assert local[40] == pytest.approx(np.sqrt(4 * np.pi), rel=0.02)  # of exp(−z² / 4)


def test_moving_turning_or_reversing_a_bundle_changes_nothing():
    turn, here = Rotation.from_euler("xyz", (10, 50, 70), degrees=True), fbc.coherence(bundle())
    there = fbc.coherence([turn.apply(line[:: (-1) ** n]) + 200 for n, line in enumerate(bundle())])
    np.testing.assert_allclose(there.relative, here.relative, rtol=2e-3)


def test_a_stray_scores_lowest_and_is_cleaned_and_short_lines_are_left_out():
    stray = bundle()[0] + (ALONG - 10).clip(0) * (0, 0, 1)
    found = fbc.coherence([stray[:9], *bundle(), stray])
    assert found.scored == list(range(1, 42))
    assert found.relative.argmin() == 40
    assert not found.kept[40]
    assert found.kept.mean() > 0.85
    assert {len(values) for values in found.local} == {len(stray)}


def test_no_streamlines_is_a_reason_and_no_error():
    with pytest.raises(UnavailableError, match="0 reached"):
        fbc.coherence([])
