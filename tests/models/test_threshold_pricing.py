from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.stats
import torch

import torchdemand as td
from tests.helpers import brands, quick, threshold
from torchdemand.cli import main

A = td.analysis
SIMULATION = td.simulate.threshold_pricing(12, 260)
TRUTH = SIMULATION.truth


@pytest.fixture(scope="module")
def fit():
    model, panel = threshold(SIMULATION.frame, traits=TRUTH[["size", "dispersion"]][::-1])
    return quick(model, panel, "gibbs", warmup=50, draws=200)


def test_the_layer_matches_the_papers_formula_and_its_exact_derivative(fit):
    term = fit.model.terms["price"]
    x = torch.linspace(-0.5, 0.5, 21, dtype=torch.float64).repeat(12, 1).requires_grad_()
    (b0, b1, b2), (t1, t2) = term.coefficient().T[..., None], term.threshold().T[..., None]
    paper = (
        b0 * x
        + (b1 - b0) * torch.sigmoid(50 * (x - t1)) * (x - t1)
        + (b2 - b0) * torch.sigmoid(50 * (-x - t2)) * (x + t2)
    )
    torch.testing.assert_close(term({"change": x}), paper)
    torch.testing.assert_close(term.slope(x), torch.autograd.grad(paper.sum(), x)[0])


def test_elasticities_and_cycles_are_recovered(fit):
    regimes = A.price_regimes(fit)
    true = TRUTH[["small", "increase", "decrease"]].to_numpy().ravel()
    assert list(regimes.columns[:5]) == ["brand", "regime", "mean", "lower", "upper"]
    assert ((regimes["lower"] < true) & (true < regimes["upper"])).mean() > 0.9 - 3 * np.sqrt(
        0.09 / 36
    )
    lasting = A.long_run_elasticities(fit, level=0.999).set_index("brand")
    assert TRUTH["long_run"].between(lasting["lower"], lasting["upper"]).all()
    seasons, cyclic = A.seasonal_evidence(fit).set_index("brand"), TRUTH["amplitude"] > 0
    assert (seasons["bayes_factor_no_cycle"] < 1).equals(cyclic)
    assert (np.abs((seasons["peak"] - TRUTH["peak"] + 26) % 52 - 26)[cyclic] < 4).all()
    assert len(A.seasonal_profiles(fit)) == 12 * 52
    effects = A.trait_effects(fit)
    assert effects["mean"].between(effects["lower"], effects["upper"]).all()
    gap = A.price_asymmetry(fit)
    np.testing.assert_allclose(
        gap["mean"], regimes["mean"][1::3].to_numpy() - regimes["mean"][2::3]
    )
    assert ((gap["rises_stronger"] > 0.95) == (gap["upper"] < 0)).all()


def test_the_bayes_factor_is_the_ratio_of_marginal_likelihoods():
    """With everything else pinned, the ratio is a one-dimensional integral of normal densities."""
    frame = brands(1, 40, seed=2).assign(week=range(1, 41))
    level, point = np.log(frame["units"]).mean(), td.priors.Normal(0, 1e-6, relative=True)
    pinned = {"noise": 0.6, "week.scale": 0.2}
    priors = {
        name: td.priors.RootInverseGamma(1e8, 1e8 * value**2) for name, value in pinned.items()
    }
    priors |= {
        "lag": point,
        "effects": point,
        "covariance": td.priors.InverseWishart(1e4, 1e-6),
        "intercept": td.priors.Normal(level, 1e-6),
    }
    model, panel = threshold(frame, controls=[], period=8, priors=priors, baseline="fixed")
    fit = quick(model, panel, "gibbs", warmup=30)
    y, season = np.log(frame["units"][1:]) - level, np.arange(2, 41) % 8
    flat = 0.36 * np.eye(39) + 0.04 * (season[:, None] == season)
    waves = (
        np.cos(2 * np.pi * season / 8 - phase)
        for phase in np.linspace(0, 2 * np.pi, 200, endpoint=False)
    )
    cycle = np.mean(
        [scipy.stats.multivariate_normal(cov=flat + np.outer(wave, wave)).pdf(y) for wave in waves]
    )
    exact = scipy.stats.multivariate_normal(cov=flat).pdf(y) / cycle
    assert A.seasonal_evidence(fit)["bayes_factor_no_cycle"].item() == pytest.approx(
        exact, rel=0.01
    )


def test_a_peak_at_the_turn_of_the_year_is_averaged_on_the_circle():
    frame = brands(2, 156)
    frame["units"] *= np.exp(
        0.6 * np.cos(2 * np.pi * frame["week"].dt.isocalendar()["week"].astype(int) / 52)
    )
    row = (
        quick(*threshold(frame[frame["brand"] == "b2"]), "gibbs", warmup=30, draws=100)
        .summary()
        .loc["season.peak[b2]"]
    )
    assert min(row["mean"], 52 - row["mean"]) < 2
    assert row["sd"] < 2


def test_forecasts_match_a_simulation_and_ignore_the_new_tables_target():
    frame = brands(2, 80)
    cut = frame["week"].unique()[70]
    past, future = frame[frame["week"] < cut], frame[frame["week"] >= cut]
    fit = quick(*threshold(past), "map")
    ahead = fit.predict(future)
    pd.testing.assert_frame_equal(ahead, fit.predict(future.drop(columns="units")))
    pd.testing.assert_frame_equal(
        fit.predict(frame.drop(columns="units")).loc[past.index], fit.predict()
    )
    value, whole = fit.summary()["mean"], td.Panel.from_frame(frame, time="week", item="brand")
    persistence = value["lag[b1, persistence]"]
    noise = value["noise[b1]"]
    one_step = fit.model(whole)[0].detach().numpy()
    actual, rng = np.log(frame["units"][:80].to_numpy()), np.random.default_rng(0)
    y = np.full(200_000, actual[69])
    for t in range(70, 80):
        y = one_step[t] + persistence * (y - actual[t - 1]) + noise * rng.standard_normal(len(y))
        np.testing.assert_allclose(
            ahead.loc[t, ["mean", "lower", "upper"]].astype(float),
            [np.exp(y).mean(), *np.exp(np.quantile(y, [0.05, 0.95]))],
            rtol=0.01,
        )
    assert (np.diff((ahead["upper"] / ahead["lower"])[:10]) > -1e-12).all()
    np.testing.assert_allclose(np.log(fit.predict()["median"][1:70]), one_step[1:70])


def test_gaps_week_53_short_series_and_a_brand_without_large_changes_all_fit():
    frame = brands(4, 280)
    assert (frame["week"].dt.isocalendar()["week"] == 53).any()
    frame.loc[frame["brand"] == "b2", "price"] = 3 + 0.01 * (np.arange(280) % 2)
    frame.loc[frame["brand"] == "b3", ["price", "feature"]] = [2.0, 0]
    frame = frame.drop([10, 11, 50, *range(840, 1100)])
    with (
        pytest.warns(td.DataWarning, match="3 period.*no row.*lack the period"),
        pytest.warns(td.DataWarning, match="never varies over time for products 'b3'"),
    ):
        model, panel = threshold(frame)
    assert model.prepare(panel).observed[0, 9:14].tolist() == [True, False, False, False, True]
    fit = quick(model, panel, "gibbs", warmup=30, draws=50)
    pooled = A.price_regimes(fit).set_index(["brand", "regime"])["from_pool"]
    assert (pooled["b1"].tolist(), pooled["b2"].tolist(), pooled["b3"].all()) == (
        [False] * 3,
        [False, True, True],
        True,
    )
    assert np.isfinite(fit.predict(frame)[["mean", "lower", "upper"]]).all().all()


def test_bad_prices_and_traits_are_named():
    frame, traits = brands(), pd.DataFrame({"brand": ["b1", "b2", "b3"], "size": [1.0, 2.0, 3.0]})
    with pytest.raises(td.DataError, match="'price' is zero or negative"):
        threshold(frame.assign(price=frame["price"].mask(frame.index == 3, -1)))
    for table, message in (
        (traits[1:], "no row for series 'b1'"),
        (traits.assign(size=[1, None, 3]), "'size'.*'b2'"),
        (pd.concat([traits, traits]), "repeat"),
        (traits.rename(columns={"brand": "Brand"}), "Did you mean 'Brand'"),
    ):
        with pytest.raises(td.DataError, match=message):
            threshold(frame, traits=table)


def test_derived_traits_match_a_case_worked_by_hand():
    frame = pd.DataFrame(
        {
            "week": [1, 2, 3, 4] * 2,
            "brand": list("aaaabbbb"),
            "units": [3.0] * 4 + [1.0] * 4,
            "price": [2, 1, 2, 2, 4, 4, 3, 3],
        }
    )
    traits = A.derive_traits(
        td.Panel.from_frame(frame, time="week", item="brand"), "units", "price"
    ).set_index("brand")
    expected = {
        "brand size": [0.75, 0.25],
        "market leader": [1, 0],
        "relative promotion frequency": [1 / 3, 2 / 3],
        "relative promotion depth": [1.5, 0.75],
    }
    np.testing.assert_allclose(traits[list(expected)].T, list(expected.values()))


@pytest.mark.filterwarnings("default")
@pytest.mark.needs("dominicks_tuna")
def test_tuna_from_the_command_line(shared_data, tmp_path, capsys):
    spec = Path(__file__).parents[2] / "examples" / "tuna.toml"
    main(
        [
            "fit",
            str(spec),
            "--data",
            str(shared_data / "dominicks_tuna" / "sales.csv"),
            "--out",
            str(tmp_path),
        ]
    )
    assert "gibbs converged" in capsys.readouterr().out
    assert pd.read_csv(tmp_path / "price_regimes.csv")["mean"].median() < -1
