"""Channels that may do nothing, and the evidence that one works."""

import numpy as np
import pytest
import torch

import torchdemand as td
from tests import helpers
from tests.modules.media.test_pool import log_roi
from torchdemand.modules.media import idle
from torchdemand.modules.media.money import is_money
from torchdemand.priors import LogNormal

pytestmark = pytest.mark.filterwarnings("ignore::torchdemand.errors.DataWarning")


def test_the_signed_scale_has_the_inverse_and_the_slope_that_it_states():
    logs = torch.linspace(-12, 6, 50, dtype=torch.float64, requires_grad=True)
    signed = idle.to_signed(logs.exp())
    torch.testing.assert_close(idle.from_signed(signed).log(), logs)
    (slope,) = torch.autograd.grad(signed.sum(), logs)
    torch.testing.assert_close(idle.log_slope(logs.exp()), slope.log())


@pytest.mark.slow
@pytest.mark.parametrize("regions", [1, 2])
def test_where_the_data_say_nothing_the_sampler_gives_the_prior_and_even_odds(regions):
    deaf = {"noise": LogNormal(7.0, 0.01, relative=True)}
    model, panel = helpers.moving_mix(helpers.sales(regions, 20), priors=deaf)
    prior = td.fit(model, panel, "prior", draws=4000)
    sampled = helpers.quick(model, panel, chains=8, warmup=150, draws=400)
    for share in (0.1, 0.3, 0.6, 0.9):
        below = log_roi(sampled) < log_roi(prior).quantile(share)
        found, error = helpers.mean_and_error(below.double().mean(-1))
        assert abs(found - share) < 4 * np.hypot(error, (share * (1 - share) / 4000) ** 0.5)
    for fit in (prior, sampled):
        np.testing.assert_allclose(td.analysis.roi(fit)["evidence"], 0.5, atol=0.1)


@pytest.mark.slow
def test_idle_channels_reach_zero_and_leave_the_others_alone():
    simulation = td.simulate.business("idle", seed=0)
    truth, panel = simulation.truth["roi"], td.Panel.from_frame(simulation.frame, "week")
    model = td.MarketingMix(panel, "sales", truth.index)
    fit = td.fit(model, panel, chains=4, min_ess=100, max_rhat=1.05, progress=False)
    roi, works = td.analysis.roi(fit), truth > 0
    assert works.sum() == 2
    assert (roi["lower"][~works] < 0.05).all()
    assert roi["evidence"][~works].max() < 0.3 < 0.9 < roi["evidence"][works].min()
    assert truth.between(roi["lower"], roi["upper"])[works].all()

    table = fit.check(placebo=True, recovery=True).set_index("check")
    assert table.loc["placebo", "figure"] < 0.8
    recovered = table.loc["recovery"].set_index("subject")["figure"]
    assert set(recovered.index) == set(truth.index)
    np.testing.assert_allclose(recovered[["tv", "print"]], 1, atol=0.25)


@pytest.mark.slow
def test_the_recovery_check_names_a_channel_too_small_to_see():
    frame = td.simulate.business("clean").frame
    frame["print"] /= 1000
    panel = td.Panel.from_frame(frame, "week")
    model = td.MarketingMix(panel, "sales", ["tv", "search", "social", "print"])
    table = helpers.quick(model, panel, warmup=80, draws=80).check(recovery=True)
    status = table[table["check"] == "recovery"].set_index("subject")["status"]
    assert status["tv"] == "pass" != status["print"]


def test_only_a_target_in_money_limits_the_expected_roi():
    frame = helpers.sales(1, 40)
    frame[helpers.MEDIA] *= 0.004 * frame["sales"].sum() / frame[helpers.MEDIA].sum().sum()

    def expected(target="sales", **arguments):
        renamed = frame.rename(columns={"sales": target})
        model = helpers.moving_mix(renamed, target=target, **arguments)[0]
        return model.params["media.pool.roi"].start.item()

    assert expected() < 5
    assert expected("visits") > 30
    assert expected("visits", unit_value=20.0) * 20 < 10


def test_a_prior_that_rules_out_an_idle_channel_gives_no_evidence():
    model, panel = helpers.moving_mix(helpers.sales(1, 30), roi_priors={"tv": LogNormal(0, 1)})
    evidence = td.analysis.roi(td.fit(model, panel, "prior", draws=20))["evidence"]
    assert evidence.isna().to_dict() == {"tv": True, "search": False}


@pytest.mark.parametrize(
    ("expected", "names"),
    [
        (True, ["sales", "order_revenue", "Sales after discount", "country_sales", "orders_eur"]),
        (False, ["sales_units", "europe_orders", "customer count", "visits"]),
        (None, ["y", "kpi"]),
    ],
)
def test_a_targets_name_tells_money_from_a_count(expected, names):
    assert [is_money(name) for name in names] == [expected] * len(names)
