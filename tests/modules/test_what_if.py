"""Every analysis sees a term through its own `prepare` and `forward`."""

import ast
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.stats
import torch

import torchdemand as td
from tests import helpers
from tests.helpers import MEDIA, quick, sales
from torchdemand.core.component import SAVED_CLASSES
from torchdemand.modules import Gaussian, Intercept, Media, Neural


class RootInTorch(Media):
    def prepare(self, panel):
        return {"media": super().prepare(panel)["media"].sqrt()}


class RootInNumPy(Media):
    def prepare(self, panel):
        roots = {name: 60 * np.sqrt(panel.numbers(name)) for name in self.columns}
        return super().prepare(panel.assign(roots))


class HalfSeen(Media):
    """Autograd sees a part of the slope, and no error says so."""

    def prepare(self, panel):
        boost = panel.tensor(np.nan_to_num(panel.array("search")) / 5000)
        return {"media": super().prepare(panel)["media"] * (1 + boost)}


class Squashed(Media):
    def forward(self, data):
        return (3 * super().forward(data)).tanh()


class Rescaled(td.Model):
    def prepare(self, panel):
        if isinstance(panel, td.Panel):
            panel = panel.assign({"tv": 60 * np.sqrt(panel.numbers("tv"))})
        return super().prepare(panel)


class Capped(td.Model):
    def expected(self, panel):
        return 2e5 * (super().expected(panel) / 2e5).tanh()


KINDS = [Media, RootInTorch, RootInNumPy, HalfSeen, Squashed, Rescaled, Capped]


def build(kind, **arguments):
    panel = td.Panel.from_frame(sales(1, 60), "week")
    term, model = (kind, td.Model) if issubclass(kind, Media) else (Media, kind)
    terms = {"intercept": Intercept(), "media": term(MEDIA, lags=3, **arguments)}
    return model(panel, Gaussian("sales"), terms), panel


@pytest.fixture(scope="module", params=KINDS, ids=lambda kind: kind.__name__)
def fit(request):
    return quick(*build(request.param), "map")


def total(fit, frame):
    return fit.predict(frame)["mean"].sum()


def test_roi_and_contributions_are_differences_of_predictions(fit):
    frame = fit.panel.to_frame()
    expected = [total(fit, frame) - total(fit, frame.assign(**{name: 0.0})) for name in MEDIA]
    np.testing.assert_allclose(td.analysis.roi(fit)["contribution"], expected, rtol=1e-9)
    assert td.analysis.contributions(fit)["mean"].sum() == pytest.approx(total(fit, frame))


def test_the_gradient_is_the_slope_of_predictions(fit):
    frame = fit.panel.to_frame()
    spend = torch.tensor(frame["search"].to_numpy(), requires_grad=True)
    found = td.analysis.what_if(fit, {"search": spend})
    np.testing.assert_allclose(found.detach()[0], fit.predict()["mean"])
    found.sum().backward()
    for row in np.flatnonzero(frame["search"])[:3]:
        step = 0.01 * (frame.index == row)
        up, down = (total(fit, frame.assign(search=frame["search"] + s)) for s in (step, -step))
        assert spend.grad[row] == pytest.approx((up - down) / 0.02, rel=1e-4)


def test_a_budget_beats_a_grid_of_predictions(fit):
    plan = td.analysis.optimize_budget(fit, 60_000, bounds=dict.fromkeys(MEDIA, (0, 60_000)))
    assert total(fit, plan.rows) == pytest.approx(plan.outcome["mean"]["optimized"], rel=1e-9)
    on = 60_000 / 13 * (plan.rows.index < 13)
    grid = [plan.rows.assign(tv=s * on, search=(1 - s) * on) for s in np.linspace(0, 1, 21)]
    assert total(fit, plan.rows) >= max(total(fit, rows) for rows in grid) * (1 - 1e-8)


@pytest.mark.parametrize("kind", KINDS[:-1], ids=lambda kind: kind.__name__)
def test_a_lift_test_is_about_what_the_model_predicts(kind):
    frame = sales(1, 60)
    test = {"channel": "search", "start": frame["week"][10], "end": frame["week"][40]}
    tests = pd.DataFrame([test | {"lift": 1e5, "standard_error": 2e4}])
    (model, panel), plain = build(kind, lift_tests=tests), build(kind)[0]
    fit, during = td.Fit.from_model(plain), frame["week"].between(test["start"], test["end"])
    without = frame.assign(search=frame["search"].mask(during, 0))
    lift = (fit.predict(frame)["mean"] - fit.predict(without)["mean"])[during].sum()
    penalty = (model.loss(panel) - plain.loss(panel)).item()
    assert penalty == pytest.approx(0.5 * ((lift - 1e5) / 2e4) ** 2)


def test_a_channel_that_two_terms_read_gets_a_budget_but_no_prior_on_its_roi():
    terms = {"more": td.modules.Controls(["tv"])}
    fit = quick(*helpers.mix(sales(1), terms=terms), "map")
    plan = td.analysis.optimize_budget(fit)
    assert total(fit, plan.rows) == pytest.approx(plan.outcome["mean"]["optimized"], rel=1e-9)
    with pytest.raises(ValueError, match="all read 'tv'"):
        quick(*helpers.mix(sales(1), terms=terms, roi_priors={"tv": td.priors.LogNormal()}))


class OwnAdstock(td.modules.Term):
    """It looks back over all periods, and does not say so."""

    def __init__(self):
        super().__init__(["tv"])
        self.slope = td.Param(prior=td.priors.Normal(0, 0.1))

    def forward(self, data):
        return self.slope()[..., None, None] * (data["tv"].cumsum(-1) / 1e5).log1p()


def test_a_plan_keeps_the_history_that_a_term_turns_out_to_need():
    fit = quick(*helpers.mix(sales(1), terms={"adstock": OwnAdstock()}), "map")
    plan = td.analysis.optimize_budget(fit)
    assert total(fit, plan.rows) == pytest.approx(plan.outcome["mean"]["optimized"], rel=1e-9)


def lagged_fit(likelihood):
    frame = helpers.brands(1, 40)
    panel = td.Panel.from_frame(frame, "week")
    terms = {"intercept": Intercept(), "lag": td.modules.ErrorCorrection("price")}
    model = td.Model(panel, likelihood, terms)
    for name, value in (("lag", [0.8, -1.0]), ("noise", 0.1), ("freedom", 2.5)):
        if name in model.params:
            model.params[name].assign(torch.tensor(value))
    weeks = panel.timeline.spanning(40, 43).labels
    return td.Fit.from_model(model), pd.DataFrame({"week": weeks, "price": frame["price"][0]})


def test_t_errors_stay_t_under_a_lagged_target():
    fit, future = lagged_fit(td.modules.StudentTErrors("units", log=True))
    found = np.log(fit.predict(future, level=0.9)[["lower", "median", "upper"]])
    widths = (found["upper"] - found["lower"]).to_numpy()
    assert widths[0] == pytest.approx(0.2 * scipy.stats.t.ppf(0.95, 2.5), rel=1e-3)
    errors = 0.1 * np.random.default_rng(0).standard_t(2.5, (400_000, 4))
    for step in (1, 2, 3):
        paths = errors[:, : step + 1] @ 0.8 ** np.arange(step + 1)
        low, high = np.quantile(paths, [0.05, 0.95])
        # The standard error of this width from 1,000 paths is under 5%.
        assert widths[step] == pytest.approx(high - low, rel=3 * 0.05)
        assert widths[step] > 1.25 * 0.329 * np.linalg.norm(0.8 ** np.arange(step + 1))


@pytest.mark.filterwarnings("ignore:Far outside")
def test_a_what_if_on_future_rows_is_their_prediction():
    fit, future = lagged_fit(Gaussian("units", log=True))
    prices = future["price"] * [0.8, 1.0, 1.2, 1.0]
    found = td.analysis.what_if(fit, {"price": prices}, future)
    np.testing.assert_allclose(found[0], fit.predict(future.assign(price=prices))["mean"])
    with pytest.raises(ValueError, match="each of 4 rows"):
        td.analysis.what_if(fit, {"price": [1.0, 2.0]}, future)
    with pytest.raises(ValueError, match="Did you mean 'price'"):
        td.analysis.what_if(fit, {"prize": 1.0}, future)


def test_analyses_and_the_report_never_ask_for_a_parts_class():
    assert Neural.__name__ in SAVED_CLASSES
    parts = {kind.__name__ for kind in SAVED_CLASSES.values()}
    root, found = Path(td.__file__).parent, []
    paths = [*root.glob("analysis/**/*.py"), *root.glob("report/**/*.py")]
    assert {path.relative_to(root).parts[0] for path in paths} == {"analysis", "report"}
    for path in paths:
        for node in ast.walk(ast.parse(path.read_text())):
            asks = isinstance(node, ast.Call) and ast.unparse(node.func) in (
                "isinstance",
                "issubclass",
                "overrides",
            )
            if asks and not set(ast.unparse(node.args[1]).split(" | ")) <= PLAIN_TYPES:
                found += [f"{path.name}: {ast.unparse(node)}"]
            if isinstance(node, ast.Compare | ast.Dict | ast.MatchClass):
                named = {each.id for each in ast.walk(node) if isinstance(each, ast.Name)}
                found += [f"{path.name}: {name}" for name in named & parts]
    assert found == []


PLAIN_TYPES = {
    *("str", "float", "bool", "list", "tuple", "frozenset", "numbers.Real", "np.bool_"),
    *("int", "np.number", "pd.Timestamp", "Iterable", "Mapping", "pd.Series", "pd.DataFrame"),
    *("BudgetPlan", "PriceRules", "Finding", "DataWarning", "ConvergenceWarning"),
}
