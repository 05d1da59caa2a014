"""Choosing a calendar of promotions."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from torchdemand.analysis.display import card, gain_sentence, number
from torchdemand.analysis.draws import LEVEL, Fitted, tails
from torchdemand.analysis.future import recent, warn_if_plan_extrapolates
from torchdemand.analysis.outcome import chance_of_loss, totals_table
from torchdemand.analysis.price.costs import Costs, required_price
from torchdemand.analysis.price.demand import is_by_tree, price_system
from torchdemand.analysis.price.rules import is_number
from torchdemand.analysis.promotion.flags import support_inputs
from torchdemand.analysis.promotion.history import past_regular_prices
from torchdemand.analysis.promotion.horizon import Deal, PromotionHorizon
from torchdemand.analysis.promotion.offers import Offer, read_offers
from torchdemand.analysis.promotion.scheduling import Scheduler
from torchdemand.analysis.promotion.surrogate import Surrogate
from torchdemand.analysis.promotion.trade import SupportCosts
from torchdemand.analysis.search import gain_table
from torchdemand.errors import check_count, listing

_DISCOUNTS = (0.1, 0.2, 0.3)
_EVALUATIONS = 50_000_000  # draws times cells, over the calendars that the model itself evaluates
_LARGEST = 100  # products
_MOST_FINALISTS = 20
_ATTEMPTS = 4  # to find a calendar that the model too finds within the budget
_EXTRA_DEPTH = 0.02  # a discount that exceeds all past ones by more than this gets a note


@dataclass(frozen=True)
class PromotionPlan:
    """The result of `optimize_promotions`. Amounts are totals, with any dips after the end.

    Attributes:
        calendar: a row per deal: its `item`, `start`, `end`, `offer` and `discount`, roughly what
            it will `spend`, and the `gain` that the calendar would lose without it. Then the
            `funding` from its supplier, and `break_even_funding`: what that must be for each unit
            sold, in all, for the deal to gain nothing.
        outcome: mean, lower and upper of profit with no promotion, `current`, and `optimized`, and
            of the `gain`. The offers' own costs are deducted, and funding is added.
        rows: the plan as a table for `fit.predict`.
        totals: profit, revenue and units, as for a price plan.
        spend: the expected discounts, and the offers' own costs, before any funding.
        chance_of_loss: the probability that the gain is negative.
        periods: those in which deals may run.
        notes: what a reader of the plan should know, in sentences.
    """

    calendar: pd.DataFrame
    outcome: pd.DataFrame
    rows: pd.DataFrame
    totals: pd.DataFrame
    spend: float
    chance_of_loss: float
    periods: pd.Index
    notes: tuple[str, ...]

    def _repr_html_(self) -> str:
        title = f"A calendar of {len(self.calendar):,} deal(s), which spends {number(self.spend)}"
        gain = gain_sentence(self.outcome, "profit", self.chance_of_loss)
        return card(title, [gain, *self.notes], {"calendar": self.calendar, "totals": self.totals})


class _Evaluated(NamedTuple):
    calendar: list[int]  # positions in the surrogate's deals
    amounts: dict[str, np.ndarray]  # profit, revenue and units, by draw
    spend: float


def optimize_promotions(
    fit: Fitted,
    costs: Costs,
    periods: int = 13,
    offers: Iterable[float | Mapping[str, Any]] | pd.DataFrame | None = None,
    *,
    budget: float | None = None,
    slots: int | None = None,
    min_gap: int = 1,
    level: float = LEVEL,
    support_costs: SupportCosts = None,
) -> PromotionPlan:
    """The calendar of deals that earns most, net of the dips and the sales taken from others.

    A deal is an offer for one product, in all of its stores.

    Args:
        fit: of a model with a price term, such as `DemandSystem`.
        costs: per unit: one number, or by item, or a table by any of store, item and date.
        periods: how many after the data to plan.
        offers: by default 10%, 20% and 30% off. Each is a discount, or a dict with any of
            `discount`, the value of a column such as `feature`, the `periods` that it lasts, its
            own `cost` each time that it runs, the `items` that it may be for, and a `name`. A
            supplier may pay `per_unit` sold, a `share` of the discount, and a `lump_sum`.
        budget: the most to spend, on expected discounts and the offers' own costs.
        slots: the most products on offer in one period.
        min_gap: the least periods between a product's deals.
        level: the probability that each central interval holds, between 0 and 1.
        support_costs: by column of support, its cost for one product in one store and period.
    """
    tails(level)
    required_price(fit.model)
    offered = read_offers(
        _DISCOUNTS if offers is None else offers, fit.panel, support_inputs(fit), support_costs
    )
    if check_count("periods", periods) < min(offer.periods for offer in offered):
        raise ValueError(f"No offer fits into {periods} period(s).")
    if budget is not None and not (is_number(budget) and budget >= 0):
        raise ValueError(f"budget must be a number, zero or more, not {budget!r}.")
    slots = None if slots is None else check_count("slots", slots, 0)
    check_count("min_gap", min_gap, 0)

    offered, limited = _within_reach(fit, offered)
    horizon = PromotionHorizon.of(fit, costs, offered, periods)
    surrogate = Surrogate(horizon)
    no_deals, scheduler = _evaluate(surrogate, []), Scheduler(surrogate, slots, min_gap)
    best = _best(scheduler, no_deals, np.inf if budget is None else budget)
    deals, length = [surrogate.deals[each] for each in best.calendar], fit.panel.shape[1]
    labels = pd.Index(fit.panel.timeline.spanning(length, length + periods - 1).labels)
    before, after = no_deals.amounts["profit"], best.amounts["profit"]
    warn_if_plan_extrapolates(fit, rows := horizon.rows(deals))
    return PromotionPlan(
        _calendar_table(fit, surrogate, best.calendar, labels),
        gain_table(before, after, level),
        rows,
        totals_table(no_deals.amounts, best.amounts, level),
        best.spend,
        chance_of_loss(after - before),
        labels,
        limited + _notes(fit, deals),
    )


def _within_reach(fit: Fitted, offers: list[Offer]) -> tuple[list[Offer], tuple[str, ...]]:
    """The search takes time with the square of the products, so a whole store's are limited."""
    panel = fit.panel
    if not is_by_tree(price_system(fit.model)) or all(len(x.items) <= 2 * _LARGEST for x in offers):
        return offers, ()
    revenue = panel.array(fit.model.targets[0]) * panel.array(required_price(fit.model))
    sizes = np.bincount(panel.series_item, np.nansum(revenue * recent(fit), 1))
    kept = [
        replace(each, items=each.items[np.argsort(-sizes[each.items])[:_LARGEST]])
        if len(each.items) > 2 * _LARGEST
        else each
        for each in offers
    ]
    note = (
        f"An offer for over {2 * _LARGEST} products is tried on the {_LARGEST} with most revenue. "
        "To try others, give the offers' items."
    )
    return kept, (note,)


def _evaluate(surrogate: Surrogate, calendar: list[int]) -> _Evaluated:
    """A calendar's outcome by the model itself."""
    horizon, deals = surrogate.horizon, [surrogate.deals[each] for each in calendar]
    sales, fees = horizon.sales(deals), surrogate.fee[calendar].sum()
    markdown = (sales.at_regular_price * horizon.offered(deals)).sum((1, 2))
    units, at_regular_price, cost = (each.sum((1, 2)) for each in sales)
    revenue = at_regular_price - markdown
    per_unit, of_price = horizon.funded(deals)
    funding = (sales.units * per_unit + sales.at_regular_price * of_price).sum((1, 2))
    funding += surrogate.lump_sum[calendar].sum()
    amounts = {"profit": revenue - cost - fees + funding, "revenue": revenue, "units": units}
    return _Evaluated(calendar, amounts, float(markdown.mean() + fees))


def _best(scheduler: Scheduler, no_deals: _Evaluated, budget: float) -> _Evaluated:
    """Of the surrogate's best calendars, the one that the model finds best and within budget."""
    surrogate, horizon = scheduler.surrogate, scheduler.surrogate.horizon
    count = int(np.clip(_EVALUATIONS // (horizon.cells * len(horizon.draws)), 1, _MOST_FINALISTS))
    allowed, limit = [no_deals], budget
    for _ in range(_ATTEMPTS):
        finalists = [_evaluate(surrogate, x) for x in scheduler.calendars(limit)[:count]]
        allowed += [each for each in finalists if each.spend <= budget]
        if (first := finalists[0]).spend <= budget:
            break
        # The surrogate understated the spend, so search again with a limit that allows for that.
        limit = 0.998 * surrogate.approximate(first.calendar).spend * budget / first.spend
    return max(allowed, key=lambda each: each.amounts["profit"].mean())


def _calendar_table(
    fit: Fitted, surrogate: Surrogate, calendar: list[int], labels: pd.Index
) -> pd.DataFrame:
    deals = sorted(calendar, key=lambda each: (surrogate.start[each], surrogate.item[each]))
    gains, spends, funding, sales = found = np.zeros((4, len(deals)))
    for row, deal in enumerate(deals):
        others = surrogate.approximate([each for each in deals if each != deal])
        on_offer = surrogate.on_offer(others)
        each = *surrogate.marginal(others), surrogate.funding(on_offer), on_offer
        found[:, row] = [values[deal] for values in each]
    columns = {
        "item": pd.Index(fit.panel.items)[surrogate.item[deals]],
        "start": labels[surrogate.start[deals]],
        "end": labels[(surrogate.start + surrogate.length - 1)[deals]],
        "offer": [surrogate.deals[each].offer.name for each in deals],
        "discount": surrogate.discount[deals],
        "spend": spends,
        "gain": gains,
        "funding": funding,
        "break_even_funding": (funding - gains) * surrogate.price[deals] / sales,
    }
    return pd.DataFrame(columns)


def _notes(fit: Fitted, deals: list[Deal]) -> tuple[str, ...]:
    if not deals:
        return ("No offer pays within these limits, so the calendar is empty.",)
    panel = fit.panel
    past = np.nan_to_num(1 - panel.array(required_price(fit.model)) / past_regular_prices(fit))
    deepest = pd.Series(past.max(1)).groupby(panel.series_item).max() + _EXTRA_DEPTH
    beyond = {each.item for each in deals if each.offer.discount > deepest[each.item]}
    names = listing(panel.items[item] for item in sorted(beyond))
    note = f"The discounts on {names} are deeper than any in the data, so their effect is a guess."
    return (note,) if beyond else ()
