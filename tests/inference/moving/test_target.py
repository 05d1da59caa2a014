"""The sampler's coordinates for a moving baseline leave its posterior as the model states it."""

from contextvars import ContextVar

import pytest
import torch

import torchdemand as td
from tests import helpers
from torchdemand.inference.collapse.target import best_target
from torchdemand.inference.target import Target

pytestmark = pytest.mark.filterwarnings("ignore:Masked or filled")
NEVER = ContextVar("never", default=False)
REACH = {"tv": ("tv", "often")}
BOUGHT = {"reach": REACH, "organic": ["social"], "varying": ["social", "tv"]}
GAPS = [0, 3, 4, 31, 50]
CASES = {
    "national": (1, [], {}),
    "regions": (3, [], {"signs": {"price": "-"}}),
    "gaps": (3, GAPS, {}),
    "unpooled": (2, [], {"pooling": "none", "pool_roi": False, "signs": {"tv": "free"}}),
    "logs": (2, [], {"log_target": True, "shared_noise": True, "saturation": "hill"}),
    "as bought": (2, [], BOUGHT),
    "reach alone": (1, [], {"media": ["tv"], "reach": REACH, "normalize": False}),
    "robust": (2, [3], {"likelihood": "student_t"}),
}


def target_of(case):
    regions, gaps, arguments = CASES[case]
    frame = helpers.with_frequency(helpers.sales(regions, 24)).drop(index=gaps)
    model, panel = helpers.moving_mix(frame, **arguments)
    target = best_target(model, panel)
    noise = torch.randn(3, target.dimension, generator=torch.Generator().manual_seed(0))
    return target, Target(model, panel), target.start() + 0.3 * noise


def jacobian(function, x):
    return torch.autograd.functional.jacobian(lambda y: function(y[None])[0], x)


@pytest.mark.parametrize("case", CASES)
def test_the_density_is_the_models_own_after_a_change_of_variables(case, monkeypatch):
    if case == "gaps":
        # The plain target takes gaps in torch, without the compiled floor on the yearly variances.
        monkeypatch.setattr("torchdemand.modules.baseline.moving.FIRST_ORDER", NEVER)
    target, plain, points = target_of(case)
    first, *spans, last = torch.arange(target.dimension).split(target.sizes)
    places = torch.cat([spans[target.free.index(param)] for param in plain.free])
    gaps, differences = torch.cat([first, last]), []
    for x in points:

        def natural(y, x=x):
            return target._natural(x[None].index_copy(1, places, y))[0][:, places]

        stretch = jacobian(natural, x[places]).slogdet()[1]
        expected = plain.value_and_grad(natural(x[None, places]))[0] + stretch
        # It is normal in the gaps, so they integrate out exactly. Unit steps give its curvature.
        steps = torch.eye(target.dimension, dtype=x.dtype)[gaps]
        densities, slopes = target._value_and_grad(torch.cat([x[None], x + steps]))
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


@pytest.mark.parametrize("case", [case for case in CASES if case != "robust"])
def test_the_compiled_gradient_is_that_of_the_tensors(case):
    target, _, points = target_of(case)
    compiled = target.value_and_grad(points)
    assert target.program is not None
    torch.testing.assert_close(compiled, target._value_and_grad(points), rtol=1e-7, atol=1e-7)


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
        draws.append({k: x for k, x in fit._result.draws.items() if k != "baseline.latent"})
    assert model.terms["baseline"].calibrated
    helpers.assert_same_posterior(*draws)
