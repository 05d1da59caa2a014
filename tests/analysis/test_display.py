import pandas as pd
import pytest

import torchdemand as td
from tests.helpers import quick, shelf, system
from torchdemand.analysis.display import number

pytestmark = pytest.mark.filterwarnings("ignore::torchdemand.errors.DataWarning")


def test_checks_show_their_messages_whole_and_are_still_a_table(mix_fit):
    message = "<b>Long</b>, " + "and longer " * 30 + "to the end."
    checks = mix_fit.check(extra=[lambda _: td.analysis.Finding("mine", "fail", "tv", 1, message)])
    assert repr(checks).startswith("fail  mine (tv): <b>Long") and "the end." in repr(checks)
    assert "&lt;b&gt;Long" in checks._repr_html_() and "to the end." in checks._repr_html_()
    assert "convergence" in repr(checks) and "convergence" in checks._repr_html_()
    assert type(checks[checks["status"] == "fail"]) is pd.DataFrame
    checks["owner"] = "me"
    assert "owner" in repr(checks) and "owner" in checks._repr_html_()


def test_a_fit_and_its_budget_show_their_figures(mix_fit):
    shown = mix_fit._repr_html_()
    assert "MarketingMix on 3 series" in shown and "Converged" in shown and "intercept" in shown
    plan = td.analysis.optimize_budget(mix_fit)
    for figure in (*plan.outcome.loc["gain"], *plan.allocation["spend"]):
        assert number(figure) in plan._repr_html_()


def test_names_stay_text_in_a_notebook():
    frame = shelf(3).assign(product=lambda table: "<img src=x>" + table["product"])
    fit = quick(*system(frame), "gibbs")
    for result in (
        fit,
        td.analysis.optimize_prices(fit, 0.1),
        td.analysis.promotion_effects(fit, 0.1),
        td.analysis.optimize_promotions(fit, 0.1, periods=2),
    ):
        assert "&lt;img src=x&gt;" in result._repr_html_() and "<img" not in result._repr_html_()
