"""Reading the viewer as its user does: by its words and its pixels."""

import re

import numpy as np


def settle(page):
    page.wait_for_selector("#viewer.running[aria-busy=false]")


def place(page):
    """The volume, the voxel, and the values of both sides there."""
    settle(page)
    text = page.inner_text("#place")
    voxel = re.search(r"Voxel (\d+), (\d+), (\d+): (.*)", text)
    values = [float(value) for value in re.findall(r" (-?[\d.]*\d)(?:,|\.$|\. )", voxel[4])]
    return int(re.match(r"Volume (\d+)", text)[1]), tuple(map(int, voxel.groups()[:3])), values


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
