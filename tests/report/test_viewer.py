"""The viewer, driven in Chromium and Firefox, on a result whose one fault is known."""

import contextlib
import json
import re

import nibabel as nib
import numpy as np
import pytest

from pydra_difusion.evaluation.acquisition import Acquisition
from pydra_difusion.evaluation.tensor_maps import tensor_maps
from pydra_difusion.method.migrate import migrate_sidecar
from pydra_difusion.report.viewer import contents
from pydra_difusion.report.viewer.selection import select
from pydra_difusion.scan.tables import write_gradients
from pydra_difusion.tasks.reporting import report
from tests.helpers import DATA, ROOT, load, needs_scans, phantom, save
from tests.report.reading import is_right, pixels, place, place_as_text

SCAN = phantom(12, (30, 36, 16), snr=25)
VOLUME, VOXEL = 7, (10, 20, 9)
DAMAGED = SCAN.clean.copy()
DAMAGED[9:12, 19:22, 9, VOLUME] += 12 * SCAN.sigma
ERROR = SCAN.clean / SCAN.clean.max() * SCAN.sigma
#: The file's axes run to the back, the top and the left.
TURNED = np.array([[0, 0, -2.0, 0], [-2, 0, 0, 0], [0, 2, 0, 0], [0, 0, 0, 1]])


def make_page(
    folder, affine=SCAN.affine, raw=SCAN.noisy, denoised=DAMAGED, error=None, scale=1, **changes
):
    run, level = (
        migrate_sidecar(json.loads((ROOT / "tests/formats/v1/sidecar.json").read_text())),
        scale * SCAN.sigma,
    )
    run["noise"] = {"median_sigma": level, "volume_sigma": [level] * raw.shape[3]}
    run["motion"] = (np.arange(raw.shape[3]) / 10).tolist()
    (folder / "run.json").write_text(json.dumps(run | changes))
    if not (folder / "raw.bval").exists():
        write_gradients(folder / "raw.nii", SCAN.gradients)
    sigma = np.full(raw.shape[:3], level, np.float32)
    with contextlib.chdir(folder):
        for name, data in (("raw", raw), ("out", denoised), ("sigma", sigma)):
            save(f"{name}.nii", data, affine)
        error = None if error is None else save("error.nii", error, affine)
        return report("raw.nii", "out.nii", "run.json", "sigma.nii", "A scan", error=error)[0]


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return make_page(tmp_path_factory.mktemp("viewer"))


@pytest.fixture(scope="module")
def turned(tmp_path_factory):
    return make_page(tmp_path_factory.mktemp("turned"), TURNED, error=ERROR)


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
    assert "moved 0.7 voxels" in page.inner_text("#place")

    def click(selector, x, y):
        box = page.locator(selector).first.bounding_box()
        page.mouse.click(box["x"] + x * box["width"], box["y"] + (1 - y) * box["height"])
        return place(page)[:2]

    assert click("#map", 2.5 / 13, 5.5 / 16) == (2, (10, 20, 5))
    assert float(re.search(r"slice 5: (\S+) σ", page.inner_text("#place"))[1]) == pytest.approx(
        1, abs=0.1
    )
    assert click(".bars", 11.5 / 13, 0.5) == (11, (10, 20, 5))
    assert click("[data-row=residual][data-axis='0']", 3.5 / 36, 12.5 / 16) == (11, (10, 3, 12))
    page.click("#to-worst")
    assert place(page)[:2] == (VOLUME, VOXEL)


def test_each_plane_shows_the_files_values_the_right_way_up(open_in_each, turned):
    page = open_in_each(turned)
    raw, ours = (upright(data[..., VOLUME], TURNED) for data in (SCAN.noisy, DAMAGED))
    for axis, index in enumerate((15 - 9, 29 - 10, 20)):
        before, after = raw.take(index, axis), ours.take(index, axis)
        half = len(before) // 2
        assert_shows(pixels(page, "image", axis), np.r_[before[:half], after[half:]])
        residual = 6 * (pixels(page, "residual", axis)[..., 0] - 0.5)
        assert residual == pytest.approx(((before - after) / SCAN.sigma).clip(-3, 3), abs=0.2)
        error = upright(ERROR[..., VOLUME], TURNED).take(index, axis) / SCAN.sigma
        assert pixels(page, "error", axis)[..., 0] == pytest.approx(error, abs=0.02)
        letters = page.inner_text(f"[data-row=image][data-axis='{axis}']")
        assert "".join(letters.split()) == ("PAIS", "LRIS", "LRPA")[axis]
    assert is_right(place_as_text(page)[2][2], ERROR[*VOXEL, VOLUME])

    page.keyboard.press(".")  # with no click before it
    page.eval_on_selector("[data-axis='0']", "e => e.focus()")  # its slices run leftwards
    page.keyboard.press("PageUp")
    page.keyboard.press("ArrowUp")
    assert place(page)[:2] == (VOLUME + 1, (10, 21, 8))
    assert page.inner_text("label:has(#sagittal)").split() == ["Sagittal", "8"]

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


def assert_true_everywhere(page, raw, ours, affine, visits):
    """Wherever the sliders lead, their numbers, the picture and the values are of one place."""
    rng, told = np.random.default_rng(0), 0
    page.fill("#wipe", "100")
    for _ in range(visits):
        for slider in ("#axial", "#volume", "#axial", "#sagittal", "#coronal"):
            most = int(page.eval_on_selector(slider, "e => e.max"))
            page.fill(slider, str(round(most * rng.uniform(0.25, 0.75))))
        volume, voxel, texts = place_as_text(page)
        numbers = [page.inner_text(f"b:has(+ #{s})") for s in ("sagittal", "coronal", "axial")]
        assert (page.inner_text("b:has(+ #volume)"), numbers) == (f"{volume}", [*map(str, voxel)])
        for text, series in zip(texts, (raw, ours), strict=False):
            assert is_right(text, series[*voxel, volume]), (text, series[*voxel, volume])
            told += 1
        picture, plane = pixels(page, "image", 2), upright(raw[..., volume], affine)[..., voxel[2]]
        shown = (picture[..., 0] == picture[..., 2]) & (picture[..., 0] < 1)
        top = plane[shown].sum() / picture[shown, 0].sum()
        assert abs(top * picture[shown, 0] - plane[shown]).max() < top / 100
    assert told > visits


@pytest.mark.parametrize("scale", [1e-3, 50])
def test_a_page_with_too_little_room_offers_only_what_it_holds(
    open_page, tmp_path, monkeypatch, scale
):
    monkeypatch.setattr(contents, "MAX_CHARACTERS", 150_000)
    raw, ours = scale * SCAN.noisy, scale * DAMAGED
    page = open_page(make_page(tmp_path, raw=raw, denoised=ours, scale=scale))
    assert 100_000 < len(page.text_content("#scan")) < 165_000
    assert place(page)[:2] == (VOLUME, VOXEL)
    assert_true_everywhere(page, raw, ours, SCAN.affine, 4)

    held = json.loads(page.text_content("#scan"))["held"]
    volume = next(volume for volume, row in enumerate(held) if row[4] == "0")
    box = page.locator("#map").bounding_box()
    page.click(
        "#map", position={"x": box["width"] * (volume + 0.5) / 13, "y": box["height"] * 0.72}
    )
    now, voxel, texts = place_as_text(page)
    assert page.inner_text("#notice") == (
        f"Slice 4 of volume {volume} is not in this page. This is slice {voxel[2]} of volume {now}."
    )
    assert is_right(texts[0], raw[*voxel, now])
    assert (np.ptp(pixels(page, "image", 0)[:, 4], axis=-1) > 0.05).all()  # no grey


@pytest.fixture(scope="module")
def whole_brain(tmp_path_factory):
    folder, source = tmp_path_factory.mktemp("brain"), DATA / "philips_32dir"
    raw = load(source / "dwi.nii.gz").astype(np.float32)
    raw[:, :, 31, 17] /= 2
    ours, affine = (raw + np.roll(raw, 1, 0)) / 2, nib.load(source / "dwi.nii.gz").affine
    for ending in ("bval", "bvec"):
        (folder / f"raw.{ending}").write_text((source / f"dwi.{ending}").read_text())
    scale = float(np.percentile(raw[..., 5], 99)) / 20 / SCAN.sigma
    return make_page(folder, affine, raw, ours, scale=scale), raw, ours, affine


@needs_scans
def test_a_whole_brain_is_shown_as_its_files_have_it(open_in_each, whole_brain):
    path, *files = whole_brain
    assert path.stat().st_size < 25e6
    page = open_in_each(path)
    assert "1 dropped slice." in page.inner_text("#faults-found")
    place(page)
    page.click("#faults a")
    volume, voxel, _ = place(page)
    assert (volume, voxel[2]) == (17, 31)
    assert_true_everywhere(page, *files, 5)


def test_the_page_points_at_faults_and_says_what_was_left_alone(open_page, tmp_path):
    raw = SCAN.noisy.copy()
    raw[:, :, 6, 3] /= 2
    raw[14, 11, 10, 5] = 1e9
    backed_off = {"backed_off": [1, 0, 0.3, 0.4, 0.2, *[0] * 7, 1], "unchanged_volumes": [0, 12]}
    page = open_page(make_page(tmp_path, raw=raw, **backed_off))
    assert "1 dropped slice and 1 spike" in page.inner_text("#faults-found")
    page.click("#faults a >> nth=1")
    volume, voxel, values = place(page)
    assert (volume, voxel, values[0]) == (5, (14, 11, 10), 1e9)
    box = page.locator("#signal").bounding_box()
    page.click("#signal", position={"x": box["width"] * 3.5 / 13, "y": box["height"] * 9.5 / 16})
    assert place(page)[:2] == (3, (14, 11, 6))
    with page.expect_download() as saved:
        page.click("a[download]")
    assert saved.value.path().read_text() == (tmp_path / "faults.tsv").read_text()
    said = page.inner_text("#left-alone")
    assert "Volume 0 was not denoised: a lone b0" in said
    assert "Volume 12 was not denoised: the check for harm" in said
    assert "Volumes 2 to 4 were denoised only in part" in said


def test_a_file_with_no_orientation_gets_no_letters(open_page, tmp_path, monkeypatch):
    monkeypatch.setattr(
        f"{__name__}.save", lambda name, data, _: nib.save(nib.Nifti1Image(data, None), name)
    )
    page = open_page(make_page(tmp_path))
    assert "does not say which side is which" in page.inner_text("#worst")
    assert not page.locator(".side").count()
    assert "left to right" not in page.inner_text("body")


def test_keys_scroll_the_page_until_a_picture_is_chosen(path, open_page):
    page = open_page(path)
    before = place(page)
    page.hover("[data-row=image][data-axis='2']")
    for key in ("ArrowDown", "PageDown"):
        top = page.evaluate("scrollY")
        page.keyboard.press(key)
        page.wait_for_function(f"scrollY > {top}")
    assert place(page) == before


def test_a_finger_that_scrolls_moves_nothing_and_a_tap_does(path, open_page):
    page = open_page(path, has_touch=True)
    before, picture = place(page), page.locator("[data-row=image][data-axis='2']")
    box, touch = picture.bounding_box(), page.context.new_cdp_session(page)
    for step, kind in enumerate(("touchStart", *["touchMove"] * 12)):
        finger = {"x": box["x"] + box["width"] * 0.8, "y": box["y"] + box["height"] / 2 - 8 * step}
        touch.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": [finger]})
    page.wait_for_function("scrollY > 0")
    touch.send("Input.dispatchTouchEvent", {"type": "touchEnd", "touchPoints": []})
    assert place(page) == before
    picture.tap()
    assert place(page)[1] != before[1]


def test_tabs_tell_scans_of_one_name_apart(path, open_page, tmp_path):
    other = make_page(tmp_path, input={"sha256": "0123abcd", "shape": SCAN.noisy.shape})
    assert open_page(other).title().startswith("A scan 0123 · twin, passed · report")
    assert open_page(path).title() != open_page(other).title()


def test_a_scan_that_came_back_unchanged_with_holes_in_it(open_page, tmp_path):
    raw = SCAN.noisy[:, :, 8:9].copy()
    raw[3, 3], raw[..., 2] = np.nan, 0
    page = open_page(make_page(tmp_path, raw=raw, denoised=raw, noise=None, motion=None))
    assert "Nothing was removed" in page.inner_text("#worst")
    assert (abs(pixels(page, "residual", 2) - 0.5) > 0.01).any(-1).sum() == 1
    for slider in ("#sagittal", "#coronal"):
        page.fill(slider, "3")
    assert place_as_text(page)[2] == ["NaN", "NaN"]


@pytest.mark.parametrize("arms", [2, 12])
def test_what_is_held_of_a_scan_of_hcp_size_fits(arms):
    x, y, z = np.ogrid[-1:1:145j, -1:1:174j, -1:1:145j]
    priority, cost = np.random.default_rng(0).random((288, 145)), np.full(289, arms)
    head, room = x**2 + y**2 + z**2 < 0.8, contents.MAX_CHARACTERS
    inside, held, _ = select(head, 2, priority, [(200, 70)], (5, 72), cost, room)
    assert 0.9 * room < arms * (held @ inside.sum((0, 1))).sum() <= room
    assert held[200, 70]
    assert held.flat[priority.argmax()]
