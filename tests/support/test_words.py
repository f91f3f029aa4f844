"""Volumes are named as people name them."""

import numpy as np
import pytest

from pydra_difusion.support.words import name_volumes


@pytest.mark.parametrize(
    ("volumes", "b0s", "name"),
    [
        ([3, 5, 9, 10, 11, 12], [0], "volumes 3, 5 and 9 to 12 (counted from 0)"),
        ([0], [0], "the b = 0 volume"),
        ([0, 7], [0, 7], "the b = 0 volumes"),
        ([7], [0, 7], "volume 7 (counted from 0)"),
    ],
)
def test_volumes_are_named_by_number_unless_they_are_the_b0s(volumes, b0s, name):
    assert name_volumes(np.array(volumes), np.isin(np.arange(13), b0s)) == name
