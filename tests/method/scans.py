"""Phantoms, prepared as the method prepares any scan."""

import numpy as np
import torch

from pydra_difusion import Runtime, Settings
from pydra_difusion.method import pipeline
from pydra_difusion.method.noise.estimate import estimate_noise
from pydra_difusion.method.prepare.prepared import PreparedScan, prepare_scan
from pydra_difusion.method.prepare.stack import Stack
from pydra_difusion.method.training.device import Compute
from pydra_difusion.scan.series import scan_from_arrays
from tests.helpers import phantom

SHAPE = (36, 40, 12)
CPU = Compute(torch.device("cpu"))
HEAD = phantom(20, (40, 44, 16))


def measured(scan, data=None, coils=1):
    data, table = scan.noisy if data is None else data, scan.gradients
    made = scan_from_arrays(data, table.bvals, table.bvecs, None, 2, 50)
    return prepare_scan(made, Runtime(), coils)


def volume_sigma(prepared):
    return np.median(prepared.noise.sigma[prepared.stack.tissue]) * prepared.noise.levels


def magnitude(clean, sigma):
    return abs(clean + sigma * (np.random.default_rng(0).normal(size=(*clean.shape, 2)) @ [1, 1j]))


def prepared(scan=None, data=None):
    scan = scan or phantom()
    table = scan.gradients
    stack = Stack(
        scan_from_arrays(
            scan.noisy if data is None else data, table.bvals, table.bvecs, None, 2, 50
        )
    )
    return PreparedScan(stack, estimate_noise(stack))


def trained(settings, scan=None, checkpoints=None):
    return pipeline.train_model([lambda: prepared(scan)], settings, Runtime(), checkpoints)


def denoise_scan(scan, settings, model=None):
    prepared = prepare_scan(scan, Runtime(), settings.coils)
    model = model or pipeline.train_model([lambda: prepared], settings, Runtime())
    return prepared, pipeline.apply_model(prepared, model, settings, Runtime())


def applied(model, data=None, **sampling):
    scan = prepared(HEAD, data)
    outcome = pipeline.apply_model(
        scan, model, Settings(**{"detail": 0, "rician": False} | sampling), Runtime()
    )
    return scan.stack.scan.data, outcome
