"""The sampler's coordinates for a moving baseline leave its posterior as the model states it."""

import pandas as pd
import pytest
import torch

import torchdemand as td
from tests import helpers
from torchdemand.inference.best_target import best_target
from torchdemand.inference.target import Target

pytestmark = pytest.mark.filterwarnings("ignore:Masked or filled")
REACH = {"tv": ("tv", "often")}
BOUGHT = {"reach": REACH, "organic": ["social"], "varying": ["social", "tv"]}
GAPS = [0, 3, 4, 31, 50]
WEEKS = helpers.sales(1, 24)["week"]
TEST = pd.DataFrame(
    {"channel": ["tv"], "start": WEEKS[4], "end": WEEKS[15], "lift": 1e4, "standard_error": 5e3}
)


class Power(td.modules.Saturation):
    def __init__(self):
        super().__init__()
        self.power = td.Param(prior=td.priors.Beta(2, 2))

    def curve(self, x):
        return (1 + x) ** self.power() - 1


CASES = {
    "national": (1, [], {}),
    "regions": (3, [], {"signs": {"price": "-"}}),
    "gaps": (3, GAPS, {}),
    "unpooled": (2, [], {"pooling": "none", "pool_roi": False, "signs": {"tv": "free"}}),
    "logs": (2, [], {"log_target": True, "shared_noise": True, "saturation": "hill"}),
    "as bought": (2, [], BOUGHT),
    "reach alone": (1, [], {"media": ["tv"], "reach": REACH, "normalize": False}),
    "curves": (2, [], {"saturation": {"tv": Power(), "search": "hill"}}),
    "saturated first": (1, [], {"adstock_first": False}),
    "lift test": (2, [], {"lift_tests": TEST, "roi_priors": {"search": td.priors.LogNormal(0, 1)}}),
}
OTHER_ERRORS = {
    "robust": (2, [3], {"likelihood": "student_t"}),
    "robust, national": (1, [], {"likelihood": "student_t", "seasonality": 0}),
    "counts": (3, [3], {"likelihood": "negative_binomial"}),
}


def target_of(case):
    regions, gaps, arguments = (CASES | OTHER_ERRORS)[case]
    frame = helpers.with_frequency(helpers.sales(regions, 24)).drop(index=gaps)
    frame["sales"] = (frame["sales"] / 1000).round() if case == "counts" else frame["sales"]
    model, panel = helpers.moving_mix(frame, **arguments)
    target = best_target(model, panel)
    noise = torch.randn(3, target.dimension, generator=torch.Generator().manual_seed(0))
    return target, Target(model, panel), target.start() + 0.3 * noise


def jacobian(function, x):
    return torch.autograd.functional.jacobian(lambda y: function(y[None])[0], x)


@pytest.mark.parametrize("case", CASES)
def test_the_density_is_the_models_own_after_a_change_of_variables(case):
    target, plain, points = target_of(case)
    first, *spans, last = torch.arange(target.dimension).split(target.sizes)
    places = torch.cat([spans[target.free.index(param)] for param in plain.free])
    gaps, differences = torch.cat([first, last]), []
    for x in points:

        def natural(y, x=x):
            return target.unconstrained(x[None].index_copy(1, places, y))[0][:, places]

        stretch = jacobian(natural, x[places]).slogdet()[1]
        expected = plain.value_and_grad(natural(x[None, places]))[0] + stretch
        # It is normal in the gaps, so they integrate out exactly. Unit steps give its curvature.
        steps = torch.eye(target.dimension, dtype=x.dtype)[gaps]
        densities, slopes = target.torch_value_and_grad(torch.cat([x[None], x + steps]))
        slope, bend = slopes[0, gaps], (slopes[0] - slopes[1:])[:, gaps]
        found = densities[0] + 0.5 * (slope @ torch.linalg.solve(bend, slope) - bend.logdet())
        differences.append(float((found - expected).detach()))
    assert differences == pytest.approx([differences[0]] * 3, abs=1e-6)


def test_gaps_beyond_the_dense_metric_change_only_the_order(monkeypatch):
    leading, _, points = target_of("gaps")
    monkeypatch.setattr("torchdemand.inference.moving.target._DENSE_GAPS", 0)
    trailing, count = target_of("gaps")[0], leading.sizes[0]
    assert trailing.sizes[-1] == count > 0
    density, grad = trailing.value_and_grad(points.roll(-count, 1))
    torch.testing.assert_close((density, grad.roll(count, 1)), leading.value_and_grad(points))


@pytest.mark.parametrize("case", CASES | OTHER_ERRORS)
def test_the_compiled_gradient_is_that_of_the_tensors(case):
    target, _, points = target_of(case)
    compiled = target.value_and_grad(points)
    assert target.program is not None
    torch.testing.assert_close(compiled, target.torch_value_and_grad(points), rtol=1e-7, atol=1e-7)
    values, target.program = target.values(points), None
    torch.testing.assert_close(values, target.values(points))


@pytest.mark.parametrize("case", OTHER_ERRORS)
def test_the_surrogates_coordinates_give_the_models_own_density(case):
    """The path is linear in z, so z's density on the set that gives one path has a closed form."""
    target, plain, points = target_of(case)
    target.refine(points[:1])
    count, differences = target.dimension - target.unsearched, []
    for x in points:

        def path(z, x=x):
            return Target.values(target, torch.cat([x[None, :count], z], -1))[
                "baseline.latent"
            ].flatten(1)

        def natural(y, x=x):
            return target.unconstrained(torch.cat([y, x[None, count:]], -1))[0][:, :count]

        z, matrix = x[count:], jacobian(path, x[count:])
        covariance, moved = matrix @ matrix.T, matrix @ z
        of_path = -0.5 * (moved @ torch.linalg.solve(covariance, moved) + covariance.logdet())
        found = target.log_density(x[None]) + 0.5 * z @ z + of_path
        stretch = jacobian(natural, x[:count]).slogdet()[1]
        expected = plain.value_and_grad(plain.position(target.values(x[None])))[0] + stretch
        differences.append(float((found - expected).detach()))
    assert differences == pytest.approx([differences[0]] * 3, abs=1e-6)


def test_a_sampled_path_has_the_posterior_of_one_that_is_integrated_out():
    class Sampled(td.modules.Gaussian):
        def distribution(self, predictor):
            return super().distribution(predictor)

    panel = td.Panel.from_frame(helpers.sales(1, 30), time="week")
    terms = {
        "intercept": td.modules.Intercept(),
        "baseline": td.modules.MovingBaseline(yearly=False),
    }
    noise, draws = td.priors.LogNormal(-3.0, 0.3, relative=True), []
    for likelihood in (td.modules.Gaussian, Sampled):
        model = td.Model(panel, likelihood("sales", noise=noise), terms)
        fit = helpers.quick(model, panel, chains=16, warmup=80, draws=80)
        draws.append({k: x for k, x in fit.result.draws.items() if k != "baseline.latent"})
    assert model.terms["baseline"].calibrated
    helpers.assert_same_posterior(*draws)
