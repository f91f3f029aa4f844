"""Phantoms, prepared as the method prepares any scan."""

import numpy as np

from pydra_difusion import Runtime
from pydra_difusion.method.preparation import prepare_scan
from pydra_difusion.scan.series import scan_from_arrays

SHAPE = (36, 40, 12)


def measured(scan, data=None, coils=1):
    data, table = scan.noisy if data is None else data, scan.gradients
    made = scan_from_arrays(data, table.bvals, table.bvecs, None, 2, 50)
    return prepare_scan(made, Runtime(), coils)


def volume_sigma(prepared):
    return np.median(prepared.noise.sigma[prepared.stack.tissue]) * prepared.noise.levels


def magnitude(clean, sigma):
    return abs(clean + sigma * (np.random.default_rng(0).normal(size=(*clean.shape, 2)) @ [1, 1j]))
