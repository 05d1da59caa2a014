"""The page's charts of recommended budgets, prices and promotions."""

import pandas as pd

from torchdemand.analysis import BudgetPlan, PricePlan, PromotionEffects, PromotionPlan
from torchdemand.analysis.draws import Fitted
from torchdemand.report.chart import Chart, Mark, by_role
from torchdemand.report.decision_plots import STEPS
from torchdemand.report.packing import plain


def budget(plan: BudgetPlan) -> Chart:
    keys = list(plan.schedule.filter(["channel", "group"]))
    spend = plan.schedule.groupby(keys, sort=False)[["current", "spend"]].sum().reset_index()
    bars = [
        spend.assign(x=spend["channel"], split=name, mean=spend[column])
        for name, column in {"Today": "current", "Recommended": "spend"}.items()
    ]
    return Chart("bars", "The recommended budget", pd.concat(bars), "Spend", combine="sum")


def prices(fit: Fitted, plan: PricePlan) -> Chart:
    table = by_role(fit, plan.shelf)
    table = table.assign(x=table.get("item", "The product"), mean=100 * table["change"])
    by_item = table["mean"].groupby(table["x"])
    table = table.assign(order=by_item.transform("mean"))[by_item.transform("any")]
    table = table.sort_values("order", ascending=False)
    return Chart("bars", "The recommended prices", table, "Change in price, %")


def frontier(table: pd.DataFrame, plan: PricePlan) -> Chart:
    advised = 100 * plan.totals["change"]["units"], plan.outcome["mean"]["gain"]
    return Chart(
        "lines",
        "The most profit for each level of units",
        table.assign(x=100 * (table["units"] - 1)),
        "Gain in profit per period",
        "Change in units, %",
        reference=0,
        marks=[Mark("Today", 0, 0), Mark("Recommended", *advised)],
    )


def waterfall(effects: PromotionEffects) -> Chart:
    by_item = effects.promotions.groupby("item", dropna=False)[list(STEPS)].sum().reset_index()
    steps = by_item.melt("item", var_name="x", value_name="mean")
    steps["x"] = steps["x"].map(STEPS).str.replace("\n", " ")
    return Chart("waterfall", "What past promotions earned", steps, "Profit", combine="sum")


def calendar(plan: PromotionPlan) -> Chart:
    """Every period has a cell, so that those without a deal keep their place."""
    deals, cells = plan.calendar.fillna({"item": "The product"}), []
    for item, own in deals.groupby("item", sort=False):
        for period in plan.periods:
            running = own["discount"][(own["start"] <= period) & (period <= own["end"])]
            cells.append((item, item, str(plain(period)), 100 * running.max()))
    table = pd.DataFrame(cells, columns=["item", "split", "x", "mean"])
    return Chart("heatmap", "The recommended promotions", table, "Discount, %")
