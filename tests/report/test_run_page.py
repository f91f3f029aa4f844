"""What a run's page tells of its result, around the viewer."""

import re
import subprocess
import sys
import urllib.request

import numpy as np
import pytest
from PIL import Image

from pydra_difusion.evaluation.acquisition import Acquisition
from pydra_difusion.evaluation.tensor_maps import tensor_maps
from pydra_difusion.report.colour import display_maps
from pydra_difusion.report.views import Viewpoint
from pydra_difusion.scan.source import open_scan
from tests.helpers import save_scan
from tests.report.reading import place
from tests.report.test_viewer import (
    ERROR,
    SCAN,
    TURNED,
    VOLUME,
    VOXEL,
    assert_shows,
    make_page,
    upright,
)


@pytest.fixture(scope="module")
def sound(tmp_path_factory):
    """The page of a perfect result, whose lowest slices lost a little more by chance."""
    raw = SCAN.noisy.copy()
    raw[:, :, 2] = SCAN.clean[:, :, 2] + 1.25 * (raw - SCAN.clean)[:, :, 2]
    return make_page(
        tmp_path_factory.mktemp("sound"),
        raw=raw,
        denoised=SCAN.clean,
        error=ERROR,
        motion=None,
        warnings=[],
        worth={"fa": 2.1, "md": 1.5, "direction": 3},
        backed_off=[0.03, *[0] * 12],
    )


def test_a_good_result_says_so_first_and_opens_on_the_middle(sound, open_page):
    page = open_page(sound)
    said = page.inner_text("h1 + #verdict")
    assert said.startswith(
        "This result can be used. In white matter, the result is worth about 2.1"
    )
    assert not page.locator(".warning").count()
    assert page.inner_text("#worst").startswith("No slice lost more than noise explains")
    assert place(page)[1] == pytest.approx(np.argwhere(SCAN.brain).mean(0), abs=1.5)
    for name in ("FA, raw", "FA, difusion", "MD, raw", "MD, difusion"):
        assert page.get_by_alt_text(name, exact=True).is_visible()
    assert page.inner_text("#error-scale").split()[:3] == ["0", "1", "σ,"]
    page.click("#to-worst")
    assert place(page)[1][2] == 2
    assert float(re.search(r"slice 2: (\S+) σ", page.inner_text("#place"))[1]) > 1.25


def test_the_maps_that_are_shown_are_those_that_are_measured(tmp_path):
    view = Viewpoint(open_scan(save_scan(tmp_path / "dwi.nii", SCAN, SCAN.clean)))
    shown, where = display_maps(view, view.raw), SCAN.brain & view.tissue
    measured = tensor_maps(SCAN.clean, Acquisition(SCAN.affine, SCAN.gradients), SCAN.brain)
    assert shown["fa"][where] == pytest.approx(measured["fa"][where], abs=0.05)
    assert shown["md"][where] == pytest.approx(1000 * measured["md"][where], rel=0.05)
    assert np.percentile(abs(shown["colour_fa"] - measured["colour_fa"])[where], 95) < 0.02


def test_a_run_says_why_it_needs_a_look(open_page, tmp_path):
    raw = SCAN.noisy.copy()
    for volume in range(1, 7):
        raw[:, :, 3 + volume, volume] /= 2
    page = open_page(make_page(tmp_path, raw=raw, scale=5, warnings=["<b>Mind</b> this."]))
    said = page.inner_text("#reasons")
    for reason in ("SNR at b0 is low", "Motion", "<b>Mind</b> this.", "6 dropped slices"):
        assert said.count(reason) == 1


def test_a_mask_does_not_dilute_what_a_slice_lost(open_page, tmp_path):
    denoised = SCAN.noisy.copy()
    denoised[:12, :, 4:] = SCAN.clean[:12, :, 4:]
    page = open_page(make_page(tmp_path, denoised=denoised))
    assert place(page)[1][0] < 12
    removed = re.search(r"slice \d+: (\S+) σ", page.inner_text("#place"))[1]
    assert float(removed) == pytest.approx(1, abs=0.15)
    page.fill("#axial", "3")
    place(page)
    assert "Slice 3 has no denoised tissue" in page.inner_text("#place")


def test_slices_that_were_not_judged_are_named(open_page, tmp_path):
    raw = SCAN.noisy.copy()
    raw[:, :, 13:] = raw[:, :, :1] = 0
    page = open_page(make_page(tmp_path, raw=raw))
    assert re.match(r"Slices 0.* to 15 had too little tissue", page.inner_text("#unjudged"))


def test_the_cursor_of_the_bars_lies_outside_their_data(sound, open_page):
    for bars in open_page(sound).locator(".bars").all():
        data, cursor = (bars.locator(part).bounding_box() for part in ("svg", ".cursor"))
        assert cursor["height"] > 0
        assert cursor["y"] >= data["y"] + data["height"] - 0.5


def test_the_loss_is_plotted_over_the_steps_that_were_taken(open_page, tmp_path):
    page = open_page(make_page(tmp_path, loss=[4, 2, 1], steps_taken=90))
    assert page.inner_text("#loss figcaption") == "Loss over 90 steps 0 to 4.0"
    heights = re.findall(r"v-([\d.]+)", page.get_attribute("#loss path", "d"))
    assert [float(height) for height in heights] == [1, 0.5, 0.25]


def test_a_still_shows_its_slice_the_right_way_up(open_page, tmp_path):
    page = open_page(make_page(tmp_path, TURNED), scripts=False)
    uri = page.get_by_alt_text("That slice, raw", exact=True).get_attribute("src")
    with urllib.request.urlopen(uri) as png:
        picture = np.rot90(np.array(Image.open(png)), -1) / 255
    assert_shows(picture, upright(SCAN.noisy[..., VOLUME], TURNED)[15 - VOXEL[2]])
    assert "".join(page.locator("#viewer .still").first.inner_text().split()) == "PAIS"


def test_the_page_of_a_run_does_without_matplotlib():
    code = "import sys, pydra_difusion.report.page; sys.exit('matplotlib' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
