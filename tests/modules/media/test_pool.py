"""The prior on ROI that channels share."""

import numpy as np
import pytest
import scipy.stats
import torch

import torchdemand as td
from tests import helpers
from torchdemand.modules.predictor import log_calibration
from torchdemand.priors import LogNormal


def log_roi(fit):
    """`[chain, draw, channel]`, by switching each channel off."""
    model, panel, draws = fit.model, fit.panel, fit.result.draws
    with torch.no_grad(), model.using(draws):
        drops = [
            (model.expected(panel) - model.expected(panel.assign({name: 0.0}))).sum((-2, -1))
            / panel[name].sum()
            for name in helpers.MEDIA
        ]
    return torch.stack(drops, -1).log()


def standardised(fit):
    draws = fit.result.draws
    centre, spread = draws["media.pool.roi"].log(), draws["media.pool.spread"]
    return (log_roi(fit) - centre[..., None]) / spread[..., None]


@pytest.mark.parametrize("regions", [1, 2])
def test_roi_has_the_stated_prior_in_prior_draws_and_where_the_data_say_nothing(regions):
    deaf = {"noise": LogNormal(7.0, 0.01, relative=True)}
    model, panel = helpers.moving_mix(helpers.sales(regions, 20), priors=deaf, pool_roi=True)
    law = scipy.stats.logistic(scale=3**0.5 / np.pi)
    prior = standardised(td.fit(model, panel, "prior", draws=1000))
    assert scipy.stats.kstest(prior.flatten(), law.cdf).pvalue > 0.001
    sampled = standardised(helpers.quick(model, panel, chains=8, warmup=150, draws=250))
    for channel in sampled.unbind(-1):
        for share in (0.1, 0.5, 0.9):
            found, error = helpers.mean_and_error((channel < law.ppf(share)).double())
            assert abs(found - share) < 4 * error


def test_a_target_in_other_units_gives_roi_in_those_units():
    frame = helpers.sales(1, 40)
    in_money, in_orders = (
        helpers.moving_mix(frame.assign(sales=frame["sales"] / worth), pool_roi=True)
        for worth in (1, 250)
    )
    first, second = (
        td.analysis.roi(td.fit(*each, "prior", draws=50))["mean"] for each in (in_money, in_orders)
    )
    np.testing.assert_allclose(first, 250 * second, rtol=1e-6)


def test_a_users_prior_takes_a_channel_out_of_the_pool():
    frame = helpers.sales(1, 40)
    model, panel = helpers.moving_mix(frame, roi_priors={"tv": LogNormal(np.log(30), 0.05)})
    assert model.terms["media"].pooled == ["search"]
    tv = log_roi(td.fit(model, panel, "prior", draws=400))[..., 0]
    assert scipy.stats.kstest(tv.flatten(), "norm", (np.log(30), 0.05)).pvalue > 0.001
    model, _ = helpers.moving_mix(frame, priors={"media[search]": td.priors.HalfNormal(1e3)})
    assert model.terms["media"].pooled == ["tv"]


def test_rounding_makes_no_mode_where_a_huge_ceiling_meets_a_dead_curve():
    model, _panel = helpers.moving_mix(helpers.sales(1, 40))
    values = {
        name: param().detach().expand(200, *param.shape) for name, param in model.params.items()
    }
    sizes = torch.logspace(12, 18, 200, dtype=torch.float64)[:, None].expand(-1, 2)
    far = {"media": sizes, "media.saturation.scale": sizes, "media.saturation.shape": 1 + 0 * sizes}
    with torch.no_grad(), model.using(values | far):
        priors = sum(param.log_prior(param()) for param in model.params.values())
        assert (priors + log_calibration(model) < -1e6).all()
