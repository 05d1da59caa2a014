import warnings

import pandas as pd
import pytest
import torch

import torchdemand as td
from tests.helpers import assert_same_law, assert_same_posterior, brands, pyro_nuts, threshold
from torchdemand.core.param import substitute
from torchdemand.inference.gibbs.plan import blocks_for
from torchdemand.inference.gibbs.threshold.thresholds import ThresholdBlock
from torchdemand.inference.prior import prior_draws

P = td.priors
PAPER = {"baseline": "fixed", "shrink": False}
TIGHT = {
    "noise": P.RootInverseGamma(4, 0.2),
    "lag": P.Normal(0.2, 0.2, relative=True),
    "effects": P.Normal(-1, 1),
    "amplitude": P.HalfNormal(0.3),
}


POOLED = {
    "lag.mean": P.Normal(0.2, 0.2, relative=True),
    "lag.spread": P.LogNormal(-2.5, 0.4, relative=True),
}


@pytest.mark.parametrize("variant", ["the paper's", "learned sharpness", "stores"])
def test_geweke(variant):
    """Each chain has its own simulated series, whose lagged values are regressors."""
    chains, traits = 1000, pd.DataFrame({"brand": ["b1", "b2", "b3"], "size": [1.0, 2, 4]})
    frame = brands(3, 20).assign(week=lambda f: f.groupby("brand").cumcount()).drop([7, 30])
    arguments = {"traits": traits, "period": 5, "priors": TIGHT}
    if variant == "stores":
        frame["store"] = (frame["brand"] == "b3") + 1
        frame["brand"] = frame["brand"].replace("b3", "b1")
        arguments["priors"] = {
            k: x for k, x in TIGHT.items() if k not in ("lag", "amplitude")
        } | POOLED
        arguments["traits"] = traits[:2]
    elif variant == "the paper's":
        arguments |= PAPER
    else:
        arguments["sharpness"] = P.LogNormal(3, 0.7)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", td.DataWarning)
        group = "store" if "store" in frame else None
        panel = td.Panel.from_frame(frame, time="week", group=group, item="brand")
        model = td.ThresholdPricing(panel, "units", "price", ["feature"], **arguments)
    torch.manual_seed(0)
    params, batch, lag = model.params, model.prepare(panel), model.terms["lag"]
    thresholds, seasonal = blocks_for(model, panel, chains, 0)
    assert isinstance(thresholds, ThresholdBlock)
    data, fixed = thresholds.data, thresholds.data.columns
    features = batch.terms["lag"]["features"]

    def observe():
        persistence = lag.by_series()[:, 0]
        rest, y = model(batch) - persistence * features[0], batch.target.repeat(chains, 1, 1)
        errors = model.likelihood.spread() * torch.randn_like(y)
        lagged = torch.zeros_like(y)
        for t in range(1, y.shape[-1]):
            lagged[..., t] = (y[..., t - 1] - lag.centre[0, :, 0]) if t > 1 else 0
            # After a masked period, the series restarts from its actual value.
            lagged[..., t] = torch.where(
                batch.observed[:, t - 1], lagged[..., t], features[0, :, t]
            )
            y[..., t] = rest[..., t] + persistence[..., 0] * lagged[..., t] + errors[..., t]
        data.target, data.columns = y * data.mask, fixed.repeat(chains, 1, 1, 1)
        data.columns[:, :, 1] = lagged * data.mask
        thresholds.tabulate()
        seasonal.tabulate()

    def run(sweeps):
        state = {params[name]: value for name, value in prior_draws(model, chains).items()}
        start, data.hinges = dict(state), []
        with substitute(state), torch.no_grad():
            for sweep in range(max(sweeps, 1)):
                observe()
                for block in (thresholds, seasonal) if sweep < sweeps else ():
                    block.update(state, adapting=False)
            persistence = lag.by_series()[:, 0]
            predictor = model(batch) + persistence * (data.columns[:, :, 1] - features[0])
            fit = model.likelihood.log_density(predictor, data.target, batch.observed).sum((1, 2))
        assert not sweeps or all((state[p] != start[p]).double().mean() > 0.9 for p in state)
        return {name: state[param] for name, param in params.items()} | {"log-likelihood": fit}

    assert_same_law(run(12), run(0))


def test_gibbs_agrees_with_pyro_nuts():
    frame = brands(2, 40).assign(week=lambda f: f.groupby("brand").cumcount())
    priors = TIGHT | {
        "covariance": P.InverseWishart(30, 15),
        "week.scale": P.RootInverseGamma(20, 0.2),
    }
    model, panel = threshold(frame, period=4, controls=[], priors=priors, **PAPER)
    ours = td.fit(model, panel, progress=False, warmup=100).result.draws
    theirs = pyro_nuts(model, panel, ours, 280)
    for draws in (ours, theirs):
        draws["season.peak"] = (draws["season.peak"] * torch.pi / 2).cos()
    assert_same_posterior(ours, theirs)
