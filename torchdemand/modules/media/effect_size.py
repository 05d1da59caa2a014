"""The overall size of a channel's coefficients, whose prior a prior on ROI replaces."""

from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor

from torchdemand.core.param import Param, params_of, substitute
from torchdemand.data.panel import Panel
from torchdemand.data.scaling import masked_mean
from torchdemand.modules.likelihoods.base import Likelihood


def target_per_predictor(panel: Panel, likelihood: Likelihood) -> np.ndarray:
    """`[series, period]`: the target per unit of the predictor. For a log, the target itself."""
    if not getattr(likelihood, "log", False):
        return np.broadcast_to(likelihood.scale.unit[:, None], panel.shape)
    target = panel.array(likelihood.target)
    return np.where(target > 0, target, masked_mean(target, target > 0)[:, None])


def log_size_correction(coefficient: Param, chosen: Tensor) -> Tensor:
    """The log density to add so that the `chosen` channels' prior p(θ) is flat in log size.

    With t the sum of a channel's coefficients and t₀ its starting value, the flat prior is
    p(θ t₀/t) (t₀/t)^dim(θ). Multiplied by a density of log ROI, it gives the ROI exactly that
    density, whatever the adstock and saturation are.
    """
    values = {param: param() for param in params_of(coefficient).values()}
    axes = len(coefficient.shape)
    start, size = (x.sum(-2) if axes > 1 else x for x in (coefficient.start, coefficient()))
    ratio = torch.where(chosen, start, 1) / torch.where(chosen, size, 1)
    count = sum(param.shape[:-1].numel() for param in values if "channel" in param.dims)
    moved = values | resized(coefficient, values, ratio)
    # Cancel just under all of log p(θ), or rounding far in its tails could look like a mode.
    cancelled = 1 - 1000 * torch.finfo(size.dtype).eps
    return count * ratio.log().sum(-1) + _log_prior(moved) - cancelled * _log_prior(values)


def resized(
    coefficient: Param, values: Mapping[Param, Tensor], ratio: Tensor
) -> dict[Param, Tensor]:
    """The coefficients and their hyperparameters, times a `[..., channel]` ratio."""
    return {
        param: values[param] * ratio[(..., *[None] * (len(param.shape) - 1), slice(None))]
        for param in params_of(coefficient).values()
        if "channel" in param.dims
    }


def _log_prior(values: dict[Param, Tensor]) -> Tensor:
    with substitute(values):
        first, *rest = (param.log_prior(value) for param, value in values.items())
    return sum(rest, first)
