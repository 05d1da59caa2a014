"""Forecasts of a vector autoregression, with logs and differences undone."""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchdemand.modules.term import Data
from torchdemand.modules.var.vector import VectorGaussian


def forecast(
    vector: VectorGaussian,
    companion: Tensor,
    usual: Tensor,
    data: Data,
    predictor: Tensor,
    probability: Tensor,
) -> tuple[Tensor, Tensor]:
    """Each cell's mean and a quantile given the values known before it, in the user's units.

    The state is the stacked lags and the undifferenced level. A known value replaces its forecast.
    Before a series starts, its lags have the mean `usual` and the series' own variance.
    """
    size, lags = len(vector.variables), companion.shape[-1]
    differenced = torch.from_numpy(np.repeat(vector.differenced, vector.items)).to(companion.device)
    logged = torch.from_numpy(np.repeat(vector.logged, vector.items)).to(companion.device)
    carry = pad(differenced.to(companion).diag(), (lags, 0))
    level_rows = pad(companion[..., :size, :], (0, size)) + carry
    step = torch.cat([pad(companion, (0, size)), level_rows], -2)
    eye = torch.eye(size, dtype=step.dtype, device=step.device)
    shock_loading = torch.cat([eye, eye.new_zeros(lags - size, size), eye])
    noise = shock_loading @ vector.covariance() @ shock_loading.T
    unlagged = vector.to_grid(predictor) - data["lagged"] @ companion[..., :size, :].mT
    drift = unlagged @ shock_loading.T

    gap = data["values"].new_full((*data["values"].shape[:-1], lags - size), torch.nan)
    known = torch.cat([data["values"], gap, data["levels"]], -1)
    start = torch.cat([usual.repeat(1, lags // size), data["first"][:, 0].nan_to_num(0)], -1)
    state, variance = start, pad(eye.new_ones(lags), (0, size)).diag()
    begun = (~data["levels"].isnan()).any(-1).cumsum(-1) > 0
    initial_variance, means, spreads = variance, [], []
    for t in range(known.shape[-2]):
        state = (step @ state[..., None])[..., 0] + drift[..., t, :]
        variance = step @ variance @ step.mT + noise
        means.append(state[..., -size:])
        spreads.append(variance.diagonal(dim1=-2, dim2=-1)[..., -size:].clamp_min(0).sqrt())
        unknown, started = known[:, t].isnan(), begun[:, t, None]
        state = torch.where(started, torch.where(unknown, state, known[:, t]), start)
        variance = variance * (unknown[:, :, None] & unknown[:, None, :])
        variance = torch.where(started[..., None], variance, initial_variance)
    mean, spread = (torch.stack(each, -2) * vector.unit for each in (means, spreads))
    quantile = mean + spread * torch.special.ndtri(probability)[..., None]
    mean = torch.where(logged, (mean + spread**2 / 2).exp(), mean)
    quantile = torch.where(logged, quantile.exp(), quantile)
    return vector.from_grid(mean), vector.from_grid(quantile)
