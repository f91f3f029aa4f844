"""What the tasks of an evaluation hand to DIPY."""

from types import SimpleNamespace

import numpy as np
import pytest

from pydra_difusion import EvaluationSettings
from pydra_difusion.tasks import measures
from tests.helpers import phantom, save_scan

pytestmark = pytest.mark.filterwarnings("ignore")


def test_dipys_fbc_is_given_millimetres(tmp_path, monkeypatch):
    scan, given = phantom(15, (32, 36, 20)), []

    def spy(lines, table, num_threads):
        given.extend(lines)
        return SimpleNamespace(get_points_rfbc_thresholded=lambda *_, **__: (None, None, [1.0]))

    monkeypatch.setattr("dipy.denoise.enhancement_kernel.EnhancementKernel", lambda *_, **__: None)
    monkeypatch.setattr("dipy.tracking.fbcmeasures.FBCMeasures", spy)
    monkeypatch.chdir(tmp_path)
    dwi, settings = save_scan(tmp_path / "dwi.nii", scan), {"dipy_fbc": True, "max_seeds": 20}
    regions, _ = measures.find_regions(dwi)
    measures.track_bundle(dwi, dwi, regions, evaluation=EvaluationSettings(**settings))
    assert np.linalg.norm(np.diff(given[0], axis=0), axis=1) == pytest.approx(0.5, abs=0.01)
