import pytest
import torch

import torchdemand as td
from tests import helpers
from torchdemand import testing
from torchdemand.modules import Gaussian, Intercept, Saturation, Term
from torchdemand.modules.media.adstock import ADSTOCKS
from torchdemand.modules.media.saturation import SATURATIONS

P = td.penalties


def with_gaps(frame):
    return frame.assign(sales=frame["sales"].mask(frame.index.isin([7, 50])))


MODELS = {
    "default mix": lambda: helpers.moving_mix(with_gaps(helpers.sales(2, 70))),
    "default system": lambda: helpers.moving_system(helpers.shelf(4, 30)),
    "sampled baseline": lambda: helpers.moving_mix(helpers.sales(2, 30), likelihood="student_t"),
    "mix": lambda: helpers.mix(helpers.sales(), trend=True),
    "robust mix": lambda: helpers.mix(helpers.sales(), likelihood="student_t"),
    "system": lambda: helpers.system(helpers.shelf(), "hierarchical_horseshoe"),
    "sparse": lambda: helpers.sparse(helpers.deals()),
    "threshold": lambda: helpers.threshold(helpers.brands()),
    "var": lambda: helpers.var(helpers.chain()),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Masked or filled")
@pytest.mark.parametrize("name", MODELS)
def test_the_ready_models_pass(name):
    testing.check_model(MODELS[name]()[0])


@pytest.mark.slow
@pytest.mark.parametrize("kind", [*ADSTOCKS.values(), *SATURATIONS.values()])
def test_the_built_in_layers_pass(kind):
    testing.check_layer(kind())


@pytest.mark.slow
@pytest.mark.parametrize("prior", [td.priors.Horseshoe(), td.priors.Lasso(), td.priors.StudentT(3)])
def test_the_built_in_priors_pass(prior):
    testing.check_prior(prior)


@pytest.mark.parametrize(
    "penalty", [P.L1(1), P.AlphaNorm(0.3, 1), P.ElasticNet(strength=1), P.Fusion(0.1, P.L1(0.2))]
)
def test_the_built_in_penalties_pass(penalty):
    testing.check_penalty(penalty)


class Faulty(Term):
    def __init__(self, fault):
        super().__init__(["price"])
        self.fault, self.slope = fault, td.Param(prior=td.priors.Normal(0, 1))
        self.offset = torch.rand(()).item() if fault == "saved" else 0.0

    def forward(self, data):
        slope = self.slope().detach() if self.fault == "gradients" else self.slope()
        slope = slope.mean() if self.fault == "leading axes" else slope
        price = data["price"] * torch.ones(1) if self.fault == "device" else data["price"]
        price = price - price.mean() if self.fault == "later rows" else price
        return slope[..., None, None] * price + self.offset


@pytest.mark.parametrize("fault", ["gradients", "leading axes", "later rows", "device", "saved"])
def test_each_fault_of_a_term_is_caught(frame, fault):
    panel = td.Panel.from_frame(frame, "week", "region")
    model = td.Model(panel, Gaussian("sales"), {"intercept": Intercept(), "own": Faulty(fault)})
    with pytest.raises(AssertionError, match=fault):
        testing.check_model(model)


class Unusual(Term):
    """It is right in a plain call, but not under one of torch's transforms."""

    def __init__(self, fault):
        super().__init__(["price"])
        self.fault, self.slope, self.kept = fault, td.Param(prior=td.priors.Normal(0, 1)), {}
        self.register_buffer("table", torch.ones(2, 3).T if fault == "safetensors" else None)

    def forward(self, data):
        slope, price = self.slope()[..., None, None], data["price"]
        if self.fault == "inference_mode":
            price = price * self.kept.setdefault(price.dtype, torch.ones_like(price))
            slope = slope * self.kept[price.dtype]
        if self.fault == "torch.func" and (slope > 100).any():
            slope = slope * 0
        if self.fault == "one graph" and (price < 0).any():
            price = price * 0
        return slope * price


@pytest.mark.slow
@pytest.mark.parametrize("fault", ["inference_mode", "safetensors", "torch.func", "one graph"])
def test_each_fault_under_a_transform_is_caught(frame, fault):
    panel = td.Panel.from_frame(frame, "week", "region")
    model = td.Model(panel, Gaussian("sales"), {"own": Unusual(fault)})
    testing.check_model(model, transforms=False)
    with pytest.raises(AssertionError, match=fault):
        testing.check_model(model)


def test_fit_refuses_a_term_that_mixes_the_chains(frame):
    model, panel = helpers.mix(frame, terms={"own": Faulty("leading axes")})
    with pytest.raises(ValueError, match="leading axes for chains, so check Faulty"):
        helpers.quick(model, panel)


@pytest.mark.slow
def test_a_prior_with_a_thin_tail_passes_in_the_users_units():
    class Gumbel(td.priors.Prior):
        def distribution(self):
            return torch.distributions.Gumbel(0.0, 1.0)

    testing.check_prior(Gumbel())


def test_a_wrong_prox_and_an_unbatched_curve_are_caught():
    class Forgetful:
        def value(self, x):
            return x.abs().sum()

        def prox(self, x, step):
            return torch.nn.functional.softshrink(x, 0.5)

    class Summed(Saturation):
        def __init__(self):
            super().__init__()
            self.power = td.Param(prior=td.priors.Beta(2, 2))

        def curve(self, x):
            return x ** self.power().mean()

    with pytest.raises(AssertionError, match="not the minimiser"):
        testing.check_penalty(Forgetful())
    with pytest.raises(AssertionError, match="leading axes"):
        testing.check_layer(Summed())
