"""The tutorial's pictures, made by running its commands. They show the phantom only."""

import contextlib
import re
import shlex
import shutil
import tempfile
from pathlib import Path

from PIL import Image
from playwright.sync_api import sync_playwright

from pydra_difusion.cli import main

DOCS = Path(__file__).resolve().parent.parent / "docs"
#: Each picture's page, and the element down to which it is shown.
PICTURES = {
    "tutorial-viewer": ("report.html", "#viewer"),
    "tutorial-failure": ("paper.html", "#viewer"),
    "tutorial-evaluation": ("evaluation/report.html", "#arms"),
}
#: The tutorial's other commands need the reader's own scan.
_ON_THE_PHANTOM = re.compile(r"^difusion (.* head\.nii\.gz .*)", re.MULTILINE)


def draw() -> None:
    """Run the tutorial on its phantom in a scratch folder, and photograph the reports."""
    commands = _ON_THE_PHANTOM.findall((DOCS / "tutorial.md").read_text())
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for command in commands:
            if main(shlex.split(command)):
                raise SystemExit(f"difusion {command} failed")
        with sync_playwright() as playwright:
            browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
            page = browser.new_page(viewport={"width": 1120, "height": 1800}, offline=True)
            for name, (report, last) in PICTURES.items():
                page.goto(Path(report).absolute().as_uri())
                page.wait_for_selector("#viewer.running")
                box = page.locator(last).bounding_box()
                clip = {"x": 0, "y": 20, "width": 1120, "height": box["y"] + box["height"] - 10}
                page.screenshot(path="shot.png", clip=clip, full_page=True)
                Image.open("shot.png").convert("RGB").save(DOCS / f"{name}.webp", quality=85)


if __name__ == "__main__":
    draw()
