"""The residual bootstrap of the paper's Appendix A, with replicates as a batch axis."""

from functools import partial

import torch
from torch import Tensor

from torchdemand.core import random
from torchdemand.inference.progress import Progress
from torchdemand.inference.var.estimator import Estimate, Estimator, Pair
from torchdemand.modules.term import Data

_BATCH_NUMBERS = 150_000
_TOLERANCE = 1e-4
_ROUNDS = 20


def rebuilt(values: Tensor, b: Tensor, shocks: Tensor, rows: Tensor) -> Tensor:
    """Series driven by `shocks[replicate, group, period, variable]`, unchanged outside `rows`."""
    lags = b.shape[-1] // b.shape[-2]
    values = values.to(b).repeat(len(shocks), 1, 1, 1)
    for t in range(lags, rows.shape[1]):
        past = values[:, :, t - lags : t].flip(-2).flatten(-2).transpose(0, 1)
        driven = (past @ b.mT).transpose(0, 1) + shocks[:, :, t]
        values[:, :, t] = torch.where(rows[:, t, None], driven, values[:, :, t])
    return values


def drawn_periods(rows: Tensor, replicates: int) -> Tensor:
    """`[replicate, group, period]`: one draw for all groups, since their errors move together.

    A group that lacks the drawn period takes one of its own.
    """

    def among(allowed: Tensor) -> Tensor:
        level = random.rand(replicates, *allowed.shape, device=rows.device)
        allowed_first = allowed.int().argsort(dim=-1, descending=True, stable=True)
        place = (level * allowed.sum(-1, keepdim=True)).long()
        return allowed_first.expand(replicates, -1, -1).gather(-1, place)

    common = among(rows.any(0, keepdim=True)).expand(-1, len(rows), -1)
    return common.where(rows.expand(replicates, -1, -1).gather(-1, common), among(rows))


def standard_errors(
    estimator: Estimator,
    at: Estimate,
    strengths: tuple[Pair, Pair],
    data: Data,
    rows: Tensor,
    replicates: int,
    progress: Progress,
) -> tuple[Tensor, bool]:
    """Bootstrap standard errors of B at these strengths, and whether all replicates converged."""
    size = max(_BATCH_NUMBERS // max(at.b.numel(), at.omega.numel()), 1)
    term, regression = estimator.term, estimator.errors.data
    residuals, groups = regression.residuals(at.b), torch.arange(len(rows), device=at.b.device)
    drift = data["others"].to(at.b) @ regression.others(at.b).mT
    draws, converged = [], True

    def replicate(count: int) -> tuple[Tensor, bool]:
        shocks = residuals[groups[:, None], drawn_periods(rows, count)] + drift
        series = rebuilt(data["values"], at.b, shocks, rows)
        errors = type(estimator.errors)(term.regression(data, series, rows))
        start = Estimate(at.b.expand(count, -1, -1, -1), at.omega.expand(count, -1, -1, -1))
        refit = Estimator(term, errors, estimator.smoothing)
        found = refit.alternate(start, *strengths, _TOLERANCE, _ROUNDS)
        change = found.b - at.b
        return torch.stack([change.sum(0), change.square().sum(0)]), found.converged

    progress.phase("bootstrap", -(-replicates // size))
    for first in range(0, replicates, size):
        count = min(size, replicates - first)
        sums, solved = progress.stage(partial(replicate, count))
        draws.append(sums)
        converged = converged and solved
        progress.step({"replicates": first + count})
    total, squares = torch.stack(draws).sum(0)
    return ((squares - total**2 / replicates).clamp_min(0) / (replicates - 1)).sqrt(), converged
