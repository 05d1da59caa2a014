import base64
import re
import shutil

import pytest
from playwright.sync_api import sync_playwright

from tests.helpers import mix, quick, shelf, system
from torchdemand.report.findings import findings
from torchdemand.report.overview import main_tables

NAMES = ["<script>alert(1)</script>", "$x_$", "=1+1", '"><img src=x>']


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    frame = shelf(4)
    frame["product"] = frame["product"].map(
        dict(zip(frame["product"].unique(), NAMES, strict=True))
    )
    path = tmp_path_factory.mktemp("report") / "report.html"
    quick(*system(frame), "gibbs").report(path, costs=0.3 * frame["price"].min())
    return path


def test_the_page_loads_offline_and_names_stay_text(path):
    browser_path = shutil.which("chromium") or shutil.which("google-chrome")
    if browser_path is None:
        pytest.skip("Chromium is not installed")
    events = []
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=browser_path).new_page()
        page.on("request", lambda request: events.append(request.url))
        page.on("console", lambda message: events.append(message.text))  # such as a blocked load
        page.goto(path.as_uri())
        assert [each for each in events if not each.startswith("data:")] == [path.as_uri()]
        assert page.locator("script").count() == 0
        assert set(NAMES) <= set(page.locator("td").all_text_contents())
        widths = page.eval_on_selector_all("img", "all => all.map(each => each.naturalWidth)")
        assert len(widths) == 8 and min(widths) > 500
        assert "did not converge" in page.locator(".alarm").inner_text()
        link = page.locator("a[download]").first.get_attribute("href")
    assert "\n'=1+1," in base64.b64decode(link.partition(",")[2]).decode()


@pytest.mark.filterwarnings("ignore::torchdemand.errors.DataWarning")
def test_the_report_says_why_not_to_trust_a_fit(frame, tmp_path):
    frame = frame.assign(twin=frame["tv"] * 2, sales=frame["sales"] * 0.01 + frame["tv"] * 5 - 500)
    frame = frame.assign(
        sales=frame["sales"] - 0.3 * frame.groupby("region")["sales"].transform("mean")
    )
    quick(*mix(frame, media=["tv", "twin"], signed=False)).report(tmp_path / "r.html")
    text = (tmp_path / "r.html").read_text()
    for phrase in (
        "moves together with",
        "baseline is negative",
        "not experiments",
        "NOT converge",
    ):
        assert phrase in text


def test_numbered_products_keep_their_labels():
    frame = shelf(4, 100).assign(product=lambda f: f["product"].str[1:].astype(int))
    fit = quick(*system(frame), "gibbs")
    (rivalry,) = (each for each in findings(fit, main_tables(fit)) if "rivalry" in each)
    assert re.search(r"more on \d adds .* units of \d\.$", rivalry)
