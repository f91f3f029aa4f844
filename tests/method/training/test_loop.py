import signal

import numpy as np
import pytest

from pydra_difusion import DifusionError, Settings, denoise
from pydra_difusion.method.denoisers.twin.network import TwinNetwork
from pydra_difusion.method.training import loop
from pydra_difusion.method.training.checkpoint import Checkpoints
from tests.helpers import TINY, phantom
from tests.method.scans import trained


def test_a_loss_that_is_not_a_number_is_an_error(monkeypatch):
    forward = TwinNetwork.forward
    monkeypatch.setattr(TwinNetwork, "forward", lambda *given: forward(*given) * np.nan)
    with pytest.raises(DifusionError, match="diverged at step 1"):
        denoise(phantom().noisy, **TINY)


@pytest.mark.parametrize("method", ["twin", "paper"])
@pytest.mark.parametrize("torn", [False, True])
def test_interrupted_training_resumes_to_the_same_bytes(tmp_path, monkeypatch, method, torn):
    settings, checkpoints = Settings(method=method, **TINY | {"steps": 48}), Checkpoints(tmp_path)
    unbroken, steps, real = trained(settings), [], loop.take_step

    def interrupting(*arguments):
        steps.append(arguments[3])
        if len(steps) == 22:
            signal.raise_signal(signal.SIGINT)
        return real(*arguments)

    monkeypatch.setattr(loop, "take_step", interrupting)
    with pytest.raises(KeyboardInterrupt):
        trained(settings, checkpoints=checkpoints)
    if torn:
        newest = max(tmp_path.iterdir())
        newest.write_bytes(newest.read_bytes()[:-100])
    resumed = trained(settings, checkpoints=checkpoints)
    assert steps[22] == (20 if torn else 22)
    assert resumed.save(tmp_path / "a").read_bytes() == unbroken.save(tmp_path / "b").read_bytes()
