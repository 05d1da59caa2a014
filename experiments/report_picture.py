"""Redraw docs/report.png, the top of a report on a simulated business. It needs Chromium."""

import io
import shutil
import tempfile
from pathlib import Path

from PIL import Image
from playwright.sync_api import sync_playwright

import torchdemand as td

PICTURE = Path(__file__).resolve().parents[1] / "docs" / "report.png"


def main() -> None:
    panel = td.Panel.from_frame(td.simulate.business("drift").frame, time="week")
    model = td.MarketingMix(panel, "sales", ["tv", "search", "social", "print"])
    with tempfile.TemporaryDirectory() as folder, sync_playwright() as playwright:
        td.fit(model, panel).report(path := Path(folder) / "report.html")
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page(viewport={"width": 1100, "height": 800})
        page.goto(path.as_uri())
        page.get_by_role("button", name="Go to the recommended plan").click()
        page.evaluate("scrollTo(0, 0)")
        sliders = page.locator(".slider-panel").bounding_box()
        top = {"x": 0, "y": 0, "width": 1100, "height": sliders["y"] + sliders["height"] + 10}
        shot = page.screenshot(clip=top, full_page=True)
    Image.open(io.BytesIO(shot)).convert("RGB").quantize(128).save(PICTURE, optimize=True)


if __name__ == "__main__":
    main()
