"""Analyses ask nothing of a fit beyond the `Fitted` protocol, and a refit takes options."""

import pytest

import torchdemand as td
from tests.helpers import mix, quick, sales


class Bare:
    """Exactly the protocol."""

    def __init__(self, fit):
        self.model, self.panel, self.result = fit.model, fit.panel, fit.result
        self.method, self.refit = fit.method, fit.refit


def test_the_checks_need_only_the_protocol(mix_fit):
    assert td.Fit.check(Bare(mix_fit)).equals(mix_fit.check())


@pytest.mark.filterwarnings("ignore::torchdemand.errors.ConvergenceWarning")
def test_a_refit_takes_options_and_leaves_the_fit_alone():
    fit = quick(*mix(sales(1)), "prior", draws=7, seed=3)
    assert fit.refit(fit.panel).draws().equals(fit.draws())
    assert len(fit.refit(fit.panel, draws=5).draws()) == 5
    assert fit.settings == {"method": "prior", "seed": 3, "draws": 7}
    other = fit.refit(fit.panel, method="proximal", max_steps=2)
    assert other.settings == {"method": "proximal", "seed": 3, "max_steps": 2}
