"""An override of any hook reaches the fast path, or turns it off."""

import numpy as np
import pandas as pd
import pyro
import pytest
import torch

import torchdemand as td
from tests import helpers
from tests.helpers import quick, sales
from torchdemand.inference.anatomy import Anatomy
from torchdemand.inference.best_target import best_target
from torchdemand.inference.gibbs.plan import gibbs_obstacles
from torchdemand.modules import Controls, Gaussian, Intercept, Media

M, P = td.modules, td.priors


def altered(base, hook):
    """A subclass whose hook gives something else, as a user's override would."""

    def scaled(value):
        if isinstance(value, dict):
            return {key: scaled(each) for key, each in value.items()}
        if isinstance(value, tuple):
            return tuple(map(scaled, value))
        if isinstance(value, torch.distributions.Normal):
            return pyro.distributions.Laplace(value.loc, value.scale)
        return value * (1.5 + 0.2 * value.tanh()) if value.is_floating_point() else value

    def override(self, *args):
        return scaled(getattr(base, hook)(self, *args))

    return type(f"Own{base.__name__}{hook}", (base,), {hook: override} if hook else {})


def mix(**kinds):
    def kind(base):
        return kinds.get(base.__name__, base)

    panel = td.Panel.from_frame(sales(2, 30), "week", "region")
    layers = {"adstock": kind(M.GeometricAdstock)(), "saturation": kind(M.HillSaturation)()}
    prior = kind(P.Hierarchical)(kind(P.Normal)(0, 1, relative=True), P.LogNormal(-1, 1))
    terms = {
        "intercept": Intercept(),
        "media": kind(Media)(["tv"], signs={"tv": "free"}, **layers),
        "controls": kind(Controls)(["price"], prior=prior),
    }
    return kind(td.Model)(panel, kind(Gaussian)("sales"), terms), panel


def log_joint(model, panel, values):
    with model.using(values):
        return -model.loss(panel)


HOOKS = [
    *((Controls, hook) for hook in ("prepare", "features", "by_series", "weighted", "forward")),
    *((Media, hook) for hook in ("prepare", "weights", "features", "by_series", "forward")),
    *((M.HillSaturation, hook) for hook in ("curve", "forward")),
    *((M.GeometricAdstock, hook) for hook in ("weight", "forward")),
    *((Gaussian, hook) for hook in ("prepare", "spread", "distribution", "log_density")),
    *((td.Model, hook) for hook in ("forward", "log_likelihood")),
    *((P.Normal, hook) for hook in ("moments", "distribution")),
    (P.Hierarchical, "moments"),
]


@pytest.mark.parametrize(("base", "hook"), HOOKS, ids=lambda x: getattr(x, "__name__", x))
def test_the_sampler_and_pyro_follow_the_models_own_density(base, hook):
    model, panel = mix(**{base.__name__: altered(base, hook)})
    plain = mix()[0]
    start = {name: param().detach() + 0.05 for name, param in plain.params.items()}
    assert not torch.isclose(log_joint(model, panel, start), log_joint(plain, panel, start))
    trace = pyro.poutine.trace(pyro.poutine.condition(model.pyro_model, start)).get_trace(panel)
    torch.testing.assert_close(trace.log_prob_sum(), log_joint(model, panel, start))

    # What is integrated out must sit at its conditional mode, and the rest feel the same slope.
    target = best_target(model, panel)
    x = target.start() + 0.1
    values = {k: v.detach().requires_grad_() for k, v in target.values(x, draw=False).items()}
    slopes = torch.autograd.grad(log_joint(model, panel, values).sum(), list(values.values()))
    collapsed = [name for name, param in model.params.items() if param not in target.free]
    for name, slope in zip(values, slopes, strict=True):
        assert name not in collapsed or slope.abs().max() < 1e-4, name
    leaf = x.clone().requires_grad_()
    (expected,) = torch.autograd.grad(target.log_density(leaf).sum(), leaf)
    torch.testing.assert_close(target.value_and_grad(x)[1], expected)


def test_a_subclass_that_changes_nothing_keeps_the_compiled_path():
    kinds = {base.__name__: altered(base, "") for base, _ in HOOKS}
    assert best_target(*mix(**kinds)).program is not None


class Doubled(Controls):
    def by_series(self):
        return 2 * super().by_series()


@pytest.mark.parametrize("how", ["subclass", "forward hook"])
def test_a_doubled_coefficient_is_halved_and_the_fit_names_its_term(how):
    rng = np.random.default_rng(0)
    x = rng.normal(size=200)
    frame = pd.DataFrame({"week": range(200), "x": x, "y": rng.normal(1 + 0.093 * x, 0.01)})
    panel = td.Panel.from_frame(frame, "week")
    term = Doubled(["x"]) if how == "subclass" else Controls(["x"])
    if how != "subclass":
        term.register_forward_hook(lambda module, inputs, output: 2 * output)
    model = td.Model(panel, Gaussian("y"), {"intercept": Intercept(), "twice": term})
    fit = quick(model, panel, "auto", warmup=50, draws=50)
    slope = np.polyfit(x, fit.predict()["mean"], 1)[0]
    assert slope == pytest.approx(0.093, abs=4 * 0.01 / 200**0.5)
    assert "term 'twice' changes how its coefficients enter" in repr(fit)


def shelf_model(kinds):
    panel = helpers.system(helpers.shelf(4, 20))[1]
    kind = {base: kinds.get(base, base) for base in (M.PriceSystem, Controls, Gaussian, P.Ridge)}
    terms = {
        "intercept": Intercept(),
        "price": kind[M.PriceSystem]("price", prior=kind[P.Ridge]()),
        "deal": kind[Controls](["feature"], pooling="item"),
    }
    return td.Model(panel, kind[Gaussian]("units", log=True, shared_noise="item"), terms), panel


def brand_model(kinds):
    panel = helpers.threshold(helpers.brands(2, 30))[1]
    price = kinds.get(M.SmoothTransition, M.SmoothTransition)("price", traits=pd.DataFrame())
    season = kinds.get(M.CyclicSeason, M.CyclicSeason)()
    terms = {"intercept": Intercept(), "price": price, "season": season}
    return td.Model(panel, Gaussian("units", log=True), terms), panel


@pytest.mark.parametrize(
    ("build", "base", "hook", "cause"),
    [
        (shelf_model, M.PriceSystem, "forward", "'price'"),
        (shelf_model, Controls, "by_series", "'deal'"),
        (shelf_model, Gaussian, "spread", "noise"),
        (shelf_model, Gaussian, "log_density", "likelihood"),
        (shelf_model, P.Ridge, "moments", "price system"),
        (brand_model, M.SmoothTransition, "features", "'price'"),
        (brand_model, M.SmoothTransition, "by_series", "'price'"),
        (brand_model, M.CyclicSeason, "profile", "'season'"),
    ],
)
def test_gibbs_steps_aside_for_an_override_and_for_nothing_less(build, base, hook, cause):
    (reason,) = gibbs_obstacles(Anatomy(*build({base: altered(base, hook)})))
    assert cause in reason
    fit = quick(*build({base: altered(base, "")}), "auto", warmup=2, draws=4)
    assert fit.method == "gibbs" and "Passed over" not in repr(fit)


class Known(M.Term):
    def forward(self, data):
        return 0.7 * data["feature"]


@pytest.mark.parametrize("method", ["gibbs", "hmc"])
def test_a_term_without_parameters_is_an_offset_on_the_fast_path(method):
    def fitted(shift, terms):
        if method == "hmc":
            frame = sales(1).assign(feature=lambda t: t.index % 3 - 1.0)
            frame["sales"] *= np.exp(shift * frame["feature"])
            priors = {"noise": P.HalfNormal(1), "controls": P.Normal(), "media": P.Normal()}
            built = helpers.mix(frame, log_target=True, seasonality=0, priors=priors, terms=terms)
            assert best_target(*built).program is not None
            return quick(*built, "map").draws("controls")
        frame = helpers.shelf(4, 200)
        frame["units"] *= np.exp(shift * frame["feature"])
        built = helpers.system(frame, controls=[], terms=terms)
        assert gibbs_obstacles(Anatomy(*built)) == []
        return quick(*built, "gibbs").draws("price.own")

    offset, plain = fitted(0.7, {"known": Known(["feature"])}), fitted(0, {})
    np.testing.assert_allclose(offset, plain, rtol=5e-3)


class Huber(M.LeastSquares):
    def loss(self, predictor, target, observed):
        return (torch.nn.functional.huber_loss(predictor, target, "none", 0.1) * observed).sum()


@pytest.mark.filterwarnings("ignore:.*are such outliers")
def test_a_loss_of_ones_own_turns_off_coordinate_descent():
    frame = helpers.deals(2, 2, 40)
    frame.loc[frame["price"].nlargest(4).index, "units"] *= 1e3
    arguments = {"penalty": td.penalties.L1(0.001), "promotion": None}
    plain, robust, clean = (
        td.fit(*helpers.sparse(table, **arguments, **own), progress=False)
        for table, own in (
            (frame, {}),
            (frame, {"likelihood": Huber("units")}),
            (helpers.deals(2, 2, 40), {}),
        )
    )
    wrong, found, truth = (td.analysis.elasticities(f)["mean"][0] for f in (plain, robust, clean))
    assert abs(found - truth) < 0.2 * abs(wrong - truth)
    assert "Huber has a loss of its own" in repr(robust)
