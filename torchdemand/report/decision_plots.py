"""Plots of recommended budgets, prices and promotions."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import PercentFormatter

from torchdemand.analysis import BudgetPlan, PricePlan, PromotionEffects, PromotionPlan
from torchdemand.analysis.display import number
from torchdemand.errors import one_of
from torchdemand.report.style import BLUE, GREY, ORANGE, amounts, figure, text

_MOST_ROWS, _MOST_TICKS = 30, 13
STEPS = {
    "gross_profit": "Gross lift,\nat full margin",
    "discount_profit": "Discount\ngiven",
    "other_products_profit": "Other\nproducts",
    "later_profit": "Later\nperiods",
}


def plot_budget(plan: BudgetPlan) -> Figure:
    """Each channel's spend under the current and the optimised mix.

    Args:
        plan: the result of `td.analysis.optimize_budget`.
    """
    table = plan.allocation.groupby("channel", sort=False)[["current", "spend"]].sum()
    result, (axes,) = figure(height=1.4 + 0.45 * len(table))
    rows = np.arange(len(table))
    axes.barh(rows - 0.2, table["current"], 0.38, color="#aaaaaa", label="current mix")
    axes.barh(rows + 0.2, table["spend"], 0.38, color=BLUE, label="optimised")
    axes.set_yticks(rows, [text(name) for name in table.index])
    axes.set(
        xlabel="Spend over the window, in currency", title="Budget", ylim=(len(rows) - 0.4, -0.6)
    )
    amounts(axes.xaxis)
    result.legend(loc="outside upper right", ncols=2, frameon=False)
    return result


def plot_prices(plan: PricePlan) -> Figure:
    """The recommended price changes, or the 30 largest.

    Args:
        plan: the result of `td.analysis.optimize_prices`.
    """
    table = plan.prices.assign(change=plan.prices.get("average_change", plan.prices["change"]))
    table = table.sort_values("change", key=abs, ascending=False)
    if len(table) > _MOST_ROWS:
        table = table[: np.clip((table["change"] != 0).sum(), 1, _MOST_ROWS)]
    table = table.sort_values("change", ascending=False)
    result, (axes,) = figure(height=1.4 + 0.25 * len(table))
    rows = np.arange(len(table))
    axes.barh(
        rows,
        100 * table["change"],
        color=np.where(table.get("rule", table["bound"]) == "", BLUE, ORANGE),
    )
    axes.axvline(0, color=GREY, linewidth=0.8)
    labels = table.filter(["group", "zone", "item"]).itertuples(index=False)
    axes.set_yticks(rows, [text(", ".join(map(str, label))) for label in labels])
    some = f": the {len(table)} largest of {len(plan.prices):,}" * (len(table) < len(plan.prices))
    axes.set(
        xlabel="Change in price, % (orange: stopped by a rule)",
        title=f"Price changes{some}",
        ylim=(len(rows) - 0.4, -0.6),
    )
    return result


def plot_frontier(
    frontier: pd.DataFrame, plan: PricePlan | None = None, *, against: str = "units"
) -> Figure:
    """The table of `price_frontier`, with today's prices and any `plan` of profit marked on it.

    Args:
        frontier: the table of `td.analysis.price_frontier`.
        plan: a result of `td.analysis.optimize_prices` that was given costs, or None.
        against: "units" or "revenue", as the frontier was made.
    """
    result, (axes,) = figure()
    x = frontier[one_of("against", against, ["units", "revenue"])] - 1
    axes.fill_between(x, frontier["lower"], frontier["upper"], color=BLUE, alpha=0.2, linewidth=0)
    axes.plot(
        x,
        frontier["mean"],
        "o-",
        color=BLUE,
        markersize=3,
        label="the best plans, and their interval",
    )
    axes.axhline(0, color=GREY, linewidth=0.8)
    axes.plot(0, 0, "s", color=GREY, label="today")
    if plan is not None:
        gain = plan.totals["optimized"]["profit"] - plan.totals["current"]["profit"]
        axes.plot(plan.totals["change"][against], gain, "D", color=ORANGE, label="advised")
    axes.set(
        xlabel=f"Change in {against}",
        ylabel="Gain in profit per period",
        title=f"Profit against {against}",
    )
    axes.xaxis.set_major_formatter(PercentFormatter(1))
    amounts(axes.yaxis)
    axes.legend(frameon=False)
    return result


def plot_waterfall(effects: PromotionEffects, promotion: int | None = None) -> Figure:
    """From gross lift to net profit, for one row of `effects.promotions` or for all together.

    Args:
        effects: the result of `td.analysis.promotion_effects`.
        promotion: a label in the index of `effects.promotions`, or None for all.
    """
    row: Any = effects.by().iloc[0] if promotion is None else effects.promotions.loc[promotion]
    steps, net = row[list(STEPS)].to_numpy(float), row["net_profit"]
    result, (axes,) = figure()
    axes.use_sticky_edges = False
    heights, bottoms = np.r_[steps, net], np.r_[steps.cumsum() - steps, 0]
    colours = [*np.where(steps >= 0, BLUE, ORANGE), "#888888"]
    labels = [
        f"{name}\n{number(x)}"
        for name, x in zip([*STEPS.values(), "Net\nprofit"], heights, strict=True)
    ]
    axes.bar(labels, heights, 0.7, bottoms, color=colours)
    axes.hlines(steps.cumsum(), np.arange(4) + 0.35, np.arange(4) + 0.65, GREY, linewidth=0.8)
    axes.vlines(len(steps), row["net_profit_lower"], row["net_profit_upper"], "black")
    axes.axhline(0, color=GREY, linewidth=0.8)
    axes.grid(False, axis="x")
    heading = f"All {len(effects.promotions):,} past promotions"
    if promotion is not None:
        what = "" if pd.isna(row["item"]) else f"{row['item']}, "
        heading = f"{what}{row['discount']:.0%} off, {row['support']}, from {_period(row['start'])}"
    axes.set(ylabel="Profit", title=text(heading))
    amounts(axes.yaxis)
    return result


def plot_calendar(plan: PromotionPlan) -> Figure:
    """A row for each promoted product, or the 30 that gain most, and a bar for each deal.

    Args:
        plan: the result of `td.analysis.optimize_promotions`.
    """
    deals, periods = plan.calendar.fillna({"item": "the product"}), plan.periods
    gains = deals.groupby("item")["gain"].sum().sort_values(ascending=False)
    items, offers = gains.index[:_MOST_ROWS], sorted(set(deals["offer"]))
    deals = deals[deals["item"].isin(items)]
    colours = {offer: colormaps["tab10"](index % 10) for index, offer in enumerate(offers)}
    result, (axes,) = figure(height=2.2 + 0.28 * len(items))
    first, last = (periods.get_indexer(pd.Index(deals[name])) for name in ("start", "end"))
    rows, shades = items.get_indexer(pd.Index(deals["item"])), [colours[x] for x in deals["offer"]]
    axes.barh(rows, last - first + 0.9, 0.7, first - 0.45, color=shades)
    ticks = np.arange(0, len(periods), -(-len(periods) // _MOST_TICKS))
    axes.set_xticks(ticks, [_period(x) for x in periods[ticks]], rotation=45, ha="right")
    axes.set_yticks(np.arange(len(items)), [text(item) for item in items])
    some = f": {len(items)} of {len(gains):,} products" * (len(items) < len(gains))
    axes.set(
        title=f"Promotion calendar{some}",
        xlim=(-0.6, len(periods) - 0.4),
        ylim=(len(items) - 0.4, -0.6),
    )
    if offers:
        keys = [Patch(color=colour, label=text(offer)) for offer, colour in colours.items()]
        result.legend(handles=keys, loc="outside lower center", ncols=3, frameon=False)
    return result


def _period(label: Any) -> str:
    return str(label).removesuffix(" 00:00:00")
