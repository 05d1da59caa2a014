"""Channels whose spend seems to follow demand, though the model takes it as planned."""

import numpy as np
import pandas as pd

from torchdemand.analysis.draws import Fitted
from torchdemand.analysis.media.channels import followed_columns, media_terms, paid_channels
from torchdemand.analysis.media.returns import roi
from torchdemand.core.state_space.process import WEEKS
from torchdemand.modules.media.followers import is_running
from torchdemand.modules.media.money import unit_worth

_LEAST_CORRELATION, _LEAST_Z = 0.2, 2.0
_LEAST_CHANGES = 12
_MOST_PAUSED = 0.3  # of the periods; spend that comes in flights is planned
_SPANS = (1, 4)  # the weeks over which changes are compared
_HIGH_ROI = 6.0  # in money
_HIGHER, _HIGH_RATIO = 1.5, 3.0  # to the ROI of all other spend
_IN_STEP = 0.6  # a correlation at which the others' ROI is no excuse


def suspects(fit: Fitted, returns: pd.DataFrame | None = None) -> pd.DataFrame:
    """The channels that move with the target in the same period, and have an implausible ROI.

    The columns are `correlation`, `roi`, `in_money`, and `share`. If a share of a channel's changes
    in spend is in step with demand, it gets false credit for that share of the target. So `share`
    is what it seems to earn, less its cost if that is in the same money, over the target.
    """
    per_year = fit.panel.timeline.periods_per_year
    spans = {max(round(weeks * per_year / WEEKS), 1) for weeks in _SPANS}
    each = {name: max(_correlation(fit, name, x) for x in spans) for name in unsettled(fit)}
    moving = pd.Series(each, dtype=float)
    found = moving[moving > _LEAST_CORRELATION].to_frame("correlation")
    if found.empty:
        return found
    returns = roi(fit) if returns is None else returns
    spend, earned, target = returns["spend"], returns["contribution"], fit.model.targets[0]
    total = float(np.nansum(fit.panel.numbers(target)))
    values = (getattr(term, "unit_value", None) for term in media_terms(fit.model).values())
    worth = unit_worth(next(values), fit.panel, target, spend.sum() / total if total else 0.0)
    in_money, others = not np.isnan(worth), (earned.sum() - earned) / (spend.sum() - spend)
    is_alike = (returns["mean"] < _HIGHER * others) & (moving.reindex(spend.index) < _IN_STEP)
    is_high = (returns["mean"] > _HIGH_ROI) & ~is_alike & in_money
    # The others may be idle, so an ROI of a few in money is plausible whatever theirs is.
    is_high |= (returns["mean"] > _HIGH_RATIO * others) & ~(
        returns["mean"] < 0.75 * _HIGH_ROI * in_money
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


def _correlation(fit: Fitted, name: str, lag: int) -> float:
    """Of the ranks of changes in a running channel's spend and in the target, if beyond chance."""
    panel = fit.panel
    spend, sales = map(panel.array, (paid_channels(fit)[name].exposure, fit.model.targets[0]))
    running = is_running(spend, panel.timeline.periods_per_year)
    in_use = np.maximum.accumulate(running, 1) & np.maximum.accumulate(running[:, ::-1], 1)[:, ::-1]
    if running.sum() < (1 - _MOST_PAUSED) * (in_use & panel.present).sum():
        return 0.0
    spend = np.where(running, spend, np.nan)
    changes = [
        (x[:, lag:] - x[:, :-lag]) / (np.abs(x[:, lag:]) + np.abs(x[:, :-lag])).clip(1e-300)
        for x in (spend, sales)
    ]
    known = ~np.isnan(changes).any(0)
    if known.any(0).sum() < _LEAST_CHANGES:
        return 0.0
    ranks = pd.DataFrame([each[known] for each in changes]).T.rank()
    ranks = (ranks - ranks.mean()).to_numpy()
    # Series share their shocks, and changes overlap, so each span of periods counts once.
    by_period = np.bincount(np.nonzero(known)[1] // lag, ranks.prod(1))
    if by_period.sum() <= _LEAST_Z * np.linalg.norm(by_period):
        return 0.0
    return float(by_period.sum() / np.linalg.norm(ranks, axis=0).prod())
