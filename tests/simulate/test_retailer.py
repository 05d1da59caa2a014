import numpy as np
import pandas as pd
import pytest

from torchdemand.simulate import PRICE_WORLDS, retailer


def arrays(world, **options):
    """Columns as `[store, item, week]`, with amounts in logs, and the true matrix."""
    simulation = retailer(world, **options)
    columns = {
        name: (values if name == "feature" else np.log(values)).to_numpy().reshape(8, 8, -1)
        for name, values in simulation.frame.loc[:, "units":].items()
    }
    return columns, simulation.truth["elasticity"].to_numpy().reshape(8, 8)


def centred(values):
    return values - values.mean(-1, keepdims=True)


def errors(world, instrument="price", weeks=156):
    """Estimates less the truth, `[item, price_of]`, from a regression within stores."""
    columns, truth = arrays(world, weeks=weeks)
    rows = {name: centred(x).swapaxes(0, 1).reshape(8, -1) for name, x in columns.items()}
    estimates = []
    for units, feature in zip(rows["units"], rows["feature"], strict=True):
        x, z = (np.vstack([rows[name], feature]) for name in ("price", instrument))
        estimates.append(np.linalg.solve(z @ x.T, z @ units)[:8])
    return estimates - truth


@pytest.mark.parametrize("world", PRICE_WORLDS)
def test_a_world_has_its_rows_and_its_elasticities(world):
    frame, truth = retailer(world).frame, arrays(world)[1]
    columns = ["week", "store", "item", "category", "units", "price", "feature"]
    assert list(frame) == columns + ["cost"] * ("reactive" in world)
    assert len(frame) == 8 * 8 * 156
    assert (np.abs(truth.diagonal() + 2.35) < 1).all()
    assert (truth[:4, :4] > 0).sum() == (truth[4:, 4:] > 0).sum() == 12
    across = truth[:4, 4:]
    assert across[across != 0].tolist() == [-0.6] * (world == "complement")


def test_a_seed_fixes_the_retailer_and_another_changes_it():
    first, again, other = (retailer("clean", stores=1, items=5, seed=seed) for seed in (1, 1, 2))
    pd.testing.assert_frame_equal(first.frame, again.frame)
    assert not first.truth.equals(other.truth)


def test_deals_are_chain_wide_and_some_are_featured():
    columns, _ = arrays("clean")
    cut = 1 - np.exp(columns["price"] - columns["price"].max(-1, keepdims=True))
    np.testing.assert_allclose(cut[0], cut[-1], atol=1e-12)
    assert (cut > 0).mean() == pytest.approx(0.2, abs=0.04)
    assert 0.1 <= cut[cut > 0].min() < cut.max() <= 0.3
    assert 0.3 < columns["feature"][cut > 0].mean() < 0.5
    assert not columns["feature"][cut == 0].any()


@pytest.mark.parametrize(
    ("world", "instrument"),
    [(world, "price") for world in ("clean", "stockpiling", "shocks", "complement")]
    + [("reactive", "cost")],
)
def test_the_truth_is_what_a_long_history_shows(world, instrument):
    assert np.abs(errors(world, instrument, weeks=8000)).max() < 0.12


@pytest.mark.parametrize(("world", "sign"), [("seasonal", -1), ("inflation", 1), ("reactive", 1)])
def test_a_plain_regression_is_biased(world, sign):
    assert sign * errors(world).diagonal().mean() > 0.12


def test_stockpiling_lowers_the_two_weeks_after_a_deal():
    columns, truth = arrays("stockpiling", weeks=2000)
    lift = centred(truth.diagonal()[:, None] * columns["price"])
    after = [(centred(columns["units"]) * np.roll(lift, lag, -1)).mean() for lag in (1, 2, 3)]
    np.testing.assert_allclose(after / lift.var(), [-0.2, -0.1, 0], atol=0.04)


@pytest.mark.parametrize(("world", "expected"), [("clean", 0), ("shocks", 0.5)])
def test_stores_share_their_shocks(world, expected):
    columns, truth = arrays(world)
    rest = centred(columns["units"] - truth @ columns["price"])[:, columns["feature"][0] == 0]
    assert np.corrcoef(rest)[0, 1:].mean() == pytest.approx(expected, abs=0.1)
