"""Guessing the prices and promotions of periods in which nothing sold, and so none were recorded.

A deal is more likely to sell something. So the last known price, or the regular one, would be wrong
in a way that makes sales look far more or less elastic than they are.
"""

import numpy as np
import pandas as pd

from torchdemand.data.panel import Panel
from torchdemand.data.promotions import promotion_flags, regular_window
from torchdemand.data.series import carried_forward, log_prices

_DEAL = 0.03  # the least cut that is one
_ROUNDS = 15


def guessed(panel: Panel, name: str, units: np.ndarray, is_price: bool) -> np.ndarray:
    """A column's `[series, period]` guesses. `units` has the zeros, and NaN where none could sell.

    A guess is the usual value, which for a price is the regular one, plus a deal. That deal is the
    other stores', if stores promote together, and otherwise the series' usual one, in periods that
    are drawn.
    """
    values, window = panel.array(name), regular_window(panel.timeline)
    if not is_price and not promotion_flags(panel, [name]):
        return carried_forward(values)
    # From here on, a deal is above the usual value.
    table = pd.DataFrame(-log_prices(panel, name).T if is_price else values.T)
    usual = np.minimum(table.ffill().bfill(), table.bfill().ffill()) * is_price
    usual = usual.rolling(window, min_periods=1).min()
    usual = usual.rolling(window, min_periods=1).max().shift(1 - window).fillna(usual)
    deals, item = (table - usual).T, panel.series_item
    on, stores = (x.groupby(item).sum().to_numpy() for x in (deals > _DEAL, deals.notna()))
    together = (on * (on - 1)).sum() > 0.5 * (on * (stores - 1)).sum()
    chain = item if together else np.arange(len(item))
    deals, totals = (
        deals.groupby(chain).median(),
        pd.DataFrame(units).groupby(chain).sum(min_count=1),
    )
    depth = deals.where(deals > _DEAL).mean(axis=1).fillna(0).to_numpy()[:, None]
    state = np.where(deals.isna(), np.nan, deals > _DEAL)
    drawn = depth * drawn_deals(state, totals.to_numpy()) if depth.any() else 0
    found = usual.to_numpy().T + np.where(deals.isna(), drawn, deals)[chain]
    return np.exp(-found) if is_price else found


def drawn_deals(state: np.ndarray, units: np.ndarray) -> np.ndarray:
    """A seeded draw of which cells had a deal, where `state` is one, zero or unknown.

    Deals are a Markov chain, and multiply each series' Poisson rate by one factor. Baum and Welch's
    algorithm learns the rates, the factor and the chances of a switch. A mean in place of the draw
    would mark the cells with no sale, for a model to find.
    """
    known, sold = ~np.isnan(units.T), np.nan_to_num(units.T)
    allowed = np.stack([state.T != 1, state.T != 0], -1).astype(float)
    chances = allowed * [0.9, 0.1] / (allowed @ [0.9, 0.1])[..., None]
    switches = np.array([[0.9, 0.1], [0.4, 0.6]])
    lift = np.array([1.0, 2.0])
    for _ in range(_ROUNDS):
        exposure = chances * known[..., None]
        rate = sold.sum(0) / (exposure @ lift).sum(0).clip(1e-9)
        lift = ((chances * sold[..., None]).sum((0, 1)) + 1) / (rate @ exposure.sum(0) + 1)
        # Only a cell with no sale has an unknown state.
        each = allowed * np.exp(-(known * rate)[..., None] * (lift - lift.min())).clip(1e-12)
        before, after = each.copy(), np.ones_like(each)
        for t in range(1, len(each)):
            before[t] *= before[t - 1] @ switches / before[t - 1].sum(1, keepdims=True)
            after[-t - 1] = (each[-t] * after[-t]) @ switches.T
            after[-t - 1] /= after[-t - 1].sum(1, keepdims=True)
        chances = before * after / (before * after).sum(2, keepdims=True)
        left, right = before[:-1], (each * after)[1:]
        weight = known[1:] / ((left @ switches) * right).sum(2)
        switches = switches * np.tensordot(left * weight[..., None], right, ((0, 1), (0, 1))) + 1
        switches /= switches.sum(1, keepdims=True)
    drawn, uniform = np.zeros(known.shape, int), np.random.default_rng(0).random(known.shape)
    for t, ahead in enumerate(each * after):
        odds = ahead * (switches[drawn[t - 1]] if t else 1)
        drawn[t] = uniform[t] * odds.sum(1) < odds[:, 1]
    return drawn.T
