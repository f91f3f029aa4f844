import numpy as np
import pytest

from pydra_difusion.method.prepare.blurring import blur, blur_matrix, bound_of_blur


@pytest.mark.parametrize("shape", [(7, 3), (2, 3, 61, 50), (70, 64, 64)])
def test_blurring_in_blocks_is_blurring_by_the_whole_matrix(shape):
    images = np.random.default_rng(0).standard_normal(shape, np.float32)
    whole = blur_matrix(shape[-2], 2.0) @ images @ blur_matrix(shape[-1], 2.0).T
    np.testing.assert_allclose(blur(images, 2.0), whole, atol=1e-6)


@pytest.mark.parametrize("shape", [(20, 21), (22, 3), (1, 9)])
def test_no_point_is_blurred_to_more_than_its_bound(shape):
    points = np.eye(np.prod(shape), dtype="f4").reshape(-1, *shape)
    ratios = bound_of_blur(points, 3.0) / blur(points, 3.0).max((1, 2))
    assert 1 <= ratios.min() <= ratios.max() < 1.34
