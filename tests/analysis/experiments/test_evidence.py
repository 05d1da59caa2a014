"""Measured tests in the models, the report and the command line."""

import tomllib

import numpy as np
import pandas as pd
import pytest

import torchdemand as td
from tests.analysis.experiments import geo
from torchdemand import analysis
from torchdemand.cli import main
from torchdemand.cli.spec import Spec

pytestmark = pytest.mark.filterwarnings("ignore::torchdemand.errors.DataWarning")


def paused(panel):
    return td.measure_experiment(panel, "sales", geo.TREATED, geo.START, geo.END, spend="search")


def mix(panel, **options):
    return td.MarketingMix(panel, "sales", ["search", "tv"], lags=3, **options)


def system(panel, tests, prior="tree"):
    model = td.DemandSystem(panel, "units", "price", ["feature"], prior=prior, price_tests=tests)
    return td.fit(model, panel, progress=False)


def own(fit, kind="temporary"):
    return analysis.elasticities(fit, rivals=0, kind=kind).set_index("item")["mean"]


def disagrees(fit):
    return any("disagree" in note for note in analysis.parameters.fit_notes(fit))


@pytest.fixture(scope="module")
def search():
    panel, roi = geo.search_business(follows=3)
    result = paused(panel)
    return td.fit(mix(panel, lift_tests=[result]), panel, progress=False), result, roi


@pytest.fixture(scope="module")
def reactive():
    panel, result, true = geo.price_test("chain_reactive")
    return system(panel, [result]), result, true


def test_a_lift_test_prevails_over_history_that_followed_demand(search):
    (fit, result, roi), frame = search, search[0].panel.to_frame()
    history = td.Panel.from_frame(frame[frame["week"] < geo.START], "week", "region")
    plain = td.fit(mix(history), history, progress=False)
    before, after = (analysis.roi(each).loc["search"] for each in (plain, fit))
    assert before["lower"] > 1.5 * roi
    assert after["mean"] == pytest.approx(result.table.loc["roi", "mean"], rel=0.1)
    assert after["lower"] < roi < after["upper"] and disagrees(fit) and not disagrees(plain)


def test_the_rows_of_a_lift_test_do_not_count_twice(search):
    fit, result, _ = search
    left_out = ~fit.model.prepare(fit.panel).observed.numpy()
    assert left_out[geo.DURING].all() and left_out.sum() == 18
    stated = pd.DataFrame(
        [{"channel": "tv", "start": geo.START, "end": geo.END, "lift": 1e4, "standard_error": 5e3}]
    )
    both = mix(fit.panel, lift_tests=[result, stated]).terms["media"].calibration.measured
    total = -result.table.loc["total", "mean"]
    np.testing.assert_allclose(both, [[total, 1e4], [result.standard_error, 5e3]])


def test_a_lift_test_suits_a_table_with_gaps_and_a_national_model():
    frame = geo.search_business(0)[0].to_frame()
    panel = td.Panel.from_frame(frame.drop(index=72), "week", "region")
    nation = td.Panel.from_frame(frame.groupby("week", as_index=False).sum(), "week")
    for each, left_out in ((panel, 18), (nation, 6)):
        model = mix(each, lift_tests=paused(panel))
        assert (~model.prepare(each).observed).sum() == left_out


def test_a_refit_on_earlier_rows_drops_the_test(search, reactive):
    for fit in (search[0], reactive[0]):
        frame = fit.panel.to_frame()
        early = td.Panel.from_frame(
            frame[frame["week"] < frame["week"].quantile(0.7)], *fit.panel.keys
        )
        assert fit.model.terms_with("test_bias")
        assert not fit.model.rebuilt_on(early).terms_with("test_bias")
    with pytest.raises(td.DataError, match="outside the data"):
        system(early, [reactive[1]])


def test_a_result_must_be_of_its_kind(search):
    panel = search[0].panel
    plain = td.measure_experiment(panel, "sales", geo.TREATED, geo.START, geo.END)
    with pytest.raises(td.DataError, match="spend="):
        mix(panel, lift_tests=[plain])
    with pytest.raises(td.DataError, match="price="):
        td.DemandSystem(panel, "sales", "tv", price_tests=[plain])
    with pytest.raises(TypeError, match="measure_experiment"):
        td.DemandSystem(panel, "sales", "tv", price_tests=pd.DataFrame({"item": [1]}))


@pytest.mark.parametrize("prior", ["tree", "substitution"])
def test_a_test_of_a_quarter_of_the_products_corrects_them_all(reactive, prior):
    fit, result, true = reactive
    before, after = system(fit.panel, None), system(fit.panel, [result], prior)
    errors = [(own(each) - true).drop(result.items).abs().mean() for each in (before, after)]
    assert errors[1] < errors[0] / 2 and disagrees(after) and after.diagnostics.converged


def test_a_fixed_baseline_does_not_take_the_chains_boom_for_the_tests_effect(reactive):
    (fit, result, true), frame = reactive, reactive[0].panel.to_frame()
    frame["units"] *= 1.5 ** (frame["week"] >= result.start)
    panel = fit.panel.align(frame)
    model = td.DemandSystem(panel, "units", "price", baseline="fixed", price_tests=[result])
    found = own(td.fit(model, panel, progress=False))
    assert abs((found - true)[result.items].mean()) < 0.5


def test_a_test_that_agrees_with_history_changes_little():
    panel, result, _ = geo.price_test("clean")
    before, after = system(panel, None), system(panel, [result])
    assert (own(after) - own(before)).abs().mean() < 0.05 and not disagrees(after)
    lasting = own(after, "regular")[result.items].mean()
    assert lasting == pytest.approx(result.table.loc["elasticity", "mean"], abs=0.2)


def test_a_short_cut_judges_deals():
    panel, result, true = geo.price_test("clean", change=0.7, weeks=3)
    frame = panel.to_frame()
    usual = frame.groupby(["store", "item"])["price"].transform("max")
    chain_cut = (frame["price"] / usual).groupby([frame["week"], frame["item"]]).transform("max")
    frame["units"] *= chain_cut**-1.5  # an advertisement that the table lacks came with each deal
    panel = panel.align(frame)
    before, after = ((own(system(panel, x)) - true).abs().mean() for x in (None, [result]))
    assert before > 1.3 and after < 0.5


def test_a_saved_fit_keeps_its_tests_and_reports_them(search, reactive, tmp_path):
    for number, (fit, result, _) in enumerate([search, reactive]):
        fit.save(tmp_path / str(number))
        loaded = td.load(tmp_path / str(number))
        pd.testing.assert_frame_equal(loaded.forecast(2), fit.forecast(2))
        loaded.report(tmp_path / "report.html")
        page = (tmp_path / "report.html").read_text("utf-8")
        assert result.verdict in page and "Running total of the lift" in page and "disagree" in page


def test_a_fit_sizes_the_change_and_its_cost(search, reactive):
    fit = search[0]
    design = td.design_experiment(fit.panel, "sales", 6, 3, fit=fit, channel="search", seed=0)
    cut = design.changes.loc["cut"]
    rows = fit.panel.to_frame().query("region in @design.treated")
    rate = rows[rows["week"] >= geo.WEEKS[-52]].groupby("region")["search"].mean()
    rows = rows[rows["week"].between(geo.WEEKS[20], geo.WEEKS[60])]
    rows = rows.assign(search=rows["region"].map(rate))
    less = rows.assign(search=rows["search"] * (1 + cut["change"]))
    lift = fit.predict(less)["mean"].sum() / fit.predict(rows)["mean"].sum() - 1
    assert cut["lift"] == pytest.approx(lift, rel=0.15)
    spent = rows["search"].mean() * 3 * 6
    assert cut["spend_change"] == pytest.approx(cut["change"] * spent, rel=0.2)
    assert np.log1p(cut["lift"]) == pytest.approx(-np.log1p(design.detectable_lift), rel=0.02)
    fit = reactive[0]
    design = td.design_experiment(fit.panel, "units", 8, 4, fit=fit, items="p1", costs=1.0, seed=0)
    rise = design.changes.loc["raise"]
    elasticity = np.log1p(rise["lift"]) / np.log1p(rise["change"])
    assert elasticity == pytest.approx(own(fit, "regular")["p1"], abs=0.15)


def test_the_next_experiment_names_its_groups(search, reactive):
    table = analysis.next_experiment(search[0])
    assert table["treated"].map(len).eq(2).all() and (table["value"] > -1e-6).all()
    halves = analysis.next_experiment(search[0], treated="half")
    assert list(table) == [*halves, "treated"]
    frame = reactive[0].panel.to_frame()
    table = analysis.next_experiment(
        reactive[0], costs=0.55 * frame.groupby("item")["price"].mean()
    )
    assert len(table) == 8 and table["value"].is_monotonic_decreasing and table["value"].iloc[0] > 0
    assert table["uncertainty_cut"].between(0, 1).all()


def test_the_command_line_goes_from_a_design_to_a_spec(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    frame = geo.frame_of(geo.regions(), tv=np.full((16, 80), 50.0))
    frame["region"] = "=<b>" + frame["region"].astype(str)
    frame[frame["week"] < geo.START].to_csv("history.csv", index=False)
    keys = ["--time", "week", "--group", "region", "--target", "sales"]
    main(["design", "history.csv", *keys, "--periods", "6", "--treated", "3", "--out", "d.csv"])
    treated = pd.read_csv("d.csv").query("arm == 'treated'")["group"].str.removeprefix("'")
    on = frame["region"].isin(treated) & frame["week"].between(geo.START, geo.END)
    frame.assign(tv=frame["tv"] + 100 * on, sales=frame["sales"] + 300 * on).to_csv(
        "all.csv", index=False
    )
    span = ["--start", f"{geo.START:%Y-%m-%d}", "--end", f"{geo.END:%Y-%m-%d}"]
    main(
        ["measure", "all.csv", *keys, "--design", "d.csv", *span, "--spend", "tv", "--out", "test"]
    )
    roi = pd.read_csv("test/effect.csv", index_col=0).loc["roi", "mean"]
    assert roi == pytest.approx(3, abs=0.8)
    assert "=<b>" not in (tmp_path / "test/report.html").read_text("utf-8")

    entry = capsys.readouterr().out.partition("spec:")[2].partition("Wrote")[0]
    head = '[data]\npath = "all.csv"\ntime = "week"\ngroup = "region"\n'
    head += '[model]\nname = "MarketingMix"\ntarget = "sales"\nmedia = ["tv"]\n'
    spec = Spec(tomllib.loads(head + entry), tmp_path)
    lift = spec.build(spec.table()).terms["media"].calibration.measured[0, 0]
    assert float(lift) == pytest.approx(roi * 1800)
