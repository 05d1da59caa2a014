"""Gradients through a function whose steps autograd may not see, such as those in NumPy."""

from collections.abc import Callable

import torch
from torch import Tensor

Function = Callable[[Tensor], dict[str, Tensor]]


def is_traced(function: Function, x: Tensor) -> bool:
    """Whether autograd agrees with finite differences for a function of positive x, near x."""
    direction = _typical_size(x) * (1.5 + _irregular_weights(x))
    point = (x.detach() + 0.1 * direction).requires_grad_()
    try:
        outputs = _float_outputs(function(point))
        sums = [(value * _irregular_weights(value)).nansum() for value in outputs.values()]
        total = torch.stack(sums).sum()
        traced = (torch.autograd.grad(total, point)[0] * direction).sum()
    except RuntimeError:  # the function leaves torch, or its outputs have no graph
        return False
    step = torch.finfo(total.dtype).eps ** (1 / 3)
    ahead, behind = (function(point.detach() + sign * step * direction) for sign in (1, -1))
    slopes = [((ahead[key] - behind[key]) / (2 * step)).nan_to_num(0) for key in outputs]
    numeric = sum((slope * _irregular_weights(slope)).sum() for slope in slopes)
    return bool((traced - numeric).abs() <= 100 * step * sum(slope.norm() for slope in slopes))


def linearised(function: Function, x: Tensor) -> dict[str, Tensor]:
    """The function's value, with a gradient from a forward difference in each element of x."""
    point = x.detach()
    outputs = function(point)
    floats = _float_outputs(outputs)
    step = _typical_size(x) * max(torch.finfo(value.dtype).eps for value in floats.values()) ** 0.5
    # Few outputs depend on one element, so the slopes are kept as (output, element, slope).
    entries: dict[str, list[tuple[Tensor, Tensor, Tensor]]] = {key: [] for key in floats}
    for element in range(x.numel()):
        moved = point.flatten().clone()
        moved[element] += step
        ahead = function(moved.view_as(x))
        for key, value in floats.items():
            slope = ((ahead[key] - value) / step).nan_to_num(0).flatten()
            rows = slope.nonzero()[:, 0]
            entries[key].append((rows, torch.full_like(rows, element), slope[rows]))
    zero = (x - point).flatten()
    for key, value in floats.items():
        rows, elements, slopes = map(torch.cat, zip(*entries[key], strict=True))
        if len(rows):
            linear = (slopes * zero[elements]).to(value.dtype)
            outputs[key] = value.flatten().index_add(0, rows, linear).view(value.shape)
    return outputs


def _float_outputs(outputs: dict[str, Tensor]) -> dict[str, Tensor]:
    return {k: x for k, x in outputs.items() if torch.is_tensor(x) and x.is_floating_point()}


def _typical_size(x: Tensor) -> float:
    return float(x.detach().nan_to_num(0).abs().mean()) or 1.0


def _irregular_weights(like: Tensor) -> Tensor:
    """Fixed weights with no pattern, so that errors in a weighted sum do not cancel."""
    return torch.arange(1, like.numel() + 1, device=like.device).to(like).sin().view(like.shape)
