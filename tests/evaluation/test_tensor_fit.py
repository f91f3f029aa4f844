import numpy as np
import pytest
from dipy.reconst.dti import TensorModel

from pydra_difusion.evaluation.acquisition import Acquisition, positive
from tests.helpers import phantom


@pytest.mark.parametrize("directions", [6, 20])
def test_the_tensor_is_dipys_even_in_air_and_at_zeros(directions):
    scan = phantom(directions)
    acquisition = Acquisition(scan.affine, scan.gradients)
    signals = scan.noisy.reshape(-1, directions + 1)[::7].copy()
    signals[:20], signals[20:40, ::3] = 0, 0
    gtab = acquisition.gtab(np.arange(directions + 1))
    expected = TensorModel(gtab).fit(positive(signals)).quadratic_form
    assert acquisition.fit_tensor(signals).quadratic_form == pytest.approx(expected, abs=1e-7)
