import numpy as np
import pytest
import torch

from pydra_difusion import InputError, Runtime, Settings, denoise
from pydra_difusion.method.denoisers.paper.network import PaperNetwork
from pydra_difusion.method.denoisers.paper.pairs import PaperPairs
from pydra_difusion.method.denoisers.twin.network import TwinNetwork
from pydra_difusion.method.denoisers.twin.pairs import TwinPairs
from pydra_difusion.method.diffusion.fusion import fusion_loss
from pydra_difusion.method.diffusion.sampling import flip_average, sample
from pydra_difusion.method.prepare.components import find_components
from pydra_difusion.method.training.device import Compute, choose_compute, in_slabs
from pydra_difusion.method.training.optimiser import Optimiser
from tests.helpers import TINY, phantom
from tests.method.scans import prepared


@pytest.mark.parametrize(
    "settings",
    [
        Settings(**TINY),
        Settings(method="paper", xi="gaussian", **TINY),
        Settings(preset="published", batch=1),
    ],
)
def test_every_tensor_follows_the_device(settings):
    meta, settings = Compute(torch.device("meta")), settings.resolved()
    scan, rng = prepared(), np.random.default_rng(0)
    if settings.method == "twin":
        components = find_components([scan])
        pairs, network = (
            TwinPairs([scan], components, settings),
            TwinNetwork("flat", components, 8, 1, meta),
        )
    else:
        pairs, network = PaperPairs([scan], settings), PaperNetwork(settings, meta)
    loss = fusion_loss(network.to("meta"), pairs, settings, meta.device, rng)
    loss.backward()
    Optimiser(network, 0.01, 1, settings.recipe.optimiser, False).step(0)
    x, _, context, _ = pairs.draw(rng).to(meta.device)
    rngs = [np.random.default_rng(0)] * len(x)
    out, _ = sample(
        lambda x_t, t, _: flip_average(network, x_t, t, 2, context), x, [2, 1], None, 1, x, rngs
    )
    assert loss.is_meta
    assert out.is_meta


@pytest.mark.skipif(torch.cuda.is_available(), reason="there is a GPU")
def test_an_absent_gpu_is_refused():
    with pytest.raises(InputError, match="device cuda"):
        denoise(phantom().noisy, device="cuda")


def test_a_cpu_without_bfloat16_computes_in_float32(monkeypatch):
    monkeypatch.setattr("pydra_difusion.method.training.device._cpu_flags", lambda: ["avx2"])
    assert not choose_compute(Runtime(device="cpu")).mixed


def test_a_full_gpu_gets_smaller_slabs():
    def work(slab):
        if len(slab) > 2:
            raise torch.OutOfMemoryError
        return list(slab)

    assert [result for _, result in in_slabs(work, range(5), 8)] == [[0, 1], [2, 3], [4]]
