"""The sliders, in a browser, against `fit.predict` on the rows that the page gives."""

import base64

import numpy as np
import pytest

import torchdemand as td
from tests import helpers
from tests.helpers import quick
from torchdemand.report.packing import packed_draws
from torchdemand.report.what_if import surfaces

pytestmark = pytest.mark.filterwarnings("ignore::torchdemand.errors.DataWarning")

COST = 0.5


class Synergy(td.modules.Term):
    """Two channels that do more together."""

    def __init__(self):
        super().__init__(["tv", "search"])
        self.size = td.Param(prior=td.priors.Normal(0.1, 0.001))

    def prepare(self, panel):
        return {"both": (panel["tv"] * panel["search"]).nan_to_num(0.0) / 1e7}

    def forward(self, data):
        return self.size()[..., None, None] * data["both"]


class Bend(td.modules.Term):
    """An elasticity that is not constant."""

    def __init__(self):
        super().__init__(["price"])
        self.size = td.Param(prior=td.priors.Normal(-0.5, 0.01))

    def prepare(self, panel):
        return {"square": panel["price"].log().square().nan_to_num(0.0)}

    def forward(self, data):
        return self.size()[..., None, None] * data["square"]


def bought(frame):
    """Impressions, a reach with its frequency, and a target that is not money."""
    frame = helpers.with_frequency(frame).rename(columns={"sales": "orders"})
    frame = frame.assign(seen=40 * frame["tv"], people=9 * frame["search"] / frame["often"])
    return helpers.mix(
        frame,
        target="orders",
        media=["seen", "search"],
        spend={"seen": "tv"},
        reach={"search": ("people", "often")},
        unit_value=3.0,
    )


MIXES = {
    "default": lambda frame: helpers.moving_mix(frame),
    "logs": lambda frame: helpers.mix(frame, likelihood=td.modules.Gaussian("sales", log=True)),
    "bought": bought,
}
PRICE_MODELS = {
    "default": lambda: quick(*helpers.moving_system(helpers.shelf(4)), "gibbs"),
    "by store": lambda: quick(*helpers.system(helpers.shelf(4), by_group=True), "gibbs"),
    "bent": lambda: quick(*helpers.system(helpers.shelf(4), terms={"bend": Bend()}), "gibbs"),
    "a point estimate": lambda: quick(*helpers.sparse(helpers.deals()), "proximal"),
    "thresholds": lambda: quick(*helpers.threshold(helpers.brands()), "gibbs"),
}


@pytest.fixture(scope="module")
def mix_fit():
    return quick(*helpers.mix(helpers.sales()), draws=30)


def predicted(fit, reader):
    rows = reader.download("Download rows for predict")
    return rows.assign(mean=fit.predict(rows)["mean"])


def price_totals(fit, rows):
    """Of the last period, by when prices have settled, or else of the average one."""
    if not isinstance(fit.model, td.ThresholdPricing):
        rows = rows[rows["week"] == rows["week"].max()]
    units = rows["mean"] / rows["week"].nunique()
    return np.array([units.sum(), units @ rows["price"], units @ (rows["price"] - COST)])


def moves(reader):
    """Each slider in turn goes somewhere, and stays there."""
    for slider, share in zip(reader.sliders, [0.83, 0.07, 0.31, 0.95], strict=False):
        before = reader.figures()
        reader.slide(slider, share)
        assert (reader.figures()["change"] != before["change"]).all()
        yield reader.figures()


@pytest.mark.parametrize("kind", MIXES)
def test_budget_sliders_give_what_predict_does(kind, frame, tmp_path, read):
    fit = quick(*MIXES[kind](frame))
    fit.report(tmp_path / "r.html")
    reader, target = read(tmp_path / "r.html"), fit.model.targets[0]
    plan = td.analysis.optimize_budget(fit)
    today = plan.outcome["mean"]["current"]
    assert len(reader.sliders) == 2 and reader.page.locator(".what-if .caution").count() == 0
    assert reader.figures()["today"][target] == pytest.approx(today, rel=1e-4)
    for figures in moves(reader):
        rows = predicted(fit, reader)
        assert figures["scenario"][target] == pytest.approx(rows["mean"].sum(), rel=2e-3)
        assert figures["change"][target] == pytest.approx(rows["mean"].sum() - today, rel=0.01)
        earned = rows["mean"].sum() * (3 if kind == "bought" else 1)
        spend = sum(float(each.input_value()) for each in reader.sliders)
        assert figures["scenario"]["profit"] == pytest.approx(earned - spend, rel=2e-3)

    reader.choose("group", region := fit.panel.groups[1])
    own = rows[rows["region"] == region]
    assert reader.figures()["scenario"][target] == pytest.approx(own["mean"].sum(), rel=2e-3)
    if kind != "bought":
        assert reader.figures()["scenario"]["spend"] == pytest.approx(
            own[helpers.MEDIA].sum().sum(), rel=1e-4
        )

    reader.press("Go to the recommended plan")
    saved = reader.download("Download scenario as CSV").set_index("name")
    assert saved["scenario"][:2].tolist() == pytest.approx(plan.allocation["spend"].tolist())
    gain, width = plan.outcome.loc["gain"], np.ptp(plan.outcome.loc["gain"])
    found = saved.loc[target, ["change", "change_lower", "change_upper"]]
    assert found.tolist() == pytest.approx(gain.tolist(), abs=0.01 * width)


@pytest.mark.parametrize("kind", PRICE_MODELS)
def test_price_sliders_give_what_predict_does(kind, tmp_path, read):
    fit = PRICE_MODELS[kind]()
    rules = td.analysis.PriceRules(max_change=0.15, endings=[0.19, 0.49, 0.79, 0.99])
    fit.report(tmp_path / "r.html", costs=COST, rules=rules, promotions={"periods": 2})
    reader = read(tmp_path / "r.html")
    assert len(reader.sliders) == len(fit.panel.items)
    today = price_totals(fit, predicted(fit, reader))
    assert reader.figures()["today"].tolist() == pytest.approx(today, rel=1e-3)
    assert reader.figures()["change"].tolist() == [0, 0, 0]
    if kind != "thresholds":
        reader.press("Go to the recommended plan")
        plan = td.analysis.optimize_prices(fit, COST, rules=rules)
        assert predicted(fit, reader)["price"].tolist() == pytest.approx(
            plan.rows["price"].tolist()
        )
        gain = plan.outcome["mean"]["gain"]
        assert reader.figures()["change"]["profit"] == pytest.approx(gain, rel=2e-3)
    for figures in moves(reader):
        rows = predicted(fit, reader)
        assert figures["scenario"].tolist() == pytest.approx(price_totals(fit, rows), rel=5e-3)

    reader.choose("item", item := fit.panel.items[1])
    wanted = price_totals(fit, rows[rows[fit.panel.item] == item])
    assert reader.figures()["scenario"].tolist() == pytest.approx(wanted, rel=0.01)
    assert reader.page.get_by_role("slider").count() == 1
    reader.press("Back to today")
    assert reader.figures()["change"].tolist() == [0, 0, 0]


def test_a_slider_works_by_keyboard_and_says_when_it_leaves_the_data(mix_fit, tmp_path, read):
    mix_fit.report(tmp_path / "r.html")
    reader = read(tmp_path / "r.html")
    slider, note = reader.page.get_by_role("slider", name="tv"), reader.page.locator(".beyond")
    slider.press("ArrowRight")
    assert reader.figures()["change"]["sales"] > 0
    slider.press("ArrowLeft")
    assert reader.figures()["change"]["sales"] == 0

    most = 13 * mix_fit.panel.to_frame().groupby("week")["tv"].sum().max()
    for share in (0.99, 1.01):
        reader.page.get_by_label("Exact budget of tv").fill(str(share * most))
        reader.page.keyboard.press("Enter")
        assert ("Outside the range of the data: tv" in note.inner_text()) == (share > 1)

    reader.page.get_by_label("Profit on each unit").fill("0.3")
    change = reader.figures()["change"]
    assert change["profit"] == pytest.approx(0.3 * change["sales"] - change["spend"], abs=2)


def test_sliders_that_interact_say_so(frame, tmp_path):
    quick(*helpers.mix(frame, terms={"both": Synergy()}), "svi").report(tmp_path / "r.html")
    assert "depend on each other" in (tmp_path / "r.html").read_text("utf-8")


def test_a_page_that_is_short_of_room_keeps_its_totals(mix_fit, tmp_path, read, monkeypatch):
    monkeypatch.setattr(surfaces, "_MOST_NUMBERS", 1000)
    mix_fit.report(tmp_path / "r.html")
    reader = read(tmp_path / "r.html")
    today = reader.figures()["today"]["sales"]
    *_, figures = moves(reader)
    change = predicted(mix_fit, reader)["mean"].sum() - today
    assert figures["change"]["sales"] == pytest.approx(change, rel=0.01)
    reader.choose("group", mix_fit.panel.groups[0])
    assert reader.page.locator(".totals caption").inner_text() == "Not filtered"


@pytest.mark.parametrize("kept", [1, 50, 400])
def test_packing_keeps_every_mean_and_nearly_every_draw(kept):
    draws = np.random.default_rng(kept).standard_normal((400, 5))
    draws = draws * [0, 1e-3, 1, 1e3, 1e6] + [2, 1, -5, 0, 1e9]
    packed = packed_draws(draws, kept)
    codes, step, origin = (
        np.frombuffer(base64.b64decode(packed[key]["bytes"]), packed[key]["type"]).reshape(5, -1)
        for key in ("codes", "step", "origin")
    )
    found = (origin + step.astype(float) * codes).T
    assert found.mean(0) == pytest.approx(draws.mean(0), rel=1e-4)
    assert ((found - draws[:: 400 // kept]).std(0) <= 0.01 * draws.std(0)).all()
