"""A complex series, seen as its magnitude."""

from collections.abc import Iterator

import attrs
import numpy as np

from pydra_difusion.scan.formats.image import Image


@attrs.frozen(eq=False)
class _Magnitude(Image):
    image: Image
    imaginary: Image | None

    @property
    def affine(self) -> np.ndarray:
        return self.image.affine

    @property
    def slice_axis(self) -> int:
        return self.image.slice_axis

    @property
    def is_complex(self) -> bool:
        return False

    def volumes(self) -> Iterator[np.ndarray]:
        if self.imaginary is None:
            return map(np.abs, self.image.volumes())
        return map(np.hypot, self.image.volumes(), self.imaginary.volumes())


def real_valued(image: Image, imaginary: Image | None = None) -> Image:
    """`image`, or its magnitude if it is complex or has an `imaginary` part."""
    if not (image.is_complex or imaginary):
        return image
    return _Magnitude(image.path, image.shape, image, imaginary)
