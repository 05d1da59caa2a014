import numpy as np
import pandas as pd
import pytest

import torchdemand as td

Z = 1.645  # half of a 90% interval, in standard deviations


def chain(stores, brands, weeks, *, hidden=0.0, deal_noise=0.2, week=0.0, brand_week=0.0, seed=0):
    """Series of one size at one price, with a deal in a quarter of each brand's weeks."""
    rng, size = np.random.default_rng(seed), (stores, brands, weeks)
    deal = np.broadcast_to(rng.random((brands, weeks)).argsort() < weeks // 4, size)
    lift = np.exp(deal * rng.normal(0.4, hidden, (brands, weeks)))
    own = np.where(deal, deal_noise, 0.2)
    noise = rng.lognormal(-(own**2) / 2, own) * rng.lognormal(-(week**2) / 2, week, weeks)
    noise *= rng.lognormal(-(brand_week**2) / 2, brand_week, (brands, weeks))
    columns = dict(zip(("store", "brand", "week"), np.indices(size), strict=True))
    columns |= {"deal": deal.astype(int), "true": lift, "units": 100 * lift * noise}
    frame = pd.DataFrame({name: values.ravel() for name, values in columns.items()})
    return frame.assign(price=rng.lognormal(1, 0.1, len(frame)))


def lift_of(frame, features=(), keys=None, replicates=199):
    keys = {"group": "store", "item": "brand"} if keys is None else keys
    panel = td.Panel.from_frame(frame, time="week", **keys)
    model = td.SparseDemand(
        panel, "units", "price", list(features), categorical=list(features), promotion="deal"
    )
    return td.analysis.promotion_lift(td.fit(model, panel, progress=False), replicates=replicates)


def spread(table):
    return np.log(table["lift_upper"] / table["lift_lower"]).mean() / (2 * Z)


def coverage(table, truth):
    return np.mean((table["lift_lower"] <= truth) & (truth <= table["lift_upper"]))


@pytest.mark.parametrize(
    "world",
    [{}, {"hidden": 0.3}, {"brand_week": 0.15}, {"deal_noise": 0.4}],
    ids=str,
)
def test_intervals_cover_nine_times_in_ten(world):
    frame = chain(3, 400, 48, **world)
    lift, truth = lift_of(frame, replicates=99), frame.loc[frame["deal"] == 1, "true"]
    assert 0.86 <= coverage(lift.by("brand"), truth.groupby(frame["brand"]).mean()) <= 0.94
    assert 0.86 <= coverage(lift.rows, truth[lift.rows.index]) <= 0.94


def test_a_brands_interval_has_the_width_of_a_difference_of_means():
    # A week's mean of 4 stores has this variance, and 50 weeks are set against 150.
    variance = 0.1**2 + 0.15**2 + 0.2**2 / 4
    table = lift_of(chain(4, 6, 200, week=0.1, brand_week=0.15), replicates=600).by("brand")
    assert spread(table) == pytest.approx(np.sqrt(variance * (1 / 50 + 1 / 150)), rel=0.1)


def test_differences_between_promotions_do_not_widen_the_chains_interval():
    # Their unequal weights alone widen it, by exp(0.3² / 2).
    alike, unlike = (spread(lift_of(chain(10, 4, 100, hidden=each)).by()) for each in (0, 0.3))
    assert unlike / alike == pytest.approx(1.04, abs=0.08)


def test_week_effects_remove_the_weeks_shock_but_add_their_own_error():
    frame = chain(4, 8, 60, week=0.3, brand_week=0.15)
    # A week's effect comes from about six brands without a deal.
    variance = 0.2**2 + 0.15**2 + (0.15**2 + 0.2**2 / 4) / 6
    assert spread(lift_of(frame, ["week"]).rows) == pytest.approx(np.sqrt(variance), rel=0.08)


@pytest.mark.parametrize("keys", [{}, {"group": "store"}, {"item": "store"}], ids=str)
def test_a_panel_without_stores_or_items_counts_each_shock_once(keys):
    frame = chain(5 if keys else 1, 1, 400, week=0.15)
    assert spread(lift_of(frame, keys=keys).rows) == pytest.approx(0.25, rel=0.08)


def test_noise_that_persists_widens_the_interval_of_a_long_deal():
    frame = chain(1, 300, 40).assign(deal=lambda f: (f["week"] >= 30).astype(int))
    covariance = 0.2**2 * 0.7 ** np.abs(np.arange(40)[:, None] - np.arange(40))
    noise = np.random.default_rng(1).multivariate_normal(np.zeros(40), covariance, 300)
    table = lift_of(frame.assign(units=100 * np.exp(noise.ravel()))).by("brand")
    contrast = np.where(np.arange(40) >= 30, 1 / 10, -1 / 30)
    assert spread(table) == pytest.approx(np.sqrt(contrast @ covariance @ contrast), rel=0.1)


def test_a_series_that_outsells_its_store_and_brand_is_not_credited_to_its_deals():
    frame = chain(4, 4, 200)
    frame.loc[(frame["store"] == 0) & (frame["brand"] == 0), "units"] *= 3
    table = lift_of(frame, replicates=2).by(["store", "brand"])
    np.testing.assert_allclose(table["lift"], np.exp(0.4), rtol=0.12)


def test_lift_takes_the_common_spellings_of_promotions_and_by():
    frame = chain(2, 3, 24).assign(early=lambda f: f["deal"] * (f["week"] < 12))
    panel = td.Panel.from_frame(frame, "week", "store", "brand")
    model = td.SparseDemand(panel, "units", "price", ["early"], promotion="deal")
    fit = td.fit(model, panel, progress=False)
    lift = td.analysis.promotion_lift(fit, promotions="early", replicates=2)
    assert len(lift.rows) == frame["early"].sum()
    older = td.analysis.promotion_lift(fit, "early", replicates=2)
    pd.testing.assert_frame_equal(lift.rows, older.rows)
    by_words = lift.by(["time", "group", "item"])
    pd.testing.assert_frame_equal(by_words, lift.by(["week", "store", "brand"]))
    pd.testing.assert_frame_equal(lift.by("chain"), lift.by())
    with pytest.raises(td.DataError, match="'region' are not among"):
        lift.by("region")
    with pytest.raises(ValueError, match="not both"):
        td.analysis.promotion_lift(fit, "deal", promotions="early")
