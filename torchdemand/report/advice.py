"""What to do next, in plain sentences."""

import pandas as pd

from torchdemand.analysis import BudgetPlan, PricePlan, PromotionEffects, PromotionPlan, RangeChange
from torchdemand.analysis.display import estimate, loss_sentence, number, previous_sentence
from torchdemand.analysis.draws import Fitted
from torchdemand.analysis.media.caution import DOUBT
from torchdemand.analysis.media.channels import all_channels
from torchdemand.errors import listing
from torchdemand.report.phrases import names, outcome_name, product

_LEAST_CHANGE = 0.02  # a share of the budget; a smaller move is not worth advising
_LEAST_PRICE_CHANGE = 0.005


def budget_advice(fit: Fitted, plan: BudgetPlan, periods: int) -> str:
    capped = plan.allocation.query("bound == 'upper'")["channel"].unique()
    limit = f" Spend on {names(capped)} reaches its upper bound." if len(capped) else ""
    if any(each.frequency and each.cost for each in all_channels(fit.model).values()):
        limit += " The gain includes buying reach at the plan's frequency."
    return _budget_change(fit, plan, periods) + limit


def _budget_change(fit: Fitted, plan: BudgetPlan, periods: int) -> str:
    allocation = plan.allocation
    moves = allocation["spend"] - allocation["current"]
    total = allocation["spend"].sum()
    now = allocation["current"].sum()
    outcome = plan.outcome if plan.revenue is None else plan.revenue
    effect = f"would change {outcome_name(fit)} by {estimate(outcome.loc['gain'])}"
    if abs(total - now) > 1e-6 * now:
        amounts = f"{number(total)} in place of {number(now)}"
        return f"Spending {amounts} over the next {periods} periods {effect}."
    budget = f"For a budget of {number(total)} over the next {periods} periods"
    if moves.abs().sum() <= _LEAST_CHANGE * now:
        if any(note.startswith(DOUBT) for note in plan.notes):
            return f"{budget}, the data give too little reason to change the current mix."
        return f"{budget}, the current mix is already close to the best."
    change = moves.groupby(allocation["channel"]).sum().sort_values(key=abs, ascending=False)
    up, down = (change.index[sign * change > _LEAST_CHANGE * now / len(change)] for sign in (1, -1))
    how = f"from {names(down)} to {names(up)}" if len(up) and len(down) else "as in the plan"
    risk = " The plan could also do worse than today's mix." * bool(outcome["lower"]["gain"] < 0)
    return f"{budget}, moving spend {how} {effect}.{risk}"


def experiment_advice(fit: Fitted, tests: pd.DataFrame) -> str:
    best = tests.iloc[0]
    if best["value"] <= 1e-3 * best["lift"]:
        return "No lift test is likely to change the split of the budget."
    cost = f"forgo about {number(best['cost'])}" if best["cost"] > 0 else "forgo nothing"
    spend = f"{number(abs(best['spend_change']))} {'more' if best['spend_change'] > 0 else 'less'}"
    where = listing(best["treated"], 8) if best.get("treated") else "half of the market"
    return (
        f"The most useful lift test is to {best['test']} {best.name} in {where} for "
        f"{best['periods']} periods, which spends {spend}. Counting what that money earns "
        f"elsewhere, the test would {cost}, and add about {number(best['value'])} to a year's "
        f"{outcome_name(fit)} through a better budget."
    ) + " The test would not pay for itself within a year." * bool(best["cost"] > best["value"])


def price_advice(plan: PricePlan, objective: str = "profit") -> str:
    prices, slight = plan.prices, _LEAST_PRICE_CHANGE
    if (plan.shelf["change"].abs() <= slight).all():
        said = "Within these limits, no change of price is worth making."
        return said + previous_sentence(plan.outcome)
    change = prices.groupby("item", dropna=False)["average_change"].mean()
    change = change.sort_values(key=abs, ascending=False)
    labels = change.index.fillna("the product").map(product)
    moves = [
        f"{verb} the price of {names(labels[sign * change > slight])}"
        for verb, sign in (("raising", 1), ("cutting", -1))
        if (sign * change > slight).any()
    ]
    how = " while ".join(moves) or "changing prices as in the plan"
    gain = estimate(plan.outcome.loc["gain"])
    sentence = f"{how[0].upper()}{how[1:]} would change {objective} per period by {gain}."
    sentence += _other_effects(plan.totals, plan.chance_of_loss)
    if "pass_through" in prices and prices["cost_change"].any():
        cost = prices["cost_change"].abs()
        passed = (prices["pass_through"] * cost).sum() / cost.sum()
        sentence += (
            f"{previous_sentence(plan.outcome)} It passes on {passed:.0%} of the change in costs."
        )
    return sentence


def average_limit(most: float, runaway: PricePlan | None) -> str:
    """A sentence on the report's limit on the average price, to append to the advice."""
    said = (
        f" The average price moves by {most:.1%} at most."
        if most
        else " The average price is held."
    )
    if runaway is None:
        return said.replace(".0%", "%")
    return (
        f"{said} Left free, nearly every price would run to the same limit, for a gain of "
        f"{number(runaway.outcome['mean']['gain'])}. Doubt that gain, since the model cannot see "
        "shoppers change store."
    )


def range_review(review: RangeChange) -> str:
    measure = "profit" if "profit" in review.items else "revenue"
    items, first = review.items, review.items.iloc[0]
    stays = items["stays"] @ items["current"] / items["current"].sum()
    return (
        f"If a product is delisted, about {stays:.0%} of its units move to the others in the "
        f"table. The cheapest to lose: {names(items.index[:3].map(product))}. Delisting the first "
        f"would change {measure} per period by {estimate(first, measure)}."
    )


def range_advice(change: RangeChange) -> str:
    parts = (f"{name} by {estimate(row)}" for name, row in change.totals.iterrows())
    return f"Per period, this range changes {names(parts)}.{loss_sentence(change.chance_of_loss)}"


def effects_summary(effects: PromotionEffects) -> str:
    total, each = effects.by().iloc[0], effects.promotions
    trade = {"cost of displays and features": "support_cost", "money from suppliers": "funding"}
    given = [f"{number(abs(total[x]))} in {k}" for k, x in trade.items() if total[x]]
    absent = [f"any {k}" for k, x in trade.items() if not total[x]]
    counting = [f"counting {names(given)}"] * bool(given)
    counting += [f"before {', and '.join(absent)}"] * bool(absent)
    break_even = f"{number(total['break_even_funding'])} for each unit sold on promotion"
    return (
        f"The {len(each):,} past promotions, counting plain price cuts, added "
        f"{number(total['gross_units'])} units while they ran, and {number(total['net_units'])} "
        "net of their effect on other products and on later periods. "
        f"They changed profit by {estimate(total, 'net_profit')}, {', and '.join(counting)}. "
        f"{(each['net_profit'] > 0).mean():.0%} of them added to profit."
    ) + f" Together they break even if suppliers pay {break_even}." * bool(
        total["break_even_funding"] > 0
    )


def calendar_advice(plan: PromotionPlan) -> str:
    ahead = f"in the next {len(plan.periods)} periods"
    if plan.calendar.empty:
        return f"None of the promotions considered would pay {ahead}, within the limits."
    return (
        f"Running the calendar's {len(plan.calendar):,} deal(s) {ahead} would spend "
        f"{number(plan.spend)}, and change profit by {estimate(plan.outcome.loc['gain'])}."
    ) + _other_effects(plan.totals, plan.chance_of_loss)


def _other_effects(totals: pd.DataFrame, chance_of_loss: float) -> str:
    changes = (f"{name} by {round(share, 3) + 0:+.1%}" for name, share in totals["change"].items())
    return f" That would change {names(changes)}.{loss_sentence(chance_of_loss)}"
