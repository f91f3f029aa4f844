import errno
from unittest import mock

import numpy as np
import pytest

from pydra_difusion.support import scratch

VALUES = np.random.default_rng(0).normal(size=(5, 4, 3, 7)).astype(np.float16)


@pytest.mark.parametrize(
    ("limit", "has_room", "kind"),
    [(100, True, scratch.ArrayFile), (100, False, np.ndarray), (1000, True, np.ndarray)],
)
def test_only_a_large_array_waits_on_disk_and_only_if_there_is_room(
    limit, has_room, kind, monkeypatch
):
    monkeypatch.setattr(scratch, "_MAX_IN_MEMORY", limit)
    if not has_room:
        monkeypatch.setattr("os.posix_fallocate", mock.Mock(side_effect=OSError(errno.ENOSPC)))
    held = scratch.scratch(VALUES.shape, VALUES.dtype)
    assert isinstance(held, kind)
    for place, values in enumerate(VALUES):
        held[place] = values
    held[:, 2] = -held[:, 2]
    expected = VALUES * np.array([1, 1, -1, 1])[:, None, None]
    assert (np.stack([held[place] for place in range(5)]) == expected).all()
