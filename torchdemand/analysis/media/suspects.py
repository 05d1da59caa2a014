"""Channels whose spend seems to follow demand, though the model takes it as planned."""

import numpy as np
import pandas as pd

from torchdemand.analysis.draws import Fitted
from torchdemand.analysis.media.channels import followed_columns, media_terms, paid_channels
from torchdemand.analysis.media.returns import roi
from torchdemand.modules.baseline.days import is_daily
from torchdemand.modules.media.followers import is_running
from torchdemand.modules.media.money import unit_worth

_LEAST_CORRELATION, _LEAST_Z = 0.2, 2.6
_LEAST_CHANGES = 12
_HIGH_ROI = 6.0  # in money
_HIGH_RATIO = 3.0  # to the ROI of all other spend


def suspects(fit: Fitted, returns: pd.DataFrame | None = None) -> pd.DataFrame:
    """The channels that move with the target in the same period, and have an implausible ROI.

    The columns are `correlation`, `roi`, `in_money`, and `share`. If a share of a channel's changes
    in spend is in step with demand, it gets false credit for that share of the target. So `share`
    is what it seems to earn, less its cost if that is in the same money, over the target.
    """
    moving = pd.Series({name: _correlation(fit, name) for name in unsettled(fit)}, dtype=float)
    found = moving[moving > _LEAST_CORRELATION].to_frame("correlation")
    if found.empty:
        return found
    returns = roi(fit) if returns is None else returns
    spend, earned, target = returns["spend"], returns["contribution"], fit.model.targets[0]
    total = float(np.nansum(fit.panel.numbers(target)))
    values = (getattr(term, "unit_value", None) for term in media_terms(fit.model).values())
    worth = unit_worth(next(values), fit.panel, target, spend.sum() / total if total else 0.0)
    in_money, others = not np.isnan(worth), (earned.sum() - earned) / (spend.sum() - spend)
    is_high = (returns["mean"] > _HIGH_ROI) & in_money
    # The others may be idle, so an ROI of a few in money is plausible whatever theirs is.
    is_high |= (returns["mean"] > _HIGH_RATIO * others) & ~(
        returns["mean"] < _HIGH_ROI / 2 * in_money
    )
    share = (earned - spend * in_money) / abs(total * np.nan_to_num(worth, nan=1.0))
    found = found.assign(roi=returns["mean"], share=share.clip(upper=1), in_money=in_money)
    return found[is_high[found.index]]


def unsettled(fit: Fitted) -> list[str]:
    """The paid channels that are not said to follow demand, and have no test or prior on ROI."""
    settled = set(followed_columns(fit.model))
    for term in media_terms(fit.model).values():
        settled |= set(getattr(getattr(term, "calibration", None), "channels", ()))
    return [name for name in paid_channels(fit) if name not in settled]


def _correlation(fit: Fitted, name: str) -> float:
    """Of the ranks of changes in a running channel's spend and in the target, if beyond chance."""
    panel, lag = fit.panel, 7 if is_daily(fit.panel) else 1
    spend, sales = map(panel.array, (paid_channels(fit)[name].exposure, fit.model.targets[0]))
    spend = np.where(is_running(spend, panel.timeline.periods_per_year), spend, np.nan)
    changes = [
        (x[:, lag:] - x[:, :-lag]) / (np.abs(x[:, lag:]) + np.abs(x[:, :-lag])).clip(1e-300)
        for x in (spend, sales)
    ]
    known = ~np.isnan(changes).any(0)
    if known.any(0).sum() < _LEAST_CHANGES:
        return 0.0
    ranks = pd.DataFrame([each[known] for each in changes]).T.rank()
    ranks = (ranks - ranks.mean()).to_numpy()
    # Series share their shocks, so each period counts once.
    by_period = np.bincount(np.nonzero(known)[1], ranks.prod(1))
    if by_period.sum() <= _LEAST_Z * np.linalg.norm(by_period):
        return 0.0
    return float(by_period.sum() / np.linalg.norm(ranks, axis=0).prod())
