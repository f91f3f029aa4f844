"""A complex scan gets the type of result that was asked for, and a noise map of known scale."""

import numpy as np
import pytest

from pydra_difusion import InputError, denoise
from pydra_difusion.evaluation.scanner import complex_series
from tests.helpers import TINY, load, phantom, save, save_scan, sidecar

HEAD = phantom(12, (32, 36, 10), snr=8)
SERIES = complex_series(HEAD)


@pytest.mark.parametrize("more", [[], ["-w", "work"]], ids=["here", "with Pydra"])
def test_a_rejected_phase_gives_no_real_image(difusion, beside_a_scan, tmp_path, more):
    save_scan(tmp_path / "a.nii", HEAD, abs(SERIES))
    save(tmp_path / "phase.nii", np.angle(SERIES) / 1000, HEAD.affine)
    (tmp_path / "phase.json").write_text('{"Units": "rad"}')
    line = "denoise a.nii out.nii --phase phase.nii --output-type real"
    difusion(*line.split(), *more).refused("a.nii", "no real image")


def test_an_array_whose_phase_is_rejected_gives_no_real_image():
    with pytest.raises(InputError, match="no real image"):
        denoise(abs(SERIES).astype(complex), output_type="real", **TINY)


@pytest.mark.parametrize("factor", [1, 1.35, 1.45])
def test_a_map_of_both_channels_is_told_from_one_of_each(difusion, beside_a_scan, tmp_path, factor):
    save_scan(tmp_path / "a.nii", HEAD, SERIES)
    save(tmp_path / "map.nii", np.full(HEAD.brain.shape, factor * HEAD.sigma), HEAD.affine)
    words = "denoise", "a.nii", "out.nii", "--noise-in", "map.nii", "--noise", "used.nii"
    assert ("dwidenoise" in difusion(*words).succeeded().err) == (factor > 1)
    assert np.median(load("used.nii")) == pytest.approx(HEAD.sigma, rel=0.05)
    assert any("√2" in warning for warning in sidecar("out.nii")["warnings"]) == (factor > 1)


def test_mrtrixs_spelling_is_told_the_scale_of_the_map(difusion, beside_a_scan, tmp_path):
    save_scan(tmp_path / "a.nii", HEAD, SERIES)
    assert "√2" in difusion("denoise", "a.nii", "b.nii", "-noise", "c.nii").succeeded().err
    assert "√2" not in difusion("denoise", "dwi.nii.gz", "d.nii", "-noise", "e.nii").succeeded().err
