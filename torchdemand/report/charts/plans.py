"""Charts of recommended budgets, prices and promotions."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from torchdemand.analysis import BudgetPlan, PricePlan, PromotionEffects, PromotionPlan
from torchdemand.analysis.draws import Fitted
from torchdemand.analysis.promotion.effects import TRADE
from torchdemand.errors import one_of
from torchdemand.report.charts.description import Chart, Mark, by_role
from torchdemand.report.charts.drawing import draw
from torchdemand.report.packing import json_value
from torchdemand.report.style import BLUE, GREY, LIGHT_GREY, ORANGE

_MOST_ROWS = 30
_WATERFALL_STEPS = {
    "gross_profit": "Gross lift,\nat full margin",
    "discount_profit": "Discount\ngiven",
    "other_products_profit": "Other\nproducts",
    "later_profit": "Later\nperiods",
    "funding": "From\nsuppliers",
    "support_cost": "Cost of\nsupport",
}


def budget_chart(spend: pd.DataFrame) -> Chart:
    """For a plan's `allocation` or its `schedule`."""
    keys = list(spend.filter(["channel", "group"]))
    spend = spend.groupby(keys, sort=False)[["current", "spend"]].sum().reset_index()
    current = spend.assign(split="current mix", mean=spend["current"], colour=LIGHT_GREY)
    advised = spend.assign(split="optimised", mean=spend["spend"], colour=BLUE)
    table = pd.concat([current, advised]).rename(columns={"channel": "x"})
    label = "Spend over the planned periods"
    return Chart("bars", "Budget", table, label, caption="The recommended budget", combine="sum")


def plot_budget(plan: BudgetPlan) -> Figure:
    """Each channel's spend under the current and the optimised mix.

    Args:
        plan: the result of `td.analysis.optimize_budget`.
    """
    height = 1.4 + 0.45 * plan.allocation["channel"].nunique()
    return draw([budget_chart(plan.allocation)], legend="above", height=height)


def _price_chart(table: pd.DataFrame, title: str, remark: str = "") -> Chart:
    """A bar for each `x`, with the largest mean `change` first."""
    table = table.assign(mean=100 * table["change"])
    table = table.iloc[np.argsort(-table.groupby("x")["mean"].transform("mean"), kind="stable")]
    return Chart("bars", title, table, f"Change in price, %{remark}", reference=0)


def prices_chart(fit: Fitted, plan: PricePlan) -> Chart:
    """The products whose price changes, with a row for each store, so that the page can filter."""
    table = by_role(fit, plan.shelf)
    table = table.assign(x=table.get("item", "The product"))
    changed = table[table.groupby("x")["change"].transform("any")]
    return _price_chart(changed, "The recommended prices")


def plot_prices(plan: PricePlan) -> Figure:
    """The recommended price changes, or the 30 largest.

    Args:
        plan: the result of `td.analysis.optimize_prices`.
    """
    prices = plan.prices
    labels = prices.filter(["group", "zone", "item"]).itertuples(index=False)
    table = prices.assign(
        x=[", ".join(map(str, label)) for label in labels],
        change=prices.get("average_change", prices["change"]),
        colour=np.where(prices.get("rule", prices["bound"]) == "", BLUE, ORANGE),
    ).sort_values("change", key=abs, ascending=False)
    title = "Price changes"
    if len(table) > _MOST_ROWS:
        table = table[: np.clip((table["change"] != 0).sum(), 1, _MOST_ROWS)]
        title += f": the {len(table)} largest of {len(prices):,}"
    chart = _price_chart(table, title, " (orange: stopped by a rule)")
    return draw([chart], height=1.4 + 0.25 * len(table))


def frontier_chart(frontier: pd.DataFrame, plan: PricePlan | None, against: str = "units") -> Chart:
    marks = [Mark("today", 0, 0, GREY, "square")]
    if plan is not None:
        gain = plan.totals["optimized"]["profit"] - plan.totals["current"]["profit"]
        marks.append(Mark("advised", plan.totals["change"][against], gain, symbol="diamond"))
    table, title = frontier.assign(x=frontier[against] - 1), f"Profit against {against}"
    labels = "Gain in profit per period", f"Change in {against}"
    caption = f"The most profit for each level of {against}"
    return Chart("lines", title, table, *labels, caption, reference=0, marks=marks, x_is_share=True)


def plot_frontier(
    frontier: pd.DataFrame, plan: PricePlan | None = None, *, against: str = "units"
) -> Figure:
    """The table of `price_frontier`, with today's prices and any `plan` of profit marked on it.

    Args:
        frontier: the table of `td.analysis.price_frontier`.
        plan: a result of `td.analysis.optimize_prices` that was given costs, or None.
        against: "units" or "revenue", as the frontier was made.
    """
    chart = frontier_chart(frontier, plan, one_of("against", against, ["units", "revenue"]))
    line = {"label": "the best plans, and their interval", "marker": "o", "markersize": 3}
    return draw([chart], legend="inside", styles={"mean": line})


def waterfall_chart(promotions: pd.DataFrame, title: str) -> Chart:
    shown = [name for name in _WATERFALL_STEPS if name not in TRADE or promotions[name].any()]
    by_item = promotions.groupby("item", dropna=False)[shown].sum().reset_index()
    steps = by_item.rename(columns=_WATERFALL_STEPS).melt("item", var_name="x", value_name="mean")
    return Chart("waterfall", title, steps, "Profit", combine="sum")


def plot_waterfall(effects: PromotionEffects, promotion: int | None = None) -> Figure:
    """From gross lift to net profit, for one row of `effects.promotions` or for all together.

    Args:
        effects: the result of `td.analysis.promotion_effects`.
        promotion: a label in the index of `effects.promotions`, or None for all.
    """
    rows = effects.promotions if promotion is None else effects.promotions.loc[[promotion]]
    total: Any = (effects.by() if promotion is None else rows).iloc[0]
    title = f"All {len(rows):,} past promotions"
    if promotion is not None:
        item, start = "" if pd.isna(total["item"]) else f"{total['item']}, ", total["start"]
        title = f"{item}{total['discount']:.0%} off, {total['support']}, from {json_value(start)}"
    result = draw([chart := waterfall_chart(rows, title)])
    interval = total["net_profit_lower"], total["net_profit_upper"]
    result.axes[0].vlines(chart.table["x"].nunique(), *interval, "black")
    return result


def calendar_chart(plan: PromotionPlan, most: int | None = None) -> Chart:
    """A cell for each period of each promoted product, or of the `most` that gain most."""
    deals = plan.calendar.fillna({"item": "the product"})
    gains = deals.groupby("item")["gain"].sum().sort_values(ascending=False)
    cells = pd.MultiIndex.from_product([gains.index[:most], plan.periods], names=["item", "period"])
    running = deals.assign(deal=range(len(deals))).merge(cells.to_frame(index=False), on="item")
    running = running[running["period"].between(running["start"], running["end"])]
    table = running.set_index(["item", "period"]).reindex(cells).reset_index()
    names = [str(json_value(period)) for period in plan.periods]
    periods = pd.Categorical.from_codes(plan.periods.get_indexer(table["period"]), pd.Index(names))
    table = table.assign(x=periods, split=table["item"], mean=100 * table["discount"])
    shown = len(gains[:most])
    title = "Promotion calendar" + f": {shown} of {len(gains):,} products" * (shown < len(gains))
    return Chart("calendar", title, table, "Discount, %", caption="The recommended promotions")


def plot_calendar(plan: PromotionPlan) -> Figure:
    """A row for each promoted product, or the 30 that gain most, and a bar for each deal.

    Args:
        plan: the result of `td.analysis.optimize_promotions`.
    """
    chart = calendar_chart(plan, _MOST_ROWS)
    return draw([chart], height=2.2 + 0.28 * chart.table["item"].nunique())
