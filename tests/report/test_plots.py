import io

import numpy as np
import pandas as pd
import pytest

import torchdemand as td
from tests import helpers
from tests.helpers import mix, moving_mix, quick, sales, system
from torchdemand.report.overview import main_figures
from torchdemand.report.tables import write_csv


def test_plots_show_the_analysis_and_keep_labels_as_text(frame):
    fit = quick(*mix(frame.rename(columns={"tv": "$x_$"}), media=["$x_$", "search"]))
    figures = main_figures(fit)
    for figure in figures.values():
        figure.savefig(io.BytesIO())  # "$x_$" is invalid mathematics, and would raise here
        assert figure.axes[-1].get_xlabel()
    assert sorted(figures["roi"].axes[0].lines[-1].get_xdata()) == sorted(
        td.analysis.roi(fit)["mean"]
    )


def test_exported_text_cannot_become_a_formula(tmp_path):
    table = pd.DataFrame({"@head": [-1.5, 2]}, index=pd.Index(["=1+1", "plain"], name="item"))
    write_csv(table, tmp_path / "out.csv")
    assert (tmp_path / "out.csv").read_text().split() == ["item,'@head", "'=1+1,-1.5", "plain,2.0"]


def test_the_fit_plot_draws_the_baseline_of_the_contributions():
    fit = quick(*moving_mix(sales(1, 40)))
    (line,) = (x for x in td.report.plot_fit(fit).axes[0].lines if x.get_label() == "baseline")
    parts = td.analysis.contributions(fit, by="week")["mean"].xs("baseline", level="component")
    assert line.get_ydata() == pytest.approx(parts.to_numpy())


def test_a_small_heat_map_prints_each_cross_elasticity_in_its_cell():
    fit = quick(*system(td.simulate.demand_system(products=4, weeks=30).frame), "gibbs")
    axes = td.report.plot_elasticities(fit).axes[0]
    names = [label.get_text() for label in axes.get_yticklabels()]
    printed = {
        tuple(names[index] for index in reversed(each.get_position())): float(each.get_text())
        for each in axes.texts
    }
    cross = td.analysis.elasticities(fit).query("item != price_of").set_index(["item", "price_of"])
    assert printed == pytest.approx(cross["mean"].to_dict(), abs=0.005)


def plain_model():
    panel = td.Panel.from_frame(sales(1, 40), time="week")
    terms = {"level": td.modules.Intercept(), "price": td.modules.Controls(["price"])}
    return td.Model(panel, td.modules.Gaussian("sales"), terms), panel


FITS = {
    "mix": lambda: quick(*mix(sales(2, 40)), "map"),
    "system": lambda: quick(*system(helpers.shelf(4)), "gibbs"),
    "sparse": lambda: quick(*helpers.sparse(helpers.deals()), "proximal"),
    "threshold": lambda: quick(*helpers.threshold(helpers.brands()), "gibbs"),
    "var": lambda: quick(*helpers.var(helpers.chain()), "proximal"),
    "plain": lambda: quick(*plain_model(), "map"),
}


def lines_of(axes):
    return {line.get_label(): line.get_ydata() for line in axes.lines}


@pytest.mark.filterwarnings("ignore::torchdemand.errors.DataWarning")
@pytest.mark.parametrize("kind", FITS)
def test_the_forecast_plot_continues_the_history_for_every_model(kind):
    fit = FITS[kind]()
    (axes,) = td.report.plot_forecast(fit, 5, fit.panel.series[-1]).axes
    assert lines_of(axes)["actual"] == pytest.approx(fit.panel.array(fit.model.targets[0])[-1])
    assert lines_of(axes)["mean"] == pytest.approx(fit.forecast(5)["mean"].to_numpy()[-5:])
    assert len(axes.collections) == 1  # the interval


@pytest.mark.filterwarnings("ignore::torchdemand.errors.DataWarning")
def test_the_forecast_plot_takes_a_plan_and_totals_and_skips_series_that_ended():
    frame = helpers.shelf(4)
    ended = (frame["product"] == "p1") & (frame["week"] > frame["week"].unique()[-9])
    frame = frame.assign(units=frame["units"].where(frame["product"] != "p1", 9 * frame["units"]))
    fit, plan = quick(*system(frame := frame[~ended]), "gibbs"), pd.DataFrame({"feature": [1]})
    titles = [axes.get_title() for axes in td.report.plot_forecast(fit).axes]
    assert len(titles) == 4 and not any("p1" in title for title in titles)
    assert list(lines_of(td.report.plot_forecast(fit, 3, fit.panel.series[0]).axes[0])) == [
        "actual"
    ]

    (axes,) = td.report.plot_forecast(fit, 3, "c2", plan=plan, by="category").axes
    history = frame.query("category == 'c2'").groupby("week")["units"].sum()
    future = fit.forecast(3, plan, by="category").query("category == 'c2'")["mean"]
    assert lines_of(axes)["actual"] == pytest.approx(history.to_numpy())
    assert lines_of(axes)["mean"] == pytest.approx(future.to_numpy())


@pytest.mark.filterwarnings("ignore::torchdemand.errors.DataWarning")
def test_a_var_forecast_plot_keeps_a_store_that_ended():
    frame = helpers.chain().query("store > 1 or week < 50")
    fit = quick(*helpers.var(frame), "proximal")
    assert [len(lines_of(x)["mean"]) for x in td.report.plot_forecast(fit, 2).axes] == [2, 2, 2]


def test_the_calendar_has_a_bar_for_each_deal():
    deals = pd.DataFrame(
        [("a", 11, 12, "half off", 0.5, 1.0), ("b", 10, 10, "_deal", 0.1, 3.0)],
        columns=["item", "start", "end", "offer", "discount", "gain"],
    )
    others = dict.fromkeys(["outcome", "rows", "totals", "spend", "chance_of_loss", "notes"])
    plan = td.analysis.PromotionPlan(calendar=deals, periods=pd.RangeIndex(10, 14), **others)
    (axes,) = td.report.plot_calendar(plan).axes
    assert [label.get_text() for label in axes.get_yticklabels()] == ["b", "a"]
    bars = [(*bar.get_center(), round(bar.get_width())) for bar in axes.patches]
    assert np.array(bars) == pytest.approx(np.array([(1.5, 1, 2), (0, 0, 1)]))
