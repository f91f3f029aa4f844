import numpy as np
import pytest
from scipy import ndimage

from pydra_difusion.method.prepare.resampling import (
    align,
    bounding_box,
    interpolate,
    motion_in,
    unalign,
    with_room_to_move,
)
from pydra_difusion.method.registration import monomials

SHAPE = (15, 24, 21)
MOTION = np.array([[0.7, 0, 0.01, -0.02], [-1.4, 0.01, 0.02, 0.015], [0.3, 0.02, -0.01, -0.015]])


@pytest.mark.parametrize("move", [align, interpolate])
def test_anatomy_is_moved_as_the_displacement_says_though_the_grid_cuts_it(move):
    def anatomy(z, y, x):
        return 10 + z + np.sin(y / 3) * np.cos(x / 2.5)

    grid = np.indices(SHAPE).reshape(3, -1)
    expected = anatomy(*grid + MOTION @ monomials(grid, SHAPE)).reshape(SHAPE)
    moved = move(anatomy(*grid).reshape(SHAPE).astype(np.float32), MOTION)
    assert abs(moved - expected)[3:-3, 4:-4, 4:-4].max() < 0.1  # moving changes it by about 1


def test_noise_keeps_its_variance_and_comes_back_to_its_place():
    noise = np.random.default_rng(0).standard_normal(SHAPE, np.float32)
    noise -= ndimage.gaussian_filter(noise, (0, 1, 1))  # that part is mirrored, and not wrapped
    aligned = align(noise, MOTION)
    assert aligned.std() == pytest.approx(noise.std(), rel=0.01)
    assert (unalign(aligned, MOTION) - noise).std() < 0.08 * noise.std()


@pytest.mark.parametrize("size", [1, 4])
def test_a_head_in_a_corner_is_moved_in_its_box_as_in_the_whole_volume(size):
    shape, motion = (40, 61, 53), size * MOTION * [1, 0.5, 0.5, 0.5]
    distance = np.linalg.norm(np.indices(shape).T - [15, 40, 19], axis=3).T
    head = (1 / (1 + np.exp(2 * (distance - 8)))).astype(np.float32)
    seen = unalign(head, motion)
    box = with_room_to_move(bounding_box(head > 0.01), motion, shape)
    assert seen[box].size < seen.size / 2
    assert abs(align(seen[box], motion_in(box, motion, shape)) - head[box]).max() < 0.05
