import numpy as np
import pytest

from tests.helpers import load


def test_simulate(difusion, tmp_path):
    difusion(
        "simulate",
        "phantom",
        tmp_path / "a.nii.gz",
        "--snr",
        20,
        "--shells",
        "1000:6,2000:4",
        "--shape",
        20,
        20,
        10,
    ).succeeded()
    noisy, clean = load(tmp_path / "a.nii.gz"), load(tmp_path / "a_clean.nii.gz")
    assert (noisy - clean)[clean > 400].std() == pytest.approx(50, rel=0.05)
    assert np.loadtxt(tmp_path / "a.bval").tolist() == [0] * 2 + [1000] * 6 + [2000] * 4
    difusion(
        "simulate", "kspace", tmp_path / "a_clean.nii.gz", tmp_path / "k.nii", "--repeats", 3
    ).succeeded()
    assert load(tmp_path / "k.nii").shape == load(tmp_path / "k_clean.nii").shape == (20, 20, 10, 3)
    difusion("simulate", "phantom", tmp_path / "b.nii", "--snr", 0).refused("--snr")
