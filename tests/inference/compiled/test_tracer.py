"""A model is compiled, or the fit says which part and which operation kept it in torch."""

import re

import pytest
import torch
from torch import distributions

import torchdemand as td
from tests.helpers import mix, moving_mix, quick, sales
from torchdemand.inference.best_target import best_target

P = td.priors
BUILDS = {
    "collapsed": mix,
    "moving": moving_mix,
    "plain": lambda frame, **arguments: mix(frame, likelihood="student_t", **arguments),
}


class HalfLife(td.modules.Adstock):
    def __init__(self):
        super().__init__()
        self.weeks = td.Param(prior=P.Gamma(2.0, 1.0))

    def weight(self, lag):
        return torch.exp2(-lag / self.weeks())


class Stepped(HalfLife):
    def weight(self, lag):
        return 2 + (self.weeks() * lag).floor()


class Branching(HalfLife):
    def weight(self, lag):
        return super().weight(lag) * (1 if self.weeks().sum() > 0 else 2)


class Hidden(HalfLife):
    def weight(self, lag):
        return 1 / (1 + self.weeks().as_subclass(torch.Tensor) * lag)


class TwoModes(distributions.LogNormal):
    def log_prob(self, value):
        return torch.logaddexp(super().log_prob(value), super().log_prob(3 * value))


class Unusual(distributions.LogNormal):
    def log_prob(self, value):
        return super().log_prob(value) - torch.special.i0e(value)


class OwnPrior(P.Prior):
    def __init__(self, kind):
        super().__init__(relative=True)
        self.kind = kind

    def distribution(self):
        return self.kind(-3.0, 1.0)


@pytest.mark.parametrize("build", BUILDS)
def test_an_adstock_with_exp2_and_a_prior_with_logaddexp_are_compiled(build):
    arguments = {"adstock": HalfLife(), "priors": {"noise": OwnPrior(TwoModes)}}
    target = best_target(*BUILDS[build](sales(2, 30), **arguments))
    assert (target.program is None, target.fallback) == (False, None)


@pytest.mark.parametrize("build", BUILDS)
@pytest.mark.parametrize(
    ("arguments", "reason"),
    [
        ({"adstock": Stepped()}, r"Stepped in term 'media' needs torch for floor \(test_tracer.py"),
        ({"adstock": Branching()}, "Branching in term 'media' needs torch for reading a value"),
        ({"adstock": Hidden()}, "differed from torch's"),
        ({"priors": {"noise": OwnPrior(Unusual)}}, "OwnPrior of 'noise' needs torch for i0e"),
    ],
)
def test_the_reason_names_the_part_and_the_operation(build, arguments, reason):
    target = best_target(*BUILDS[build](sales(2, 30), **arguments))
    assert target.program is None
    assert re.search(reason, target.fallback)


@pytest.mark.parametrize("method", ["auto", "hmc"])
def test_the_fit_gives_the_reason_once(method, monkeypatch):
    monkeypatch.setattr("torchdemand.inference.hmc.hamiltonian._MAX_STEPS", 2)
    fit = quick(*mix(sales(1, 30), adstock=Stepped()), method, warmup=2, draws=4)
    assert fit.diagnostics.message.count("needs torch for floor") == 1


@pytest.mark.parametrize("build", BUILDS)
def test_the_built_in_parts_give_no_reason(build):
    target = best_target(*BUILDS[build](sales(2, 30)))
    assert (target.program is None, target.fallback) == (False, None)
