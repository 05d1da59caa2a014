import pytest
import torch

import torchdemand as td
from tests.helpers import mix, sales
from torchdemand.core.param import substitute
from torchdemand.core.threads import one_thread
from torchdemand.inference.best_target import best_target

P = td.priors
MODELS = {
    "national": (1, {"signs": {"price": "+"}}),
    "regional": (3, {"signs": {"price": "-"}, "trend": 2}),
    "two blocks of lanes": (11, {}),
    "unpooled": (2, {"pooling": "none", "signs": {"tv": "free"}, "shared_noise": True}),
    "pooled": (2, {"pooling": "full", "log_target": True}),
    "unsigned": (2, {"signs": {"tv": "free", "search": "free"}}),
    "fixed features": (2, {"adstock": "none", "saturation": "none"}),
    "plain term": (2, {"priors": {"controls": P.StudentT(4, 0, 0.1, relative=True)}}),
    "plain mean": (2, {"priors": {"media.mean": P.LogNormal(-2, 1, relative=True)}}),
}


@pytest.fixture(params=MODELS)
def target(request):
    regions, arguments = MODELS[request.param]
    with pytest.warns(td.DataWarning, match="no row"):
        return best_target(*mix(sales(regions, 30).drop(7), **arguments))


def points(target, count=4):
    torch.manual_seed(0)
    return target.start() + 0.5 * torch.randn(count, target.dimension, dtype=torch.float64)


def test_the_hand_written_gradient_matches_autograd(target):
    x = points(target)
    fastest, target.program = target.value_and_grad(x), None
    compiled = target.value_and_grad(x), target.values(x, draw=False)
    target.marginal.compiled = False
    torch.testing.assert_close(compiled, (target.value_and_grad(x), target.values(x, draw=False)))
    torch.testing.assert_close(fastest, compiled[0])


def test_the_collapse_is_an_exact_change_of_variables(target):
    """The joint density at the built coefficients, times their Jacobian, is the collapsed one."""
    model, differences = target.model, []
    target.marginal.compiled = False
    for x in points(target):
        values, pieces = target.unpack(x[None])
        with substitute(values):
            varying, sources = target._rows(1), target._sources(pieces)
        rest, u = sources.tensor_split([target.sources.size], -1)

        def built(u, varying=varying, rest=rest):
            coefficients = target.marginal.coefficients(varying, torch.cat([rest, u[None]], -1))
            return torch.cat([each.flatten() for each in coefficients])

        jacobian = torch.autograd.functional.jacobian(built, u[0])
        with model.using(target.values(x[None], draw=False)):
            joint = -model.loss(target.batch) + jacobian.slogdet().logabsdet
        joint += sum(
            p.domain.log_jacobian(raw).sum()
            for p, raw in zip(target.free, pieces[1:-1], strict=True)
        )
        differences.append(joint - target.value_and_grad(x[None])[0])
    assert torch.cat(differences).std() < 1e-7


def test_a_sign_that_the_data_contradicts_by_thousands_of_errors_stays_finite():
    frame = sales(2, 60)
    frame["sales"] *= 1e-3
    frame["sales"] += 1e6 - 1e5 * frame["price"]
    target = best_target(
        *mix(frame, signs={"price": "+"}, priors={"noise": P.LogNormal(-9, 0.1, relative=True)})
    )
    x = target.start()
    assert all(each.isfinite().all() for each in target.value_and_grad(x))
    assert (target.values(x)["controls"] >= 0).all()


def test_a_wild_point_is_a_divergence_not_an_exception(target):
    for size in (-1e4, 1e4):
        density, _ = target.value_and_grad(target.start() + size)
        assert not density > target.value_and_grad(target.start())[0]


@pytest.mark.parametrize("compiled", [True, False])
def test_chains_split_across_threads_give_the_same_gradient(compiled, two_threads, monkeypatch):
    target = best_target(*mix(sales()))
    target.program = target.program if compiled else None
    x = target.start() + torch.linspace(-0.3, 0.3, 5)[:, None]
    with one_thread():
        whole = target.value_and_grad(x)
    monkeypatch.setattr("torchdemand.inference.target._THREADED_CELLS", 0)
    torch.testing.assert_close(target.value_and_grad(x), whole)
