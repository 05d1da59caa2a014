import io

import pandas as pd
import pytest

import torchdemand as td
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
