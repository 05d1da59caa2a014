"""Normal observations that stand in for counts, or for any errors that are not normal.

Each matches the slope and the curvature of its cell's log-likelihood, averaged over the posterior
of the predictor there. At their fixed point they give the best normal approximation to the
posterior (conjugate-computation variational inference, by Khan and Lin).
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdemand.core.component import constant
from torchdemand.core.param import SERIES, Param, params_of, substitute
from torchdemand.data.panel import Panel
from torchdemand.modules.baseline.stores import censoring
from torchdemand.modules.term import Data

NOISE = 0.25  # what the baseline's scales are multiples of, where the errors have no such scale
_LEAST_PRECISION, _FARTHEST = 1e-3, 8.0
_FIRST_VARIANCE = 0.15
_TRAINING_SPREAD = 0.2  # taken for the predictor's, in a loop of one's own
_NODE, _NUDGE = math.sqrt(3), 0.01


def first(likelihood: Any, target: Tensor, observed: Tensor) -> Tensor:
    """`[3, series, period]`: each stand-in less the target, its weight, and a count of one."""
    target = target.where(observed, 0).double()
    if not likelihood.additive_errors and (target >= 0).all():
        usual = target.sum(-1, keepdim=True) / observed.sum(-1, keepdim=True).clamp_min(1)
        guess = (target + usual.clamp(0.01, 1)) / (1 + (usual < 1) * 1.0)
        place, variance = guess.log() + target / guess - 1, 1 / guess + _FIRST_VARIANCE
    else:
        place, variance = likelihood._predictor_at(target), 0 * target + _FIRST_VARIANCE
    return torch.stack([place - target, NOISE**2 / variance, torch.ones_like(target)])


class Errors:
    """The log-likelihood of each cell, averaged over a normal predictor by three nodes."""

    def __init__(self, likelihood: Any, target: Tensor, observed: Tensor, censored: Tensor) -> None:
        self.likelihood, self.target, self.observed = likelihood, target, observed
        self.censored = censored & observed if bool((censored & observed).any()) else None

    def at_nodes(self, mean: Tensor, spread: Tensor) -> list[Tensor]:
        return [self._log_density(mean + side * _NODE * spread) for side in (-1, 0, 1)]

    def stand_ins(self, mean: Tensor, spread: Tensor, nodes: list[Tensor]) -> Tensor:
        """As `first`, from the result of `at_nodes`."""
        below, middle, above = nodes
        slope = (above - below) / (2 * _NODE * spread)
        precision = (2 * middle - below - above) / (_NODE * spread) ** 2
        # An outlier's log-likelihood may be convex. It keeps its pull, with a small weight.
        precision = precision.maximum(slope.abs() / _FARTHEST).clamp_min(_LEAST_PRECISION)
        shift = mean + slope / precision - self.target
        return torch.stack([shift, NOISE**2 * precision, torch.ones_like(shift)])

    def scores(
        self, param: Param, raws: dict[Param, Tensor], at: tuple[Tensor, Tensor], total: Callable
    ) -> tuple[Tensor, Tensor]:
        """The gradient by a parameter's `raws` entry, and the information about it.

        `at` is the predictor's mean and spread. `total` sums cells by the parameter's first axis.
        """

        def expected(change: Tensor | float) -> Tensor:
            with substitute(values_of(raws | {param: raws[param] + change})):
                below, middle, above = self.at_nodes(*at)
            return (below + 4 * middle + above) / 6

        def summed(change: Tensor | float, by: Callable) -> Tensor:
            score = (expected(change) - expected(-change)) / (2 * _NUDGE)
            slope, count = by(score), by(self.observed.to(score)).clamp_min(1)
            # About the scores' mean, or a step from far away would be far too short.
            return torch.stack([slope, by(score.square()) - slope**2 / count])

        if list(param.dims) in (["item"], [SERIES]):
            return tuple(summed(_NUDGE, total))
        eye = (
            torch.eye(param.shape.numel(), device=raws[param].device)
            .to(raws[param])
            .reshape(-1, *param.shape)
        )
        each = torch.stack([summed(_NUDGE * one, torch.sum) for one in eye], 1)
        return tuple(each.reshape(2, *param.shape))

    def _log_density(self, predictor: Tensor) -> Tensor:
        density = self.likelihood.log_density(predictor, self.target, self.observed)
        if self.censored is None:
            return density
        return self.likelihood._log_tail(predictor, self.target).where(self.censored, density)


def free_params(likelihood: Any) -> list[Param]:
    """Those of the likelihood itself, without their priors' own."""
    every = params_of(likelihood).items()
    return [param for name, param in every if "prior" not in name.split(".") and not param.fixed]


def values_of(raws: dict[Param, Tensor]) -> dict[Param, Tensor]:
    return {param: param.domain.constrain(raw) for param, raw in raws.items()}


def set_up(term: Any, panel: Panel) -> None:
    """Give a baseline its buffers. Under normal errors only censored cells have stand-ins."""
    term.register_buffer("ceiling", constant(np.full((panel.shape[0], 1), np.inf)))
    censoring.set_ceilings(term, panel)
    if term.is_normal:
        shape = panel.shape if censoring.censored(term, panel).any() else (1, 1)
        term.register_buffer("stand_ins", constant(np.zeros((3, *shape))))
        term.forget_censoring()
        return
    target = term.likelihood.prepare(panel.to("cpu", torch.float64))
    term.register_buffer("stand_ins", first(term.likelihood, target, ~target.isnan()))
    count = sum(param.shape.numel() for param in free_params(term.likelihood))
    term.register_buffer("held", constant(np.zeros((2, count))))


def looked_up(term: Any, data: Data, part: int, otherwise: float) -> Tensor:
    """One of the three parts for these cells, which is `otherwise` where they need no stand-in."""
    at = data["period"].clamp(0, term.stand_ins.shape[-1] - 1)
    unplaced: Any = censoring.LEAST_WEIGHT if part == 1 else 0.0
    if "first_stand_ins" in data:
        unplaced = data["first_stand_ins"][part]
    placed = term.stand_ins[part][:, at].where(at == data["period"], unplaced)
    return placed.where(data["censored"], otherwise) if term.is_normal else placed


def place(term: Any, data: Data, stand_ins: Tensor) -> None:
    (whole, series), at = term.whole or (term, slice(None)), data["period"]
    inside = (at >= 0) & (at < whole.stand_ins.shape[-1])
    if whole.stand_ins[0].numel() > 1:
        own = whole.stand_ins[:, series].clone()
        own[..., at[inside]] = stand_ins[..., inside].to(own)
        whole.stand_ins[:, series] = own


@torch.no_grad()
def follow_training(
    term: Any, data: Data, target: Tensor, observed: Tensor, solved: Tensor
) -> None:
    """Move the stand-ins with each step of a user's loop, as a batch norm does its moments."""
    mean = term.to_explain(data, target) + term.offset - term.white(data) * solved
    at = mean.where(observed, 0), torch.full_like(mean, _TRAINING_SPREAD)
    errors = Errors(term.likelihood, target, observed, data["censored"])
    before = torch.stack([looked_up(term, data, part, 0.0) for part in range(3)])
    place(term, data, errors.stand_ins(*at, errors.at_nodes(*at)).where(observed, before))


def held_values(term: Any) -> dict[Param, Tensor]:
    """For each of the likelihood's parameters: its unconstrained mode, and the precision there."""
    params = free_params(term.likelihood)
    pieces = term.held.split([param.shape.numel() for param in params], 1)
    return {p: x.reshape(2, *p.shape) for p, x in zip(params, pieces, strict=True)}


def held_density(term: Any) -> Tensor:
    """What the data say of the likelihood's parameters, which the stand-ins leave out."""
    total = term.held.new_zeros(())
    for param, (mode, precision) in held_values(term).items() if not term.whole else ():
        gap = param.domain.unconstrain(param()) - mode
        total = total - 0.5 * param.total(precision * gap**2)
    return total
