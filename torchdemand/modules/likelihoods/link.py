"""How a likelihood's mean follows from the predictor, found by trying its distribution."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Cauchy, Gamma, StudentT

from torchdemand.core.component import constant
from torchdemand.core.param import params_of, substitute
from torchdemand.data.panel import Panel
from torchdemand.data.scaling import masked_mean
from torchdemand.errors import DataError
from torchdemand.modules.likelihoods.sampling import is_discrete, known, outcomes, probing

_CPU = torch.device("cpu")
_STEP = 0.1  # of the predictor, for finite differences
_NEWTON_STEPS = 12


@dataclass(frozen=True)
class TargetScale:
    """What a term needs to know about the target to scale its inputs and default priors."""

    size: np.ndarray  # [series] mean absolute target
    unit: np.ndarray  # [series] user units per unit of the predictor; 1 on a log scale
    level: np.ndarray  # [series] mean of the scaled target
    variation: float  # standard deviation of the scaled target within series
    known: np.ndarray  # [series, period] where the target has a value


@dataclass(frozen=True)
class Link:
    """`predictor ≈ shift + x / slope`, where x is the target, or `log(target + floor)`."""

    floor: Any = None
    shift: Any = 0.0
    slope: Any = 1.0
    #: Whether the mean is exactly proportional to exp(predictor), and whether it is equal to it.
    proportional: bool = True
    equal: bool = False

    def predictor_at(self, target: Tensor) -> Tensor:
        if self.floor is not None:
            target = (target.clamp_min(0) + target.new_tensor(self.floor)).log()
        return target.new_tensor(self.shift) + target / target.new_tensor(self.slope)


def known_mean(law: Any) -> Tensor | None:
    """The distribution's own mean, or the centre of one whose tails may leave it none."""
    return law.loc if isinstance(law, StudentT | Cauchy) else known(law, "mean")


def learn_scale(likelihood: Any, panel: Panel) -> TargetScale:
    """Set a likelihood's link, units and flags from its distribution, and return its scale."""
    name, raw = type(likelihood).__name__, panel.array(likelihood.target)
    values = likelihood.prepare(panel.to(_CPU, torch.float64)).numpy()
    seen = ~np.isnan(values)
    if not np.nansum(np.abs(raw)):
        raise DataError(f"Column {likelihood.target!r} is always zero or blank.")
    if not np.allclose(likelihood.to_units(constant(values)).numpy()[seen], raw[seen]):
        raise ValueError(f"{name}.to_units must undo its prepare.")
    size = masked_mean(np.abs(raw), seen)
    size = np.where(size > 0, size, size[size > 0].min() / 2)
    as_given = not likelihood._own_units

    low, middle, high = (_mean(likelihood, x).mean() for x in (1.0, 2.0, 3.0))
    growth = (high - middle) / (middle - low) if middle > low else math.nan
    is_log, is_linear = abs(growth / math.e - 1) < 0.2, abs(growth - 1) < 0.25
    with probing(_CPU):
        counts = is_discrete(likelihood.distribution(constant([[1.0]])))
    logs_target = not as_given and np.allclose(np.exp(values[seen].clip(max=700)), raw[seen])
    if not growth > 0:
        raise ValueError(f"The mean of {name}.distribution must rise with the predictor.")
    if not (is_log or logs_target) and (likelihood.log or (counts and is_linear)):
        raise ValueError(
            f"{name} {'sets log' if likelihood.log else 'explains counts'}, so the mean of its "
            "distribution must be predictor.exp(), or a multiple of it."
        )
    if is_linear and as_given:
        likelihood.target_unit, values = constant(size[:, None]), values / size[:, None]
    centre = np.where(seen.any(-1), masked_mean(values, seen), np.nanmean(values))[:, None]
    if is_log:
        centre = np.where(centre > 0, centre, size[:, None])
        link = _log_link(likelihood, 0.5 if counts else 0.1 * centre * (values <= 0).any())
        level = np.log(centre) + link.shift
    else:
        level, slope = _solved(likelihood, centre, centre if is_linear else 0 * centre)
        link = Link(None, level - centre / slope, slope)
    likelihood.log, likelihood.additive_errors = bool(is_log or logs_target), bool(is_linear)
    likelihood._link = link
    typical = centre.round().clip(1) if counts else centre
    likelihood.register_buffer("typical_target", constant(typical), persistent=False)
    working = link.predictor_at(constant(values)).numpy()
    variation = np.sqrt(np.nanmean((working - masked_mean(working, seen)[:, None]) ** 2))
    unit = np.ones_like(centre)
    if not likelihood.log:
        unit = link.slope * likelihood.log_slope(constant(centre)).exp().numpy()
    least = 0.05 if counts else 1e-6
    return TargetScale(size, unit[:, 0], level[:, 0], max(float(variation), least), seen)


def check_support(likelihood: Any, panel: Panel) -> None:
    """Refuse targets that the distribution cannot give."""
    given = likelihood.prepare(panel)
    target = given.where(~given.isnan(), given.nanmedian())
    with probing(target.device):
        law = likelihood.distribution(_usual(likelihood, panel))
        # Limits that move with the predictor say nothing about a target.
        near = likelihood.distribution(likelihood._predictor_at(target))
        odd = ~(law.log_prob(target).isfinite() | near.log_prob(target).isfinite())
        odd |= (target <= 0) & isinstance(law, Gamma)
        odd |= (target % 1 > 0) & is_discrete(law)
    rows = (odd & ~given.isnan()).cpu().numpy()[panel.row_series, panel.row_period]
    problem = f"has a value that {type(likelihood).__name__}.distribution cannot give"
    remedy = "Blank those values, or choose another distribution. For zeros, set mask_zeros."
    panel.reject(likelihood.target, rows, problem, remedy)


def only_shifts(likelihood: Any, panel: Panel) -> bool:
    """Whether the predictor moves the distribution without changing its width or shape."""
    usual = _usual(likelihood, panel)
    with probing(usual.device):
        here, there = (likelihood.distribution(x).log_prob(x + 0.01) for x in (usual, usual + 1))
    return torch.allclose(here, there, rtol=1e-3, atol=1e-3)


def error_variance(likelihood: Any, usual: Tensor) -> Tensor:
    """Roughly, the errors' variance on the predictor's scale, at its `usual` value."""
    law, typical = likelihood.distribution(usual), getattr(likelihood, "typical_target", None)
    if typical is None and (variance := known(law, "variance")) is not None:
        return variance if likelihood.additive_errors else variance / law.mean**2
    typical = usual if typical is None else typical
    step = min(likelihood.scale.variation / 2, _STEP)
    below, above = (likelihood.distribution(usual + x).log_prob(typical) for x in (-step, step))
    return 1 / ((2 * law.log_prob(typical) - below - above) / step**2).clamp_min(0.01)


def _usual(likelihood: Any, panel: Panel) -> Tensor:
    return panel.tensor(likelihood.scale.level[:, None] + np.zeros(panel.shape))


def _mean(likelihood: Any, predictor: Any) -> np.ndarray:
    """The distribution's mean, `[series or 1, 1]`."""
    with probing(_CPU):
        law = likelihood.distribution(constant(np.atleast_2d(predictor)))
        mean = known_mean(law)
        return (outcomes(law).double().mean(0) if mean is None else mean).numpy()


def _log_link(likelihood: Any, floor: Any) -> Link:
    low, high = (_mean(likelihood, x) / math.exp(x) for x in (0.0, 3.0))
    equal = likelihood.log and all(_is_log_of_mean(likelihood, move) for move in (0.0, 0.7))
    proportional = equal or np.allclose(low, high, rtol=0.02)
    return Link(floor, -np.log(high), 1.0, proportional, equal)


def _is_log_of_mean(likelihood: Any, move: float) -> bool:
    """Whether samples bear that out, with the parameters moved this far from their start."""
    params = params_of(likelihood).values()
    with probing(_CPU), substitute({p: p.domain.constrain(p.raw + move) for p in params}):
        values = outcomes(likelihood.distribution(constant([[1.0]]))).double().flatten()
    return bool((values.mean() - math.e).abs() < 4 * values.std() / len(values) ** 0.5)


def _solved(likelihood: Any, mean: np.ndarray, level: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The predictor that gives this mean, and the mean's slope there, by Newton's method."""
    for _ in range(_NEWTON_STEPS):
        here = _mean(likelihood, level)
        slope = ((_mean(likelihood, level + _STEP) - here) / _STEP).clip(1e-9)
        step = ((mean - here) / slope).clip(-1, 1)
        level = level + step
        if np.abs(step).max() < _STEP:
            return level, slope
    raise DataError(
        f"No predictor gives {type(likelihood).__name__}.distribution the mean of "
        f"{likelihood.target!r}. Let its mean be the predictor, or predictor.exp()."
    )
