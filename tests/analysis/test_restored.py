"""The rows that the first release's defaults had, against planted values and its own models."""

import numpy as np
import pandas as pd
import pytest

import torchdemand as td
from tests import helpers

pytestmark = pytest.mark.filterwarnings("ignore::torchdemand.errors.DataWarning")
WAVES = ["sin 1", "cos 1"]
SIZES = {"north": 1000.0, "south": 4000.0, "west": 2000.0}
SHARES = np.array([[0.10, 0.0], [0.16, -0.04], [0.04, 0.04]])  # [region, wave]


def regional_mix(weeks):
    rng, dates = np.random.default_rng(0), pd.date_range("2022-01-03", periods=weeks, freq="7D")
    angle = 2 * np.pi * (dates - pd.Timestamp("1970-01-01")).days.to_numpy() / 365.25
    parts = []
    for (region, size), (sin, cos) in zip(SIZES.items(), SHARES, strict=True):
        tv = rng.uniform(0, 0.05, weeks)
        sales = 1 + tv + sin * np.sin(angle) + cos * np.cos(angle) + rng.normal(0, 0.01, weeks)
        parts += [{"week": dates, "region": region, "tv": size * tv, "sales": size * sales}]
    return helpers.moving_mix(pd.concat(map(pd.DataFrame, parts)), media=["tv"], controls=None)


def test_each_region_has_its_own_seasonality_in_its_own_units(tmp_path):
    fit = helpers.quick(*regional_mix(110), warmup=60, draws=25)
    summary, size = fit.summary(), np.mean(list(SIZES.values()))
    for (region, own), shares in zip(SIZES.items(), SHARES, strict=True):
        rows = summary.loc[[f"seasonality[{region}, {wave}]" for wave in WAVES]]
        np.testing.assert_allclose(rows["mean"] / own, shares, atol=0.006)
        assert (rows["sd"] / own).between(0.0005, 0.005).all()
    for name, wanted in {"mean": SHARES.mean(0), "spread": SHARES.std(0, ddof=1)}.items():
        found = summary["mean"][[f"seasonality.{name}[{wave}]" for wave in WAVES]]
        np.testing.assert_allclose(found / size, wanted, atol=0.006)
    assert summary["mean"]["seasonality.mean.scale"] == summary["mean"]["seasonality.scale"]

    pd.testing.assert_series_equal(fit.draws().mean(), summary["mean"], check_names=False)
    assert fit.draws("seasonality.mean").equals(fit.draws().filter(like="seasonality.mean["))
    assert td.analysis.prior_shift(fit)["contraction"]["seasonality[north, sin 1]"] > 0.8
    fit.save(tmp_path)
    pd.testing.assert_frame_equal(td.load(tmp_path).summary(), summary)
    with pytest.raises(ValueError, match="Unknown parameter"):
        fit.draws("seasonality.meant")


def test_half_a_year_gives_wide_seasons_and_not_wild_ones():
    row = helpers.quick(*regional_mix(26), warmup=60).summary().loc["seasonality.mean[sin 1]"]
    assert 0.005 < row["sd"] / np.mean(list(SIZES.values())) < 0.2


@pytest.fixture(scope="module")
def systems():
    """Today's default and the first release's, with gaps and a control that is not centred."""
    frame = helpers.shelf(weeks=60, stores=3).sample(frac=0.9, random_state=0)
    rainy = np.random.default_rng(0).random(len(frame)) < 0.4
    frame = frame.assign(sky=np.where(rainy, "rain", "sun"), units=frame["units"] * (1 + rainy))
    builders = helpers.moving_system, helpers.system
    models = (build(frame, controls=["feature", "sky"]) for build in builders)
    return [helpers.quick(*each, "gibbs", warmup=50, draws=100) for each in models]


def test_store_intercepts_agree_with_the_first_releases_model(systems):
    today, first = (fit.summary() for fit in systems)
    first = first.filter(like="intercept[", axis=0)
    today = today.loc[first.index]
    assert len(first) == 18 and first["mean"].std() > 5 * first["sd"].max()
    assert ((today["mean"] - first["mean"]).abs() < first["sd"]).all()
    assert (today["sd"] / first["sd"]).between(0.6, 1.6).all()


def test_category_means_average_the_cross_elasticities(systems):
    fit, tree = systems[0], helpers.shelf().drop_duplicates("product").set_index("product")
    cross = td.analysis.elasticities(fit).query("item != price_of")
    labels = tree["category"].astype(str) + " > " + tree["subcategory"].astype(str)
    means = cross.groupby([cross["item"].map(labels), cross["price_of"].map(labels)])["mean"].mean()
    top = means.groupby(lambda pair: tuple(x.split(" > ")[0] for x in pair)).mean()
    summary = fit.summary()["mean"]
    for depth, wanted in {1: top, 2: means}.items():
        names = [f"price.cross.mean{depth}[{a}, {b}]" for a, b in wanted.index]
        np.testing.assert_allclose(summary[names], wanted, atol=1e-6)
    assert set(systems[1].summary().filter(like="price.cross", axis=0).index) <= set(summary.index)
