"""Budgets side by side."""

from collections.abc import Callable, Mapping
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd

from torchdemand.analysis.draws import LEVEL, Draws, Fitted, interval
from torchdemand.analysis.future import warn_if_plan_extrapolates
from torchdemand.analysis.media.background import Controls
from torchdemand.analysis.media.budget import BudgetPlan
from torchdemand.analysis.media.buying import Frequencies, MediaCosts
from torchdemand.analysis.media.window import ALL_GROUPS, Assumptions, Window
from torchdemand.data.frames import with_pandas
from torchdemand.data.labels import encode
from torchdemand.data.panel import check_frame
from torchdemand.errors import DataError, check_count, listing, one_of

_PERIODS = 13


def compare_budgets(
    fit: Fitted,
    plans: Mapping[str, BudgetPlan | Mapping[str, float] | pd.DataFrame | None],
    periods: int | None = None,
    *,
    level: float = LEVEL,
    costs: MediaCosts = "recent",
    frequency: Frequencies = "current",
    controls: Controls = None,
    calendar: bool = True,
) -> pd.DataFrame:
    """Each plan's spend and outcome, and its change from the first plan, with intervals.

    There is a row per `plan`, with its `spend`. The outcome, as `mean`, `lower` and `upper`, is the
    target's total until the plan's carry-over has died out. `added` is what the spend adds to it,
    and `roi` is that per unit spent. If the target has a value, there is a `revenue` too, and `roi`
    is in money. `change`, `change_lower` and `change_upper` are against the first plan, and
    `chance_better` is the probability of a higher outcome than that plan's.

    Args:
        fit: of a model with media, such as `MarketingMix`.
        plans: by name, a result of `optimize_budget`; or each channel's total spend; or a table of
            `channel` and `spend`, by group and period if it has those columns; or None for last
            year's rate. A result of `optimize_budget` keeps its own prices and frequencies.
        periods: by default those of the results of `optimize_budget`, or else 13.
        level: the probability that each central interval holds, between 0 and 1.
        costs: what media will cost: "recent" for the last quarter in which each channel ran,
            "average" for all the data, or by channel the cost of one impression.
        frequency: for channels with a reach, "current", "optimal", or a number by channel.
        controls: values for other inputs in all plans, as a dict or a table like a forecast's plan.
        calendar: false keeps controls at last year's medians, and plans for every period.
    """
    if not isinstance(plans, Mapping) or not plans:
        raise TypeError("plans must be a dict of one or more plans by name.")
    periods = _periods(fit, plans, periods)
    assumed = Assumptions(costs, frequency, controls, calendar)
    window_for = cache(partial(Window, fit, periods, assumed))
    window = window_for(by_group=False, by_period=False)
    bought = [_as_rows(window, window_for, *each) for each in plans.items()]
    for rows, _ in bought:
        warn_if_plan_extrapolates(fit, rows[window.inside])

    def totals(rows: pd.DataFrame) -> np.ndarray:
        future = window.future
        batch = future.batch(
            {k: rows[k].to_numpy(float, copy=True) for k in window.inputs(window.usual)}
        )
        return Draws.of(fit).map(lambda _: future.expected(batch) @ window.measures, window.cells)

    target, revenue = np.stack([totals(rows) for rows, _ in bought], 1).transpose(2, 0, 1)
    nothing, spend = totals(window.rows), np.array([total for _, total in bought])
    table = interval(target, level).assign(added=(target - nothing[:, :1]).mean(0))
    table.insert(0, "spend", spend)
    if window.value is not None:
        table["revenue"] = revenue.mean(0)
    table["roi"] = (revenue - nothing[:, 1:]).mean(0) / np.where(spend > 0, spend, np.nan)
    change = target - target[:, :1]
    table[["change", "change_lower", "change_upper"]] = interval(change, level)
    table["chance_better"] = np.r_[np.nan, (change[:, 1:] > 0).mean(0)]
    table.loc[table["lower"].isna(), "chance_better"] = np.nan
    return table.set_axis(pd.Index(list(plans), name="plan"))


def _periods(fit: Fitted, plans: Mapping[str, Any], given: int | None) -> int:
    """The periods given, or else as many as the longest optimised plan has."""
    timeline = fit.panel.timeline
    own = [each.schedule[fit.panel.time] for each in plans.values() if isinstance(each, BudgetPlan)]
    needed = max((timeline.locate(times).max() + 1 - timeline.length for times in own), default=0)
    if given is not None and check_count("periods", given) < needed:
        raise ValueError(f"periods is {given}, but one of the plans has {needed}.")
    return given or int(needed) or _PERIODS


def _as_rows(
    window: Window, window_for: Callable[..., Window], name: str, plan: Any
) -> tuple[pd.DataFrame, float]:
    """A plan as the window's rows, and its total spend. `window_for` gives a finer window."""
    fit = window.fit
    if plan is None:
        return window.filled(window.usual), window.usual.sum()
    if isinstance(plan, BudgetPlan):
        keys, rows = fit.panel.keys, window.filled(0 * window.usual)
        decided = list(window.inputs(window.usual))
        own = rows[keys].merge(plan.rows[[*keys, *decided]], "left")[decided]
        return rows.assign(**own.fillna(rows[decided])), plan.allocation["spend"].sum()
    if not isinstance(plan := with_pandas(plan), pd.DataFrame):
        if not hasattr(plan, "items"):
            raise TypeError(f"Plan {name!r} must be a dict of spend by channel, or a table.")
        plan = pd.DataFrame(list(plan.items()), columns=["channel", "spend"])
    table = plan.rename(columns={fit.panel.group: "group"})
    check_frame(table, ["channel", "spend"])
    by_group = "group" in table and fit.panel.group is not None
    window = window_for(by_group=by_group, by_period=fit.panel.time in table)
    amounts = _amounts(window, name, table)
    return window.filled(amounts), amounts.sum()


def _amounts(window: Window, name: str, table: pd.DataFrame) -> np.ndarray:
    """The table's spend, summed into the window's amounts. A cell that it leaves out gets none."""
    panel, keys = window.fit.panel, window.keys
    spend = pd.to_numeric(table["spend"], errors="coerce").to_numpy(float)
    if (bad := ~(np.isfinite(spend) & (spend >= 0))).any():
        raise DataError(
            f"Plan {name!r} needs a spend of 0 or more in rows {listing(table.index[bad])}."
        )
    for channel in table["channel"].unique():
        one_of(f"channel in plan {name!r}", channel, window.channels)
    if absent := [each for each in window.channels if each not in set(table["channel"])]:
        raise DataError(f"Plan {name!r} has no spend for {listing(absent)}. Give 0 for no spend.")

    def cells(rows: pd.DataFrame) -> pd.MultiIndex:
        parts = [rows["channel"].to_numpy(object)]
        if window.by_group:
            national = rows["channel"].isin(keys["channel"][keys["group"] == ALL_GROUPS])
            parts += [np.where(national, 0, encode(rows["group"], panel.groups))]
        if window.by_period:
            parts += [panel.timeline.locate(rows[panel.time])]
        return pd.MultiIndex.from_arrays(parts)

    place = cells(keys).get_indexer(cells(table))
    if (outside := (place < 0) & (spend > 0)).any():
        raise DataError(
            f"Rows {listing(table.index[outside])} of plan {name!r} are for a group or a period "
            "that the plan does not cover. Check their labels, or raise periods."
        )
    amounts = np.bincount(place.clip(0), spend * (place >= 0), len(keys))
    if (unseen := (amounts > 0) & (window.highest == 0)).any():
        raise DataError(
            f"Plan {name!r} spends on {listing(keys['channel'][unseen].unique())} where it has "
            "never run, so its effect there is unknown."
        )
    return amounts
