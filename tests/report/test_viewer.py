"""The viewer, driven in Chromium, on a result whose one fault is known."""

import contextlib
import json
import re

import nibabel as nib
import numpy as np
import pytest

from pydra_difusion.evaluation.acquisition import Acquisition
from pydra_difusion.evaluation.tensor_maps import tensor_maps
from pydra_difusion.report.plots import loss_curve
from pydra_difusion.report.viewer import contents
from pydra_difusion.report.viewer.packing import pack
from pydra_difusion.report.viewer.pieces import plan_pieces
from pydra_difusion.scan.tables import write_gradients
from pydra_difusion.tasks.reporting import report
from tests.helpers import ROOT, phantom, save
from tests.report.reading import pixels, place

SCAN = phantom(12, (30, 36, 16), snr=25)
VOLUME, VOXEL = 7, (10, 20, 9)
DAMAGED = SCAN.clean.copy()
DAMAGED[9:12, 19:22, 9, VOLUME] += 12 * SCAN.sigma
#: The file's axes run to the back, the top and the left.
TURNED = np.array([[0, 0, -2.0, 0], [-2, 0, 0, 0], [0, 2, 0, 0], [0, 0, 0, 1]])


def make_page(folder, affine=SCAN.affine, raw=SCAN.noisy, denoised=DAMAGED, **changes):
    run = json.loads((ROOT / "tests/formats/v1/sidecar.json").read_text())
    run["noise"] = {"median_sigma": SCAN.sigma, "volume_sigma": [SCAN.sigma] * 13}
    run["motion"] = (np.arange(13) / 10).tolist()
    (folder / "run.json").write_text(json.dumps(run | changes))
    write_gradients(folder / "raw.nii", SCAN.gradients)
    sigma = np.full(raw.shape[:3], SCAN.sigma, np.float32)
    with contextlib.chdir(folder):
        for name, data in (("raw", raw), ("out", denoised), ("sigma", sigma)):
            save(f"{name}.nii", data, affine)
        return report("raw.nii", "out.nii", "run.json", "sigma.nii", "A scan")


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return make_page(tmp_path_factory.mktemp("viewer"))


def upright(data, affine):
    return nib.as_closest_canonical(nib.Nifti1Image(data, affine)).get_fdata()


def assert_shows(picture, values):
    """The picture is `values` on some grey scale, wherever that does not clip them."""
    grey = picture[..., 0]
    inside = (grey > 0) & (grey < 1)
    scale = values[inside].sum() / grey[inside].sum()
    assert abs(scale * grey - values)[inside].max() < SCAN.sigma / 2
    assert inside[values > SCAN.sigma].mean() > 0.9


def test_it_opens_on_the_fault_and_the_map_and_bars_lead_elsewhere(path, open_page):
    page = open_page(path)
    volume, voxel, values = place(page)
    assert (volume, voxel) == (VOLUME, VOXEL)
    assert values == pytest.approx(
        [SCAN.noisy[*VOXEL, VOLUME], DAMAGED[*VOXEL, VOLUME]], abs=SCAN.sigma / 2
    )
    assert "moved 0.70 voxels" in page.inner_text("#place")

    def click(selector, x, y):
        box = page.locator(selector).first.bounding_box()
        page.mouse.click(box["x"] + x * box["width"], box["y"] + (1 - y) * box["height"])
        return place(page)[:2]

    assert click("#map", 2.5 / 13, 5.5 / 16) == (2, (10, 20, 5))
    assert float(re.search(r"lost (\S+) σ", page.inner_text("#place"))[1]) == pytest.approx(
        1, abs=0.1
    )
    assert click(".bars", 11.5 / 13, 0.5) == (11, (10, 20, 5))
    assert click("[data-row=residual][data-axis='0']", 3.5 / 36, 12.5 / 16) == (11, (10, 3, 12))
    page.click("#to-worst")
    assert place(page)[:2] == (VOLUME, VOXEL)


def test_each_plane_shows_the_files_values_the_right_way_up(open_page, tmp_path):
    page = open_page(make_page(tmp_path, TURNED))
    raw, ours = (upright(data[..., VOLUME], TURNED) for data in (SCAN.noisy, DAMAGED))
    for axis, index in enumerate((15 - 9, 29 - 10, 20)):
        before, after = raw.take(index, axis), ours.take(index, axis)
        half = len(before) // 2
        assert_shows(pixels(page, "image", axis), np.r_[before[:half], after[half:]])
        residual = 6 * (pixels(page, "residual", axis)[..., 0] - 0.5)
        assert residual == pytest.approx(((before - after) / SCAN.sigma).clip(-3, 3), abs=0.2)

    page.fill("#wipe", "0")
    page.fill("#sagittal", "7")
    colours = tensor_maps(SCAN.clean, Acquisition(TURNED, SCAN.gradients), SCAN.brain)["colour_fa"]
    expected = (1.3 * upright(colours, TURNED)[15 - 7]).clip(0, 1)
    fibres = expected.max(-1) > 0.4
    assert fibres.sum() > 50
    assert np.percentile(abs(pixels(page, "colour", 0) - expected)[fibres], 95) < 0.05


def test_the_keyboard_is_enough(path, open_page):
    page = open_page(path)

    def tab_to(selector):
        for _ in range(20):
            page.keyboard.press("Tab")
            if page.locator(f"{selector}:focus").count():
                return
        pytest.fail(f"Tab never reaches {selector}")

    def press(*keys):
        for key in keys:
            page.keyboard.press(key)
        return place(page)[:2]

    tab_to("#flicker")
    press("Space")
    for side in ("difusion", "raw", "difusion"):
        page.wait_for_selector(f"#image-caption:text-is('Image: {side}')")
    press("Space")
    tab_to("#volume")
    assert press("Home") == (0, VOXEL)
    tab_to("[data-axis='2']")
    assert press("ArrowUp", "ArrowUp", "PageDown", ".") == (1, (10, 22, 8))
    tab_to("#map")
    assert press("ArrowRight", "ArrowDown", *[","] * 5) == (0, (10, 22, 7))
    assert press("w") == (VOLUME, VOXEL)
    page.fill("#wipe", "50")
    for data in (DAMAGED, SCAN.noisy):
        press("f")
        assert_shows(pixels(page, "image", 2), upright(data, SCAN.affine)[:, :, 9, VOLUME])


def test_it_can_be_read_without_scripts_and_in_print(path, open_page):
    still = open_page(path, scripts=False)
    assert f"slice 9 of volume {VOLUME}" in still.inner_text("#worst")
    assert still.locator("#viewer img:visible").count() == 3 + 1  # that slice, and the map
    assert still.locator("#viewer svg:visible").count() == 2
    assert not still.locator("#viewer :is(input, canvas):visible").count()
    printed = open_page(path)
    printed.emulate_media(media="print")
    assert printed.locator("canvas:visible").count() == 9
    assert not printed.locator("input:visible").count()


def test_a_scan_with_too_little_room_keeps_its_fault_whole(open_page, tmp_path, monkeypatch):
    monkeypatch.setattr(contents, "MAX_BYTES", 50_000)
    monkeypatch.setattr(contents, "_BYTES_FOR_STILLS", 0)
    page = open_page(make_page(tmp_path))
    assert len(page.text_content("#scan")) < 50_000 * 4 / 3 + 10_000
    assert "one voxel in 2" in page.inner_text("#thinned")
    volume, voxel, values = place(page)
    assert (volume, voxel, "Thinned" in page.inner_text("#place")) == (VOLUME, VOXEL, False)
    assert values[1] == pytest.approx(DAMAGED[*VOXEL, VOLUME], abs=2 * SCAN.sigma)
    for slider, index in (("volume", 3), ("sagittal", 14), ("coronal", 18), ("axial", 4)):
        page.fill(f"#{slider}", str(index))
    assert place(page)[2][1] == pytest.approx(DAMAGED[14, 18, 4, 3], abs=2 * SCAN.sigma)
    assert "Thinned here" in page.inner_text("#place")


def test_a_scan_that_came_back_unchanged_with_holes_in_it(open_page, tmp_path):
    raw = SCAN.noisy[:, :, 8:9].copy()
    raw[3, 3], raw[..., 2] = np.nan, 0
    page = open_page(make_page(tmp_path, raw=raw, denoised=raw, noise=None, motion=None))
    assert "Nothing was removed" in page.inner_text("#worst")
    assert pixels(page, "residual", 2) == pytest.approx(0.5, abs=0.01)


@pytest.mark.parametrize("arms", [2, 12])
def test_the_plan_for_a_scan_of_hcp_size_fits(arms):
    x, y, z = np.ogrid[-1:1:145j, -1:1:174j, -1:1:145j]
    priority, room = (
        np.random.default_rng(0).random((288, 145)),
        8 * contents.MAX_BYTES / arms / 3.2,
    )
    plan = plan_pieces(x**2 + y**2 + z**2 < 0.8, 2, priority, [5, 0], room)
    assert 0.9 * room < plan.values <= room
    volume, index = np.unravel_index(priority.argmax(), priority.shape)
    boxes = [piece.box[2] for piece in plan.pieces if piece.volume == volume]
    assert any(box.step == 1 and index in range(145)[box] for box in boxes)


@pytest.mark.parametrize("scale", [1e-20, 1, 1e20])
def test_values_that_cannot_be_compressed_are_rounded_until_they_fit(scale):
    values = scale * np.random.default_rng(0).standard_cauchy(200_000).astype(np.float32)
    assert 2.5 < 6 * len(pack(values, scale / 1000, 3.2)["data"]) / values.size < 3.21


def test_the_loss_is_plotted_over_the_steps_that_were_taken():
    figure = loss_curve({"loss": [3, 2, 1], "steps_taken": 90, "settings": {"steps": 300}})
    assert figure.axes[0].lines[0].get_xdata()[-1] == 90
