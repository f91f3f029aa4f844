import numpy as np
import pytest

from pydra_difusion.method.prepare.blurring import blur, blur_matrix


@pytest.mark.parametrize("shape", [(7, 3), (2, 3, 61, 50), (70, 64, 64)])
def test_blurring_in_blocks_is_blurring_by_the_whole_matrix(shape):
    images = np.random.default_rng(0).standard_normal(shape, np.float32)
    whole = blur_matrix(shape[-2], 2.0) @ images @ blur_matrix(shape[-1], 2.0).T
    np.testing.assert_allclose(blur(images, 2.0), whole, atol=1e-6)
