"""The magnitude of a complex series."""

import numpy as np

from pydra_difusion.scan.formats.image import Image


def real_valued(image: Image, imaginary: Image | None = None) -> Image:
    """Return `image`, or its magnitude if it is complex or has an `imaginary` part."""
    if imaginary:
        return image.with_volumes(lambda: map(np.hypot, image.volumes(), imaginary.volumes()))
    if image.is_complex:
        return image.with_volumes(lambda: map(np.abs, image.volumes()), is_complex=False)
    return image
