"""`td.fit(method="proximal")`: any model's penalised mode, by `ProximalGradient`."""

from collections.abc import Callable, Iterable
from functools import partial

import torch
from torch import Tensor

from torchdemand.core import random
from torchdemand.core.component import copy_of
from torchdemand.core.curvature import HessianProbe
from torchdemand.core.param import Param
from torchdemand.data.panel import Panel
from torchdemand.errors import check_count
from torchdemand.inference.optimize.mode import as_one_draw, learned_scales
from torchdemand.inference.optimize.proximal import ProximalGradient
from torchdemand.inference.progress import Progress
from torchdemand.inference.result import Result, optimality
from torchdemand.inference.starts import starting_values
from torchdemand.modules.model import Model
from torchdemand.penalties.base import is_built_in
from torchdemand.penalties.elementwise import Elementwise

_PROBES = 12
_CHECK_EVERY = 10
_RESCALE_EVERY = 300


def proximal_mode(
    model: Model,
    panel: Panel,
    progress: Progress,
    *,
    tolerance: float = 1e-4,
    max_steps: int = 10_000,
) -> Result:
    """Minimise `model.loss` plus the penalties in float64, with learned scales held as in `map`.

    It starts from the unpenalised mode, since zero is a local minimum of a non-convex penalty.
    """
    precise, free = copy_of(model).double(), copy_of(model).double()
    for param in free.params.values():
        param.penalty = None
    start, held = starting_values(free, panel, 1, 0), learned_scales(precise)
    for name, param in precise.params.items():
        # Without its penalty, an element that the model never reads may have drifted anywhere.
        value = start[name][0]
        param.assign(value if param.mask is None else value.where(param.mask, param.start))
        param.raw.requires_grad_(name not in held and not param.fixed)
    moving = [param for param in precise.params.values() if param.raw.requires_grad]

    def gradients() -> list[Tensor]:
        raws = [param.raw for param in moving]
        return list(torch.autograd.grad(precise.loss(panel), raws, materialize_grads=True))

    def descend(steps: int) -> tuple[list[Tensor], Tensor, float, int]:
        """Take steps until the next rescaling."""
        lengths, gap = _step_lengths(moving, gradients), float("inf")
        groups = [{"params": [p.raw], "lr": lr} for p, lr in zip(moving, lengths, strict=True)]
        optimizer = ProximalGradient(groups)
        last = min(steps + _RESCALE_EVERY, max_steps)
        while gap > tolerance and steps < last:
            objective = optimizer.step(lambda: precise.loss(panel))
            steps = steps + 1
            scale = optimizer.param_groups[0]["scale"]
            progress.step({"objective": objective, "step_size": scale})
            if steps % _CHECK_EVERY == 0 or steps == last:
                trios = zip(moving, gradients(), lengths, strict=True)
                gap = max(_gap(*each, min(scale, 1)) for each in trios)
        return [param.raw.data for param in moving], objective, gap, steps

    progress.phase("proximal", None)
    gap, steps = float("inf"), 0
    while gap > tolerance and steps < check_count("max_steps", max_steps):
        point, objective, gap, steps = progress.stage(partial(descend, steps))
        for param, value in zip(moving, point, strict=True):
            param.raw.data = value
    precise.likelihood.estimate_from(precise)
    draws = as_one_draw(model, {name: param() for name, param in precise.params.items()})
    progress.check({"objective": float(objective), "optimality": gap}, draws)
    return Result(draws, optimality(float(objective), gap, steps, tolerance))


def _step_lengths(params: list[Param], gradients: Callable[[], list[Tensor]]) -> list[Tensor]:
    """A step length for each element: one over its Hessian row's norm, from random probes."""
    origin = [param.raw.detach() for param in params]

    def unflatten(flat: Tensor) -> list[Tensor]:
        pieces = flat.split([x.numel() for x in origin], -1)
        return [piece.reshape_as(x) for piece, x in zip(pieces, origin, strict=True)]

    def gradient(point: Tensor) -> Tensor:
        for param, x in zip(params, unflatten(point), strict=True):
            param.raw.data = x
        return _flatten(gradients())[None]

    start = _flatten(origin)
    signs = torch.stack([_flatten(map(random.randn_like, origin)).sign() for _ in range(_PROBES)])
    norms = HessianProbe(gradient, start, signs, 1e-6, gradient(start), chunk=1).row_norms()
    for param, x in zip(params, origin, strict=True):
        param.raw.data = x
    # A penalty that couples elements has a prox only for one common step.
    coupled = [p.penalty is not None and not is_built_in(p.penalty, Elementwise) for p in params]
    lengths = unflatten(norms.clamp_min(1e-3).reciprocal())
    return [x.min() if common else x for x, common in zip(lengths, coupled, strict=True)]


def _flatten(tensors: Iterable[Tensor]) -> Tensor:
    return torch.cat([x.flatten() for x in tensors])


@torch.no_grad()
def _gap(param: Param, grad: Tensor, length: Tensor, scale: float) -> float:
    """The proximal gradient's largest element, in units of its curvature."""
    if param.penalty is not None:
        step = scale * length
        grad = (param.raw - param.penalty.prox(param.raw - step * grad, step)) / step
    return float((grad * length.sqrt()).abs().max().nan_to_num(torch.inf))
