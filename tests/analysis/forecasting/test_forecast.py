import numpy as np
import pandas as pd
import pytest

import torchdemand as td
from tests import helpers
from torchdemand.analysis.forecasting.forecast import future_rows
from torchdemand.modules import Controls, Gaussian, Intercept

assuming = pytest.mark.filterwarnings("ignore:.*the forecast puts")


def own_model(frame):
    panel = td.Panel.from_frame(frame, "week", "region")
    terms = {"intercept": Intercept(), "controls": Controls(["price", "tv"])}
    return td.Model(panel, Gaussian("sales"), terms), panel


CASES = {
    "mix": (helpers.sales, helpers.moving_mix, "map"),
    "system": (helpers.shelf, helpers.system, "gibbs"),
    "sparse": (helpers.deals, helpers.sparse, "coordinate"),
    "threshold": (helpers.brands, helpers.threshold, "gibbs"),
    "var": (helpers.chain, lambda x: helpers.var(x, exogenous=["y3"], fusion=1.0), "proximal"),
    "own": (helpers.sales, own_model, "map"),
}


@assuming
@pytest.mark.filterwarnings("ignore:The totals' intervals", "ignore:Far outside")
@pytest.mark.parametrize("case", CASES)
def test_every_model_forecasts_a_holdout_as_it_predicts_it(case, tmp_path):
    data, build, method = CASES[case]
    frame = data()
    late = frame["week"].isin(np.sort(frame["week"].unique())[-3:])
    fit = helpers.quick(*build(frame[~late]), method)
    holdout, keys = frame[late].sample(frac=1, random_state=0), fit.panel.keys
    found, wanted = fit.forecast(3, holdout), fit.predict(holdout)
    pd.testing.assert_frame_equal(wanted[keys].merge(found), wanted.reset_index(drop=True))

    total = fit.forecast(3, holdout, by="chain")
    assert list(total) == ["week", *found.columns.drop(keys)]
    np.testing.assert_allclose(total["mean"], found.groupby("week")["mean"].sum())
    assert ((total["lower"] < total["mean"]) & (total["mean"] < total["upper"])).all()
    for options in ({}, {"plan": holdout}, {"plan": holdout, "by": "chain"}):
        table, wanted = td.analysis.forecast(fit, 3, **options), fit.forecast(3, **options)
        if case == "var":
            table = table[table.pop("series") == "y0"]
        pd.testing.assert_frame_equal(
            table, wanted[table.columns if case == "var" else list(wanted)]
        )

    fit.save(tmp_path)
    for options in ({}, {"by": [], "sum_periods": True}):
        table = fit.forecast(3, **options)
        assert table.notna().all(axis=None)
        pd.testing.assert_frame_equal(td.load(tmp_path).forecast(3, **options), table)


def shop():
    """Both stores end on a deal. Store 2 drops tea after week 70, and jam ends in week 10."""
    rng = np.random.default_rng(0)
    keys = {"store": [1, 2], "item": ["cola", "jam", "tea"], "week": range(1, 81)}
    frame = pd.MultiIndex.from_product(keys.values(), names=keys).to_frame(index=False)
    week, item = frame["week"], frame["item"]
    deal = (week % 5 == 0) | (week > 76)
    regular = np.where(week > 74, 2.2, 2.0)
    frame = frame.assign(
        regular=regular + 0.1,
        price=regular * (1 - deal * rng.uniform(0.1, 0.3, len(frame))),
        feature=deal | (rng.random(len(frame)) < 0.6),
        refitted=(week > 64).astype(int),
        display=rng.choice(["none", "aisle"], len(frame), p=[0.8, 0.2]),
        weather=rng.normal(size=len(frame)),
        units=rng.lognormal(3, 0.2, len(frame)),
    )
    ended = (item == "jam") & (week > 10) | (item == "tea") & (frame["store"] == 2) & (week > 70)
    return frame[~ended].assign(city=lambda x: x["store"] - 1)


def fitted(frame, features=("feature", "refitted", "display", "weather", "city"), **arguments):
    panel = td.Panel.from_frame(frame, "week", "store", "item")
    model = td.SparseDemand(
        panel, "units", "price", features, penalty=td.penalties.L1(0.01), **arguments
    )
    return helpers.quick(model, panel, "coordinate")


@pytest.fixture(scope="module")
def fit():
    return fitted(shop())


def rows_of(fit, plan=None):
    with pytest.warns(td.DataWarning) as said:
        rows = future_rows(fit, 2, None if plan is None else pd.DataFrame(plan))[0]
    (message,) = [str(each.message) for each in said if "the forecast puts" in str(each.message)]
    return rows, message


def test_the_defaults_are_regular_prices_and_no_promotions(fit):
    rows, message = rows_of(fit)
    assert rows["week"].tolist() == [81, 82] * 3
    assert (rows["price"] == 2.2).all() and not rows["feature"].any()
    assert (rows["refitted"] == 1).all() and (rows["city"] == rows["store"] - 1).all()
    assert (rows["display"] == "none").all()
    assert "'price' at the latest regular price; 'feature' at 0" in message
    assert all(repr(name) in message for name in fit.model.columns)


def test_noisy_prices_do_not_default_to_their_high():
    frame = helpers.deals(stores=20)
    frame["price"] = np.random.default_rng(0).lognormal(0, 0.1, len(frame))
    rows, _ = rows_of(helpers.quick(*helpers.sparse(frame), "coordinate"))
    assert abs(np.log(rows["price"]).mean()) < 0.03  # a high of nine is 0.15 above


def test_scaled_media_are_not_promotions():
    frame = helpers.sales()
    frame["tv"] = np.where(frame.index % 3, 1 - frame.index % 7 / 10, 0)
    assert (rows_of(helpers.quick(*helpers.mix(frame), "map"))[0]["tv"] > 0).all()


@pytest.mark.parametrize("source", ["base_price", "deals"])
def test_a_column_of_regular_prices_sets_the_price(source):
    if source == "base_price":
        fit = fitted(shop(), base_price="regular")
    else:
        fit = fitted(shop(), ["regular", "weather"])
        term = fit.model.terms["features"]
        term.capabilities, term.regular = ("deals",), "regular"
    np.testing.assert_allclose(rows_of(fit)[0][["price", "regular"]], 2.3)
    rows, _ = rows_of(fit, {"week": [82], "regular": [2.5]})
    np.testing.assert_allclose(rows["price"], [2.3, 2.5] * 3)


def test_a_partial_plan_spreads_over_the_keys_that_it_lacks(fit):
    plan = {"item": ["cola", "tea"], "week": [82, 81], "price": [1.5, None], "feature": [None, 1]}
    rows, _ = rows_of(fit, plan)
    assert rows["price"].tolist() == [2.2, 1.5, 2.2, 2.2, 2.2, 1.5]
    assert rows["feature"].tolist() == [0, 0, 1, 0, 0, 0]
    rows, message = rows_of(fit, {"price": [1.9]})
    assert (rows["price"] == 1.9).all() and "'price'" not in message


def test_an_ended_series_is_forecast_if_the_plan_names_it(fit):
    for plan, added in (
        ({"store": ["2"], "item": ["tea"]}, {(2, "tea")}),
        ({"item": ["jam"]}, {(1, "jam"), (2, "jam")}),
    ):
        rows, _ = rows_of(fit, plan)
        going = {(1, "cola"), (1, "tea"), (2, "cola")}
        assert set(zip(rows["store"], rows["item"], strict=True)) == going | added
        assert rows.notna().all(axis=None)


@assuming
@pytest.mark.filterwarnings("ignore:Series")
@pytest.mark.parametrize(
    ("plan", "message"),
    [
        ({"item": ["colla"]}, "unknown in the training data. Did you mean 'cola'"),
        ({"prcie": [1]}, "Did you mean 'price'"),
        ({"week": [81], "store": [1], "item": ["tea"], "units": [1], "Price": [1]}, "'price'"),
        ({"shop": [1], "price": [1]}, "'shop' are not among"),
        ({"units": [1]}, "cannot set"),
        ({"week": [81, 81], "price": [1, 2]}, "duplicate keys, first in rows 0, 1"),
        ({"price": [1, 2]}, "duplicate keys"),
        ({"week": [80]}, "outside the forecast from 81 to 82"),
        ({"week": [85]}, "forecast 5 periods"),
        ({"store": [1, None]}, "blank in rows 1"),
        ({"store": [1, 2], "price": [2, "free"]}, "text such as 'free'.* index 1"),
        (pd.DataFrame({"week": [81], "price": [1]}).set_index("week"), "reset_index"),
    ],
)
def test_a_mistaken_plan_is_refused(fit, plan, message):
    with pytest.raises(td.DataError, match=message):
        fit.forecast(2, pd.DataFrame(plan))


def test_a_var_keeps_a_row_for_each_of_its_columns():
    frame = helpers.chain()
    fit = helpers.quick(*helpers.var(frame, fusion=1.0), "proximal")
    found, wide = td.analysis.forecast(fit, 2), fit.forecast(2)
    assert list(found) == ["week", "store", "series", "mean", "median", "lower", "upper"]
    assert found["series"].tolist() == ["y0"] * 6 + ["y1"] * 6 + ["y2"] * 6
    np.testing.assert_allclose(found["upper"], wide[["upper", "y1_upper", "y2_upper"]].T.stack())

    rows = wide[["week", "store"]][::2]
    assert td.analysis.forecast(fit, 13, rows)["mean"].tolist() == found["mean"][::2].tolist()
    with pytest.raises(ValueError, match="as plan="):
        td.analysis.forecast(fit, 2, rows, by="chain")
    with pytest.raises(ValueError, match="not both"):
        td.analysis.forecast(fit, 2, rows, plan=rows)


def test_a_plan_may_carry_remarks(mix_fit):
    with pytest.warns(td.DataWarning):
        plan = mix_fit.forecast(2)[mix_fit.panel.keys].assign(tv=500.0)
        wanted = mix_fit.forecast(2, plan)
    with pytest.warns(td.DataWarning) as said:
        found = mix_fit.forecast(2, plan.assign(remark="agreed"))
    assert found.equals(wanted) and "'remark', so they are ignored" in str(said[0].message)
