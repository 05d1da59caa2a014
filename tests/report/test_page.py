import re
from types import SimpleNamespace

import pandas as pd
import pytest

import torchdemand as td
from tests.helpers import chain, deals, mix, quick, shelf, system, var
from torchdemand.report.charts.description import by_role
from torchdemand.report.charts.page import finding_charts
from torchdemand.report.decisions import Decisions
from torchdemand.report.findings import findings
from torchdemand.report.money import Money
from torchdemand.report.overview import main_tables

NAMES = ["</script><script>alert(1)</script>", "$x_$ <b>%{y}</b>", "=1+1", '"><img src=x>']


@pytest.fixture(scope="module")
def fit():
    frame = shelf(4)
    frame["product"] = frame["product"].map(
        dict(zip(frame["product"].unique(), NAMES, strict=True))
    )
    frame["store"] = "<!--" + frame["store"].astype(str)
    return quick(*system(frame), "gibbs")


@pytest.fixture(scope="module")
def path(fit, tmp_path_factory):
    path = tmp_path_factory.mktemp("report") / "report.html"
    fit.report(path, costs=0.3 * fit.panel.column("price").min())
    return path


def test_the_page_opens_with_the_decision_and_the_checks(fit, path, read):
    opening = read(path).page.locator(".opening")
    said = opening.locator(".decision").first.inner_text()
    assert re.search(r"would change profit per period by [\d,.]+ \(likely", said)
    assert "did not converge" in opening.locator(".alarm").inner_text()
    assert re.match(r"Of \d+ checks, \d failed", opening.locator(".verdict").inner_text())
    problems = fit.check().query("status != 'pass'")["message"]
    assert set(problems) <= set(opening.locator("li").all_text_contents())


def test_names_stay_text(path, read):
    reader = read(path)
    page, chart = reader.page, reader.chart("Own-price elasticities")
    assert (page.locator("script").count(), page.locator("img").count()) == (4, 0)
    for place in (page.locator("td"), page.locator(".slider label"), chart.locator(".ytick")):
        assert set(NAMES) <= set(place.all_text_contents())
    tips = []
    for point in chart.locator(".points path").all():
        point.hover(force=True)
        chart.locator(".hovertext").wait_for()
        page.wait_for_timeout(80)  # Plotly follows the pointer at intervals
        tips.append(chart.locator(".hovertext").text_content())
    assert all(any(tip.startswith(name) and "likely" in tip for tip in tips) for name in NAMES)
    for button, column in (("Download scenario", "name"), ("Download as CSV", "item")):
        assert {f"'{x}" if x[0] == "=" else x for x in NAMES} <= set(
            reader.download(button)[column]
        )


def test_filters_narrow_the_charts_and_tables_sort(fit, path, read):
    reader = read(path)
    own = td.analysis.elasticities(fit).query("item == price_of").set_index("item")["mean"]
    assert reader.plotted("Own-price elasticities") == pytest.approx(sorted(own))
    categories, member = fit.model.tree.groups(fit.panel.items)[0]
    reader.choose("category", categories[0])
    inside = [item for item, at in zip(fit.panel.items, member, strict=True) if at == 0]
    assert reader.plotted("Own-price elasticities") == pytest.approx(sorted(own[inside]))

    reader.choose("group", fit.panel.groups[1])
    sold = fit.panel.to_frame().query("store == @fit.panel.groups[1] and product in @inside")
    actual = reader.chart("Actual and fitted").locator("[role=img]").evaluate("x => x.data[0].y")
    assert actual == pytest.approx(sold.groupby("week")["units"].sum().tolist(), rel=1e-6)

    table = reader.page.locator("[data-name=elasticities]")
    table.locator("summary").click()
    means = td.analysis.elasticities(fit).query("item in @inside")["mean"]
    for wanted in (sorted(means), sorted(means, reverse=True)):
        table.get_by_role("button", name="mean").click()
        shown = table.locator("td:nth-child(3)").all_text_contents()
        assert list(map(float, shown)) == pytest.approx(wanted, abs=0.006)


def test_the_page_fits_a_phone_and_prints(path, read):
    reader = read(path, width=360)
    reader.press("Go to the recommended plan")
    reader.chart("Actual and fitted")
    figures = reader.page.locator(".totals .was, .totals td > span")
    figures.evaluate_all("cells => cells.forEach(cell => cell.textContent = '1,805,850')")
    for part in ("html", ".results"):
        assert reader.page.locator(part).evaluate("x => x.scrollWidth <= x.clientWidth")
    assert reader.page.pdf().startswith(b"%PDF")
    reader.page.emulate_media(media="print")
    assert reader.page.locator(".totals").is_visible()
    assert not reader.page.locator(".buttons").is_visible()


def test_a_var_has_charts_but_no_sliders(tmp_path, read):
    quick(*var(chain()), "proximal").report(tmp_path / "r.html")
    reader = read(tmp_path / "r.html")
    assert reader.sliders == [] and reader.plotted("to a shock to") == list(range(9))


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
    (sentence,) = (each for each in findings(fit, main_tables(fit)) if "substitutes" in each)
    assert re.search(r"price for product \d adds .* units of product \d\.$", sentence)


def test_charts_keep_signs_and_take_keys_by_their_roles_whatever_their_names():
    frame = deals().rename(columns={"store": "category", "brand": "group"})
    panel = td.Panel.from_frame(frame, time="week", group="category", item="group")
    fit = quick(td.SparseDemand(panel, "units", "price", ["deal"]), panel, "proximal")
    charts = {each.title: each.table for each in finding_charts(fit, main_tables(fit))}
    changes = charts["The strongest predictors"].set_index("x")["mean"]
    assert changes["log price"] < 0 < changes["deal"]
    by_item = by_role(fit, pd.DataFrame({"group": panel.items}))
    assert by_item.to_dict("list") == {"item": list(panel.items)}
    assert "category" not in charts["Actual and fitted"]


@pytest.mark.parametrize("name", ["split", "colour"])
def test_a_key_that_is_named_as_a_column_of_charts_is_only_a_key(name):
    panel = td.Panel.from_frame(
        deals().rename(columns={"brand": name}), time="week", item=name, group="store"
    )
    table = by_role(SimpleNamespace(panel=panel), pd.DataFrame({name: panel.items}))
    assert table.to_dict("list") == {"item": list(panel.items)}


def test_promotions_may_name_the_columns_that_mark_them(fit):
    def past_promotions(promotions):
        plans = Decisions(fit, Money(0.1))
        plans.add_promotions(promotions)
        return plans.tables["promotion_effects"]

    pd.testing.assert_frame_equal(
        past_promotions("feature"),
        td.analysis.promotion_effects(fit, 0.1, promotions="feature").promotions,
    )
    assert set(past_promotions([])["support"]) == {"price only"}
