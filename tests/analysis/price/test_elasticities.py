import numpy as np
import pytest

import torchdemand as td
from tests.helpers import brands, quick, shelf
from torchdemand.analysis import elasticities, group_effects, price_regimes, price_response
from torchdemand.modules import (
    Controls,
    Gaussian,
    Intercept,
    PriceSystem,
    SmoothTransition,
    Term,
)

pytestmark = pytest.mark.filterwarnings("ignore::torchdemand.errors.DataWarning")


class RelativePrice(Term):
    """A user's term in which prices cross."""

    def __init__(self):
        super().__init__(["price"])
        self.slope = td.Param(prior=td.priors.Normal(-1, 1))

    def forward(self, data):
        logs = data["price"].log()
        return self.slope()[..., None, None] * (logs - logs.mean(0))


def fitted(frame, likelihood, **terms):
    keys = {"group": "store", "item": "product"} if "store" in frame else {"item": "brand"}
    panel = td.Panel.from_frame(frame, time="week", **keys)
    return quick(td.Model(panel, likelihood, {"intercept": Intercept(), **terms}), panel, "map")


@pytest.mark.parametrize(
    ("log", "terms"),
    [
        (True, {"price": PriceSystem("price")}),
        (False, {"price": PriceSystem("price")}),
        (True, {"price": PriceSystem("price"), "more": Controls(["price"])}),
        (True, {"bend": SmoothTransition("price", reference="mean"), "all": PriceSystem("price")}),
        (True, {"price": RelativePrice()}),
    ],
    ids=["plain", "level", "control", "transition", "custom"],
)
def test_elasticities_are_the_slopes_of_the_predictions(log, terms):
    frame = shelf(4, 60, stores=1)
    fit = fitted(frame, Gaussian("units", log=log, by_size=False), **terms)
    found = elasticities(fit, price="price").set_index(["item", "price_of"])["mean"]
    assert len(found) == 16
    for rival in frame["product"].unique():
        change = 1e-4 * (frame["product"] == rival)
        up, down = (
            fit.predict(frame.assign(price=frame["price"] * np.exp(sign * change)))["mean"]
            .groupby(frame["product"])
            .sum()
            for sign in (1, -1)
        )
        np.testing.assert_allclose(found[:, rival], np.log(up / down) / 2e-4, atol=1e-4)


def test_coefficients_that_are_not_elasticities_are_not_shown_as_such(tmp_path):
    fit = fitted(shelf(4, 60), Gaussian("units", by_size=False), price=PriceSystem("price"))
    with pytest.raises(ValueError, match="need a log target"):
        group_effects(fit)
    fit.report(tmp_path / "report.html")
    assert "A 1% price rise" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize("by_size", [True, False])
def test_regimes_on_a_level_target_are_shares_of_each_series_own_units(by_size):
    frame = brands(2, 200)
    logs = np.log(frame["price"])
    size = frame["brand"].map(dict(zip(frame["brand"].unique(), [100, 1000], strict=True)))
    noise = np.random.default_rng(0).normal(0, 0.002, len(frame))
    frame["units"] = size * (
        1 - 0.8 * (logs - logs.groupby(frame["brand"]).transform("mean")) + noise
    )
    term = SmoothTransition("price", reference="mean", pooling="none")
    fit = fitted(frame, Gaussian("units", by_size=by_size), price=term)
    np.testing.assert_allclose(
        price_regimes(fit).query("regime == 'small'")["mean"], -0.8, atol=0.05
    )
    np.testing.assert_allclose(
        price_response(fit, [0.0]).query("curve == 'elasticity'")["mean"], -0.8, atol=0.05
    )


def test_regimes_say_when_another_term_holds_part_of_the_effect():
    terms = {"price": SmoothTransition("price"), "more": Controls(["price"])}
    fit = fitted(brands(), Gaussian("units", log=True), **terms)
    with pytest.warns(td.DataWarning, match="'more' also read 'price'"):
        price_regimes(fit)
