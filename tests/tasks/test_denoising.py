"""The tasks, each submitted on its own as a user's workflow would."""

import json

import numpy as np
import pytest

from pydra_difusion import InputError, Settings, denoise, tasks
from pydra_difusion.execution import submit
from tests.helpers import TINY, load, phantom, save_scan

SETTINGS = Settings(**TINY)


@pytest.fixture
def run(tmp_path):
    return lambda task: submit(task, tmp_path / "work")


def test_the_three_stages_give_what_the_function_gives(run, dwi):
    scan, estimate = phantom(), run(tasks.EstimateNoise(dwi=dwi))
    assert np.median(load(estimate.sigma)[scan.brain]) == pytest.approx(scan.sigma, rel=0.1)
    model = run(tasks.Train(dwi=dwi, noise=estimate.noise, settings=SETTINGS)).model
    result = run(tasks.Sample(dwi=dwi, noise=estimate.noise, model=model, settings=SETTINGS))
    expected = denoise(scan.noisy, scan.gradients.bvals, scan.gradients.bvecs, settings=SETTINGS)
    np.testing.assert_array_equal(load(result.denoised), expected)


def test_scans_of_two_protocols_cannot_share_a_model(run, dwi, tmp_path):
    scans = [dwi, save_scan(tmp_path / "six.nii", phantom(6))]
    noise = [run(tasks.EstimateNoise(dwi=scan)).noise for scan in scans]
    with pytest.raises(InputError, match="7 volumes against 13"):
        run(tasks.TrainShared(dwi=scans, noise=noise))


def test_a_measure_scores_the_image_and_not_the_raw_scan(run, dwi, tmp_path):
    clean = save_scan(tmp_path / "clean.nii", data=phantom().clean)
    given = {"dwi": dwi, "regions": run(tasks.FindRegions(dwi=dwi)).regions, "reference": clean}
    raw, exact = (
        json.loads(run(tasks.CompareReference(**given, image=image)).figures.fspath.read_text())
        for image in (dwi, clean)
    )
    assert exact["image"]["ssim"] == pytest.approx(1)
    assert raw["image"]["ssim"] < 0.99
