"""The moving baseline against a dense multivariate normal, built here from its definition."""

import numpy as np
import pandas as pd
import pytest
import torch

import torchdemand as td
from torchdemand.core.runtime import first_order
from torchdemand.modules import Gaussian, Intercept, MovingBaseline

pytestmark = pytest.mark.filterwarnings("ignore::torchdemand.errors.DataWarning")

# Regions, items, periods, their frequency, and which rows are dropped.
CASES = {
    "national": (1, 1, 130, "7D", lambda t: t["period"] < 0),
    "national with gaps": (1, 1, 130, "7D", lambda t: t["period"].isin([1, 40, 41, 42, 90])),
    "regions": (3, 1, 70, "7D", lambda t: t["period"] == 30),
    "a late start": (3, 1, 70, "7D", lambda t: (t["region"] == 1) & (t["period"] < 20)),
    "ragged items": (3, 2, 30, "7D", lambda t: t.index % 11 == 3),
    "daily": (2, 1, 150, "D", lambda t: t.index % 17 == 5),
    "monthly": (2, 1, 40, "MS", lambda t: t.index == 7),
}


def build(case):
    regions, items, periods, frequency, dropped = CASES[case]
    keys = pd.MultiIndex.from_product([range(regions), range(items), range(periods)])
    frame = keys.to_frame(index=False, name=["region", "item", "period"])
    frame["date"] = pd.date_range("2021-01-04", periods=periods, freq=frequency)[frame["period"]]
    rng = np.random.default_rng(0)
    frame["y"] = np.exp(rng.normal(frame["period"] / periods + frame["region"], 0.1))
    panel = td.Panel.from_frame(frame[~dropped(frame)], "date", "region", "item")
    model = td.Model(panel, Gaussian("y"), {"intercept": Intercept(), "base": MovingBaseline()})
    for param in model.params.values():
        param.raw.data += torch.from_numpy(rng.normal(0, 0.4, param.shape))
    return model, panel


def covariance(model, panel, periods):
    """Of the baseline and of the noise, over all series and the first `periods`, in sizes."""
    term, value = model.terms["base"], {name: p() for name, p in model.params.items()}
    season, clock = map(torch.from_numpy, term._calendar(np.arange(periods)))
    t, per_year, count = (
        torch.arange(periods).double(),
        panel.timeline.periods_per_year,
        term.seasons,
    )
    waves = torch.arange(1, count).double()
    fading = 1 / (1 + (waves.minimum(count - waves) / 2.5) ** 2) ** 2
    cosines = ((season[:, None] - season)[..., None] * waves * 2 * np.pi / count).cos()
    weeks = (t[:, None] - t).abs() * 365.25 / 7 / per_year
    kernels = {
        "level": t[:, None].minimum(t) / per_year,
        "passing": value["base.persistence"] ** weeks,
        "smooth": cosines @ fading / fading.sum(),
        "sharp": (season[:, None] == season).double() - 1 / count,
        "shock": torch.eye(periods).double(),
    }

    def copy(name):
        used = [k for k in kernels if f"base.{name}.{k}" in value]
        fixed = 0.1**2 + 0.05**2 * clock[:, None] * clock
        return sum((value[f"base.{name}.{k}"] ** 2 * kernels[k] for k in used), fixed * bool(used))

    noise = value["noise"].expand(panel.shape[0])
    relative = (noise / noise.log().mean().exp()) ** 2
    same_item = torch.from_numpy(panel.series_item[:, None] == panel.series_item).double()
    baseline = torch.kron(relative.diag(), copy("own")) + torch.kron(same_item, copy("shared"))
    return baseline, (noise**2).repeat_interleave(periods).diag()


def residuals(model, panel):
    batch = model.prepare(panel)
    size = batch.terms["base"]["size"]
    return (batch.target - model.without_baseline(batch)) / size, size, batch.observed


@pytest.mark.parametrize("compiled", [True, False], ids=["compiled", "tensor"])
@pytest.mark.parametrize("case", CASES)
def test_the_likelihood_and_its_gradient_are_the_dense_normals(case, compiled):
    model, panel = build(case)
    residual, size, observed = residuals(model, panel)
    known = observed.flatten()
    dense = sum(covariance(model, panel, panel.shape[1]))[known][:, known]
    law = torch.distributions.MultivariateNormal(0 * residual[observed], dense)
    expected = law.log_prob(residual[observed]) - size[observed].log().sum()
    with first_order() if compiled else torch.enable_grad():
        found = model.log_likelihood(panel).sum()
    torch.testing.assert_close(found, expected, rtol=1e-7, atol=1e-6)
    raws = list(model.parameters())
    slopes = (torch.autograd.grad(each, raws) for each in (found, expected))
    torch.testing.assert_close(*slopes, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("case", ["national with gaps", "regions", "ragged items", "monthly"])
@torch.no_grad()
def test_paths_and_forecasts_are_the_dense_conditionals(case):
    model, panel = build(case)
    residual, _, observed = residuals(model, panel)
    length = panel.shape[1] + 8
    baseline, noise = covariance(model, panel, length)
    known = torch.nn.functional.pad(observed, (0, 8)).flatten()
    gain = torch.linalg.solve((baseline + noise)[known][:, known], baseline[known]).T
    mean = (gain @ residual[observed]).reshape(-1, length)
    spread = (baseline - gain @ baseline[known] + noise).diag().sqrt().reshape(-1, length)

    fit = td.Fit.from_model(model)
    torch.testing.assert_close(fit.model.terms["base"].path()[:, :length], mean, rtol=0, atol=1e-6)
    series, periods = np.indices(mean.shape).reshape(2, -1)
    dates = panel.timeline.spanning(0, length - 1).labels[periods]
    rows = panel.key_frame(series).assign(date=dates)
    table = fit.predict(rows, level=0.6827)
    size = model.prepare(panel.align(rows)).terms["base"]["size"] * model.likelihood.unit
    found = (table["upper"] - table["lower"]).to_numpy().reshape(mean.shape) / (2 * size * spread)
    # From 1,000 paths, one width has a standard error of 3%.
    assert (found - 1).abs().max() < 5 * 0.03
    assert (found[:, -8:].mean() - 1).abs() < 3 * 0.03


def test_a_forecast_widens_with_its_distance_and_repeats_the_season():
    weeks = np.arange(208)
    rng = np.random.default_rng(1)
    level = rng.normal(0, 0.01, 208).cumsum()
    y = 100 * (1 + level + 0.5 * (weeks % 52 == 47) + rng.normal(0, 0.01, 208))
    panel = td.Panel.from_frame(pd.DataFrame({"week": weeks, "y": y}), "week")
    model = td.Model(panel, Gaussian("y"), {"intercept": Intercept(), "base": MovingBaseline()})
    fit = td.fit(model, panel, progress=False, min_ess=200, max_rhat=1.03)
    table = fit.predict(pd.DataFrame({"week": np.arange(208, 208 + 156)}))
    widths = (table["upper"] - table["lower"]).to_numpy().reshape(3, 52).mean(1)
    assert (np.diff(widths) > 0.1 * widths[0]).all()
    mean = table["mean"].to_numpy().reshape(3, 52)
    assert mean[0].argmax() == 47 and (abs(mean.argmax(1) - 47) <= 1).all()  # years of 52.18
    np.testing.assert_allclose(mean[:, 47] - np.median(mean, 1), 50, rtol=0.15)
