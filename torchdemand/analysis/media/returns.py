"""What advertising does, from predictions with each channel's media scaled."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchdemand.analysis.draws import LEVEL, Draws, Fitted, interval, term_of, training_what_if
from torchdemand.modules.model import Model

_MARGINAL_STEP = 0.01
_HALF_LIFE_GRID = 20  # points per period


def media_terms(model: Model) -> dict[str, Any]:
    return model._offering("media")


def required_channels(fit: Fitted) -> dict[str, str]:
    """Each channel's spend column."""
    term_of(fit, "media")
    return {
        name: paid for term in media_terms(fit.model).values() for name, paid in term.spend.items()
    }


def roi(
    fit: Fitted, *, level: float = LEVEL, by_group: bool = False, threshold: float | None = None
) -> pd.DataFrame:
    """Return on investment: the target with a channel minus without it, per unit of its spend.

    Both are totals over the training rows. `threshold` adds `probability`, that ROI exceeds it.
    """
    return _returns(fit, 0.0, level, by_group, threshold)


def marginal_roi(
    fit: Fitted, *, level: float = LEVEL, by_group: bool = False, threshold: float | None = None
) -> pd.DataFrame:
    """The return on 1% more of a channel in every row. `spend` and `contribution` are the extra."""
    return _returns(fit, 1 + _MARGINAL_STEP, level, by_group, threshold)


def response_curves(
    fit: Fitted, *, multipliers: Iterable[float] | None = None, level: float = LEVEL
) -> pd.DataFrame:
    """A channel's total contribution had its media been scaled, by default from 0 to 2 times."""
    grid = np.array(
        np.linspace(0, 2, 11) if multipliers is None else list(multipliers), dtype=float
    )
    if not (np.isfinite(grid).all() and len(grid) and grid.min() >= 0):
        raise ValueError("multipliers must be one or more finite numbers, none negative.")
    spend, without = _spend(fit).sum(), _change(fit, 0.0).sum(-1)
    curves = [
        interval(_change(fit, m).sum(-1) - without, level).assign(
            channel=spend.index, multiplier=m, spend=m * spend.to_numpy()
        )
        for m in grid
    ]
    table = pd.concat(curves).sort_index(kind="stable").reset_index(drop=True)
    return table[["channel", "multiplier", "spend", "mean", "lower", "upper"]]


def half_lives(fit: Fitted, *, level: float = LEVEL) -> pd.DataFrame:
    """The periods after a spend until its weight has fallen to half its peak, at most `lags`."""
    term_of(fit, "carry_over")
    terms = fit.model._offering("carry_over").values()

    def each(part: slice) -> Tensor:
        return torch.cat(
            [_half_life(term, fit.model).expand(part.stop - part.start, -1) for term in terms], -1
        )

    channels = pd.Index([name for term in terms for name in term.spend], name="channel")
    return interval(Draws.of(fit).map(each, 200), level).set_axis(channels)


def _half_life(term: Any, model: Model) -> Tensor:
    count = term.lags * _HALF_LIFE_GRID + 1
    lags = torch.linspace(0, term.lags, count, dtype=model.dtype, device=model.device)
    height = term.weights(lags).log()
    peak, top = height.max(-1, keepdim=True)
    excess = height - peak + np.log(2)
    fallen = (excess <= 0) & (lags > lags[top])
    after = fallen.int().argmax(-1, keepdim=True).clamp_min(1)
    above, below = excess.gather(-1, after - 1), excess.gather(-1, after)
    # Linear in the log weight, which is exact for geometric decay.
    crossing = (after - 1 + above / (above - below)) / _HALF_LIFE_GRID
    return torch.where(fallen.any(-1), crossing[..., 0], term.lags)


def _returns(
    fit: Fitted, multiplier: float, level: float, by_group: bool, threshold: float | None
) -> pd.DataFrame:
    spend = _spend(fit) * abs(multiplier - 1)
    effect = _change(fit, multiplier) * np.sign(multiplier - 1)
    if not by_group:
        cost, effect = spend.sum(), effect.sum(-1)
    elif fit.panel.group is None:
        raise ValueError("by_group needs a panel with a group column.")
    else:
        member = np.eye(len(fit.panel.groups))[fit.panel.series_group]
        index = pd.MultiIndex.from_product(
            [fit.panel.groups, spend.columns], names=["group", "channel"]
        )
        cost = pd.Series((member.T @ spend.to_numpy()).ravel(), index)
        effect = (effect @ member).transpose(0, 2, 1).reshape(len(effect), -1)
    ratio = effect / cost.where(cost > 0).to_numpy()
    table = interval(ratio, level).set_axis(cost.index)
    table.insert(0, "spend", cost)
    table.insert(1, "contribution", effect.mean(0))
    if threshold is not None:
        table["probability"] = pd.Series((ratio > threshold).mean(0), cost.index).where(
            table["lower"].notna()
        )
    return table


def _spend(fit: Fitted) -> pd.DataFrame:
    """Total spend by series and channel, over the rows that can be predicted."""
    usable = fit.model.prepare(fit.panel).usable.cpu().numpy()
    columns = required_channels(fit)
    totals = {
        name: np.where(usable, fit.panel.array(spend), 0).sum(-1) for name, spend in columns.items()
    }
    return pd.DataFrame(totals).rename_axis(columns="channel")


def _change(fit: Fitted, multiplier: float) -> np.ndarray:
    """`[draw, channel, series]`: how the target changes when that channel alone is scaled."""
    what_if = training_what_if(fit)
    scaled = [(name, what_if.column(name) * multiplier) for name in required_channels(fit)]
    effects, usable = what_if.each_effect(scaled), what_if.actual.usable
    return Draws.of(fit).map(
        lambda _: torch.where(usable, effects(), 0).sum(-1).transpose(0, 1), usable.numel()
    )
