"""Choosing prices."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchdemand.analysis.draws import LEVEL, Draws, Fitted, tails
from torchdemand.analysis.future import NoPlanError, planned, recent, typical_rows
from torchdemand.analysis.price.costs import (
    Costs,
    by_item,
    lasting_columns,
    required_price,
    unit_costs,
)
from torchdemand.analysis.search import Limits, gain_table, maximize, read_pair
from torchdemand.data.labels import Label
from torchdemand.data.panel import Panel
from torchdemand.errors import check_flag, choose, listing

_CURRENT_YEARS = 0.25
_RANDOM_STARTS = 3


@dataclass(frozen=True)
class PricePlan:
    """The result of `optimize_prices`.

    Attributes:
        prices: by `item`, and by `group` if asked: the `current` and new `price`, its `change` as
            a share, and the `bound` that it ended on, "lower", "upper" or "".
        outcome: mean, lower and upper of profit or revenue per period, `current` and `optimized`,
            and of the `gain`.
        rows: one period at the new prices, as a table for `fit.predict`. If prices act with a lag,
            it follows the periods that they take to settle.
    """

    prices: pd.DataFrame
    outcome: pd.DataFrame
    rows: pd.DataFrame


def optimize_prices(
    fit: Fitted,
    costs: Costs | None = None,
    *,
    objective: str = "profit",
    bounds: Mapping[Label, tuple[float | None, float | None]] | None = None,
    max_average_change: float | None = None,
    by_group: bool = False,
    quantile: float | None = None,
    level: float = LEVEL,
) -> PricePlan:
    """The prices that earn most in a typical next period, counting their effects on each other.

    Where past prices matter too, the new ones are held until their effect has settled.

    The current price is the last quarter's median. An item changes by the same share in all stores,
    unless `by_group` prices each store apart.

    Args:
        costs: the cost per unit, as one number or by item. Profit needs it.
        objective: "profit" or "revenue".
        bounds: an item's least and greatest price in any store; by default the prices seen.
        max_average_change: a limit, such as 0.02, on the revenue-weighted mean change either way.
        quantile: maximise this quantile of the gain, such as 0.1, and not its mean.
    """
    tails(level)
    model, panel, column = fit.model, fit.panel, required_price(fit.model)
    if model._lagging:
        raise NoPlanError(
            f"optimize_prices needs an effect that settles within a known number of periods, and "
            f"{listing(model._lagging)} lags the target. Use compare_price_plans."
        )
    if choose("objective", objective, {"profit": True, "revenue": False}) and costs is None:
        raise ValueError("Profit needs costs=, per unit. Give them, or use objective='revenue'.")
    if max_average_change is not None and not max_average_change >= 0:
        raise ValueError(f"max_average_change must be 0 or more, not {max_average_change}.")
    seen = pd.DataFrame(panel.array(column))
    periods = 1 + max(term.memory for term in model._readers([column]).values())
    rows, moved = _current_rows(fit, column, seen, periods), lasting_columns(model, column)
    rows = rows.assign(**dict.fromkeys(moved, rows[column]))
    future, last = planned(fit, rows, periods), slice(periods - 1, None, periods)
    series, now = panel.align(rows[last]).row_series, rows[column][last].to_numpy()

    keys = pd.DataFrame({"item": pd.Index(panel.items)[panel.series_item[series]]})
    if check_flag("by_group", by_group):
        keys.insert(0, "group", pd.Index(panel.groups)[panel.series_group[series]])
    member = np.unique(series if by_group else panel.series_item[series], return_inverse=True)[1]
    table = keys.groupby(member).first()
    current = np.bincount(member, now) / np.bincount(member)
    lower, upper = _ratio_bounds(panel, seen, series, now, member, bounds or {})

    unit_cost = unit_costs(costs if objective == "profit" else 0.0, panel, series)
    price, cost, index = (torch.tensor(x, device=model.device) for x in (now, unit_cost, member))

    def units(ratio: Tensor) -> Callable[[], Tensor]:
        batch = future.deciding(
            lambda x: dict.fromkeys(moved, (price * x[index]).repeat_interleave(periods)), ratio
        )
        return lambda: future.expected(batch)[..., last]

    def earned(ratio: Tensor) -> Callable[[], Tensor]:
        sold, margin = units(ratio), price * ratio[index] - cost
        return lambda: (sold() * margin).sum(-1)

    draws, one = Draws.of(fit), price.new_ones(len(table))
    numbers = sum(value[0].numel() for value in draws.values.values())
    cells = max(panel.shape[0] * periods, numbers)

    def mean_units(ratio: Tensor) -> np.ndarray:
        sold = units(ratio)
        return draws.map(lambda _: sold(), cells).mean(0)

    sold = mean_units(one)
    if periods > 1 and np.allclose(sold, mean_units(1.1 * one), rtol=1e-6):
        raise NoPlanError("In this model a price has no lasting effect. Use compare_price_plans.")
    revenue, unchanged = np.bincount(member, sold * now), earned(one)
    # The search moves each price's part of the price index, whose sum is the average change.
    share = revenue / revenue.sum()
    limit = np.inf if max_average_change is None else max_average_change
    limits = Limits(share * lower, share * upper, share, (1 - limit, 1 + limit), [])
    if limits.lower.sum() > 1 + limit + 1e-9 or limits.upper.sum() < 1 - limit - 1e-9:
        forced = table["item"][(lower > 1) | (upper < 1)].unique()
        raise ValueError(
            f"The bounds of {listing(forced)} force an average price change beyond {limit:g}."
        )
    rng, weight = np.random.default_rng(0), one.new_tensor(share)
    starts = [share, limits.lower, limits.upper]
    starts += [rng.uniform(limits.lower, limits.upper) for _ in range(_RANDOM_STARTS)]

    def gain(x: Tensor) -> Callable[[], Tensor]:
        amount = earned(x / weight)
        return lambda: (amount() - (0 if quantile is None else unchanged())) / revenue.sum()

    best = maximize(draws, gain, cells, limits, starts, quantile)
    ratio = (best / share).clip(lower, upper)
    before, after = (
        draws.map(lambda _, amount=amount: amount(), cells)  # type: ignore[misc]
        for amount in (unchanged, earned(one.new_tensor(ratio)))
    )
    return PricePlan(
        table.assign(
            current=current,
            price=current * ratio,
            change=ratio - 1,
            bound=limits.ended(best),
        ),
        gain_table(before, after, level),
        rows.assign(**dict.fromkeys(moved, (now * ratio[member]).repeat(periods))),
    )


def _current_rows(fit: Fitted, column: str, seen: pd.DataFrame, periods: int) -> pd.DataFrame:
    """The next periods at the current prices, for each series that has one."""
    rows = typical_rows(fit, periods)
    usual = seen.where(recent(fit, _CURRENT_YEARS)).median(axis=1).to_numpy()
    rows[column] = usual[fit.panel.align(rows).row_series]
    return rows[rows[column].notna()].reset_index(drop=True)


def _ratio_bounds(
    panel: Panel,
    seen: pd.DataFrame,
    series: np.ndarray,
    now: np.ndarray,
    member: np.ndarray,
    bounds: Any,
) -> tuple[np.ndarray, np.ndarray]:
    """How far each decision may scale its prices, with every store kept within its bounds."""
    given = np.full((2, len(series)), np.nan)
    for item, pair in by_item("bounds", bounds, panel).items():
        given[:, panel.series_item[series] == item] = read_pair(panel.items[item], pair)[:, None]
    (least, most), (low, high) = (
        [
            pd.Series(x / now).groupby(member).agg(how).to_numpy()
            for x, how in zip(pair, ("max", "min"), strict=True)
        ]
        for pair in (given, [seen.agg(side, axis=1).to_numpy()[series] for side in ("min", "max")])
    )
    if (bad := (least > most * (1 + 1e-12)) | (least == 0) | (most == 0)).any():
        names = dict.fromkeys(panel.items[i] for i in panel.series_item[series][bad[member]])
        raise ValueError(
            f"The bounds of {listing(names)} must be above zero, and wide enough for all stores' "
            "prices to change by one share. Widen them, or use by_group=True."
        )
    lower = np.where(np.isnan(least), np.fmin(low, most), least)
    return lower, np.where(np.isnan(most), np.fmax(high, least), most).clip(lower)
