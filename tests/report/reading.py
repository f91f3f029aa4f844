"""Reading the viewer as its user does: by its words and its pixels."""

import re
from decimal import Decimal

import numpy as np


def settle(page):
    page.wait_for_selector("#viewer.running[aria-busy=false]")


def place(page):
    """The volume, the voxel, and the values there."""
    volume, voxel, texts = place_as_text(page)
    return volume, voxel, [float(text) for text in texts]


def place_as_text(page):
    settle(page)
    text = page.inner_text("#place")
    *voxel, values = re.search(r"Voxel (\d+), (\d+), (\d+): (.*)", text).groups()
    texts = re.findall(r" (-?[\d.e]*\d|NaN)(?:,|\.$)", values)
    return int(re.match(r"Volume (\d+)", text)[1]), tuple(map(int, voxel)), texts


def is_right(text, value):
    """Whether `value` rounds to `text`, in every digit that it has."""
    return abs(float(text) - value) <= 0.5001 * 10.0 ** Decimal(text).as_tuple().exponent


def pixels(page, row, axis):
    """A picture as (rightwards, upwards, colour), from 0 to 1."""
    settle(page)
    width, height, values = page.eval_on_selector(
        f"[data-row={row}][data-axis='{axis}'] canvas",
        "c => [c.width, c.height, c.getContext('2d').getImageData(0, 0, c.width, c.height)"
        ".data.join()]",
    )
    image = np.array(values.split(","), float).reshape(height, width, 4)
    return image[::-1, :, :3].swapaxes(0, 1) / 255
