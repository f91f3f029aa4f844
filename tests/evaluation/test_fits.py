"""The fits that are made in batches give what DIPY's own give."""

import numpy as np
import pytest
from dipy.reconst.dti import TensorModel
from scipy.spatial.transform import Rotation

from pydra_difusion.evaluation.acquisition import Acquisition, positive
from pydra_difusion.evaluation.deconvolution import Deconvolution
from pydra_difusion.method.eigensystem import eigensystem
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


@pytest.mark.parametrize("gap", [1, 1e-2, 1e-4, 1e-6, 1e-12, 0])
@pytest.mark.parametrize("pattern", [(2, 1, 0), (1, 0, 0), (1, 1, 0)])
@pytest.mark.parametrize("anisotropy", [0, 1])
def test_the_closed_form_holds_where_eigenvalues_meet(gap, pattern, anisotropy):
    values = 1e-3 * (1 + anisotropy * np.array(pattern) + gap * np.array([1, 0, -0.5]))
    turns = np.r_[np.eye(3)[None], Rotation.random(500, 0).as_matrix()]
    tensors = (turns * values @ turns.swapaxes(1, 2)).T
    found, vectors = eigensystem(tensors)
    assert abs(found.T - values).max() < 1e-12
    assert abs(np.einsum("nv,niv,njv->ijv", found, vectors, vectors) - tensors).max() < 1e-9
    assert abs(np.einsum("miv,niv->vmn", vectors, vectors) - np.eye(3)).max() < 1e-6
