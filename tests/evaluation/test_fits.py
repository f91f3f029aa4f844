"""The fits that are made in batches give what DIPY's own give."""

import numpy as np
import pytest
from dipy.reconst.dti import TensorModel

from pydra_difusion.evaluation.acquisition import Acquisition, positive
from pydra_difusion.evaluation.deconvolution import Deconvolution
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


@pytest.mark.filterwarnings("ignore:Number of parameters", "ignore::PendingDeprecationWarning")
@pytest.mark.parametrize(("directions", "order"), [(6, 2), (12, 4), (20, 4), (50, 8)])
def test_the_fibre_distributions_are_dipys(directions, order):
    scan = phantom(directions)
    acquisition, signals = Acquisition(scan.affine, scan.gradients), scan.noisy[scan.brain][::9]
    csd = Deconvolution(acquisition, scan.noisy[scan.callosum], np.arange(directions + 1), order)
    expected = csd.model.fit(signals / scan.noisy[scan.callosum].mean()).shm_coeff
    assert csd.fit(signals, 2) == pytest.approx(expected, abs=1e-5)
