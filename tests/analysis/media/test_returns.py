"""Returns by window and in money, levers, signed targets, and the worth of a test."""

import html
import re

import numpy as np
import pandas as pd
import pytest
import scipy.stats

import torchdemand as td
from tests.analysis.media.markets import WEEKS, fitted, market
from tests.helpers import mix, quick, sales
from torchdemand.analysis import contributions, effectiveness, marginal_roi, next_experiment, roi
from torchdemand.analysis.experiments.media_value import _STEPS, _BudgetSplit

TWO = {"tv": 2.0, "search": 1.5}


def test_roi_in_a_window_is_the_difference_of_two_predictions():
    frame = sales(2, 60).assign(value=lambda x: 1 + x.index % 3)
    fit, weeks = quick(*mix(frame, unit_value="value")), frame["week"].unique()
    during = frame["week"].between(weeks[10], weeks[30])
    added = fit.predict(frame)["mean"] - fit.predict(frame.assign(tv=frame["tv"] * ~during))["mean"]
    found = roi(fit, start=weeks[10] - pd.Timedelta(days=3), end=str(weeks[30].date())).loc["tv"]
    spend = frame["tv"][during].sum()
    assert found["mean"] == pytest.approx(added @ frame["value"] / spend)
    assert found["acquisitions"] == pytest.approx(added.sum())
    assert found["cpa_lower"] < found["cpa"] == pytest.approx(spend / added.sum())
    with pytest.raises(td.DataError, match="No period lies between"):
        roi(fit, start="2050-01-01")
    with pytest.raises(td.DataError, match="must hold dates"):
        roi(fit, start=3)


def test_a_channel_that_wears_out_is_followed_and_planned_as_it_is_today():
    frame = market(TWO, gain=0.2 ** np.linspace(0, 1, 156))
    fit = fitted(frame, TWO, varying=list(TWO))
    for year in (frame[:52], frame[-52:]):
        found = roi(fit, start=year["date"].min(), end=year["date"].max())["mean"]
        truth = [year[f"from_{name}"].sum() / year[name].sum() for name in TWO]
        np.testing.assert_allclose(found, truth, rtol=0.2)
    ends = effectiveness(fit).groupby("channel", sort=False)["mean"].agg(["first", "last"])
    np.testing.assert_allclose(ends["last"] / ends["first"], [0.2, 1], rtol=0.3)
    spend = td.analysis.optimize_budget(fit).allocation.set_index("channel")["spend"]
    assert spend["search"] > spend["tv"]


@pytest.mark.parametrize("log_target", [False, True])
def test_a_lever_counts_from_its_reference(log_target):
    frame = sales(2, 60).assign(promo=lambda x: 1.0 * (x.index % 5 == 0))
    fit = quick(*mix(frame, levers=["promo"], log_target=log_target))
    parts, actual = contributions(fit, references={"price": "max"}), fit.predict()["mean"].sum()
    assert parts["mean"].sum() == pytest.approx(actual)
    assert parts["reference"].dropna().to_dict() == {"price": frame["price"].max(), "promo": 0}
    for name, level in parts["reference"].dropna().items() if not log_target else ():
        without = fit.predict(frame.assign(**{name: level}))["mean"].sum()
        assert parts["mean"][name] == pytest.approx(actual - without)


def test_a_signed_target_has_the_same_effects_wherever_its_zero_is(tmp_path):
    frame = market(TWO, WEEKS[:104])
    frame = frame.assign(net=frame["sales"] - frame["sales"].mean(), loss=frame["sales"] - 40_000)
    fits = [fitted(frame, TWO, name, draws=100) for name in ("sales", "net", "loss")]
    plain, net, loss = (marginal_roi(fit)["mean"] for fit in fits)
    np.testing.assert_allclose(net, plain, rtol=0.03)
    np.testing.assert_allclose(net, loss, rtol=0.02)
    fits[1].report(tmp_path / "report.html")
    said = html.unescape(
        " ".join(re.findall("<li.*?</li>", (tmp_path / "report.html").read_text()))
    )
    assert "Advertising added about" in said and "%" not in said
    assert "baseline is negative" not in said


def test_the_value_of_a_test_is_that_of_the_closed_form():
    """One channel returns N(1, 0.5²) and the other 1.1, so the whole budget goes to the better."""
    returns = 1 + 0.5 * scipy.stats.norm.ppf((np.arange(2000) + 0.5) / 2000)
    split, grid = _BudgetSplit.__new__(_BudgetSplit), np.linspace(0, 1, _STEPS + 1)
    split._earned = np.stack([returns, 1.1 + 0 * returns], 1)[..., None] * grid
    split._penalty = 0
    split._best_today = split._best(split._earned.mean(0))
    spread = 0.5**2 / np.hypot(0.5, 0.3)  # of the posterior mean, before the result is known
    z = 0.1 / spread
    wanted = spread * (scipy.stats.norm.pdf(z) - z * scipy.stats.norm.sf(z))
    assert split.value_of_measuring(returns, 0.3) == pytest.approx(wanted, rel=0.01)


def test_the_channel_that_the_data_cannot_measure_is_tested_first():
    frame = market(TWO).assign(steady=np.random.default_rng(5).normal(3_000, 60, 156))
    with pytest.warns(td.DataWarning, match="never near zero"):
        fit = fitted(frame, [*TWO, "steady"], draws=100)
    tests = next_experiment(fit, bounds={"steady": (0, 300_000)})
    best = tests.iloc[0]
    assert best.name == "steady" and best["value"] > 5 * tests["value"].iloc[1]
    assert abs(best["spend_change"]) == pytest.approx(best["periods"] * 3_000 / 2, rel=0.02)
    assert best["standard_error"] == pytest.approx(300 * (best["periods"] + 4) ** 0.5, rel=0.25)
    noisier = next_experiment(fit, bounds={"steady": (0, 300_000)}, noise=5_000).loc["steady"]
    assert noisier["periods"] > best["periods"] and noisier["value"] < best["value"]
