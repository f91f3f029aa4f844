"""What a step of training asks of a GPU, counted on a device that only pretends to compute."""

from collections import Counter
from functools import partial

import numpy as np
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from pydra_difusion import Settings
from pydra_difusion.method.denoisers.twin.pairs import TwinPairs
from pydra_difusion.method.denoisers.twin.start import build_network
from pydra_difusion.method.diffusion.fusion import fusion_loss
from pydra_difusion.method.prepare.components import find_components
from pydra_difusion.method.training.device import Compute
from pydra_difusion.method.training.loop import train
from tests.method.scans import prepared

META = Compute(torch.device("meta"))


class Traffic(TorchDispatchMode):
    """Counts what crosses between the host and the device. Every value read back is 1."""

    def __init__(self):
        super().__init__()
        self.counts = Counter()

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if operation is torch.ops.aten._local_scalar_dense.default and args[0].is_meta:
            self.counts["waits"] += 1
            return 1.0
        if operation is torch.ops.aten._to_copy.default and "device" in kwargs:
            if args[0].is_meta and kwargs["device"].type == "cpu":
                self.counts["waits"] += 1
                return torch.ones(args[0].shape)
            if not args[0].is_meta and kwargs["device"].type == "meta":
                self.counts["transfers"] += 1
                self.counts["bytes"] += args[0].nbytes
                self.counts["waits"] += not kwargs.get("non_blocking")
        return operation(*args, **kwargs)


def test_a_step_sends_a_few_numbers_and_seldom_waits():
    settings, scan = Settings(steps=5, batch=2).resolved(), prepared()
    components = find_components([scan])
    pairs = TwinPairs([scan], components, settings)
    pairs.keep_on(META.device)
    extras = components.as_arrays() | {"colour": np.zeros(3, "f4")}
    network = build_network(extras, settings, META).to(META.device)
    with Traffic() as traffic:
        train(network, partial(fusion_loss, network, pairs, settings, META.device), settings, META)
    assert traffic.counts == {"transfers": 2 * 5, "bytes": 5 * 2 * 6 * 4, "waits": 1}
