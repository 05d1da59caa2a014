import torch

from tests.helpers import mix, sales
from torchdemand.inference.best_target import best_target
from torchdemand.inference.rescaling import Rescaling


def test_any_rescaling_is_an_exact_change_of_variables():
    signs = {"search": "free", "price": "-"}
    model, panel = mix(sales(2, 30), likelihood="student_t", signs=signs)
    plain, target = best_target(model, panel), best_target(model, panel)
    torch.manual_seed(0)
    start = x = target.start()
    for param in (param for param in target.free if param.has_learned_prior):
        precision = 300 * torch.rand_like(param.start)
        x = target.rescale(
            x, Rescaling(param, precision, 0.1 * precision * torch.randn_like(precision))
        )
    assert len(target.rescaled) == 4
    torch.testing.assert_close(target.values(x), plain.values(start))

    def unscaled(point):
        return plain.position(target.values(point[None]))[0]

    for point in x + 0.3 * torch.randn(3, target.dimension):
        change = torch.autograd.functional.jacobian(unscaled, point).slogdet().logabsdet
        expected = plain.value_and_grad(unscaled(point)[None])[0] + change
        torch.testing.assert_close(target.value_and_grad(point[None])[0], expected)
