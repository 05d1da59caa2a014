"""Plots of recommended budgets and prices."""

import numpy as np
from matplotlib.figure import Figure

from torchdemand.analysis import BudgetPlan, PricePlan
from torchdemand.report.style import BLUE, GREY, ORANGE, amounts, figure, text

_MOST_ROWS = 30


def plot_budget(plan: BudgetPlan) -> Figure:
    """Each channel's spend under the current and the optimised mix."""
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
    """The recommended price changes, or the 30 largest."""
    table = plan.prices.sort_values("change", key=abs, ascending=False)[:_MOST_ROWS]
    table = table.sort_values("change", ascending=False)
    result, (axes,) = figure(height=1.4 + 0.25 * len(table))
    rows = np.arange(len(table))
    axes.barh(rows, 100 * table["change"], color=np.where(table["bound"] == "", BLUE, ORANGE))
    axes.axvline(0, color=GREY, linewidth=0.8)
    labels = table.filter(["group", "item"]).itertuples(index=False)
    axes.set_yticks(rows, [text(", ".join(map(str, label))) for label in labels])
    some = f": the {len(table)} largest of {len(plan.prices):,}" * (len(table) < len(plan.prices))
    axes.set(
        xlabel="Change in price, % (orange: ended on a bound)",
        title=f"Price changes{some}",
        ylim=(len(rows) - 0.4, -0.6),
    )
    return result
