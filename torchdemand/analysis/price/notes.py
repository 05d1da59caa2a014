"""The caveats that go with a price plan."""

import numpy as np

from torchdemand.analysis.draws import Fitted
from torchdemand.analysis.forecasting.defaults import price_columns
from torchdemand.analysis.price.problem import REASONS_TO_KEEP, prices_seen
from torchdemand.analysis.price.rules import PRICES_SEEN
from torchdemand.analysis.price.steady_state import SteadyStateDemand
from torchdemand.analysis.promotion.history import past_regular_prices
from torchdemand.data.series import carried_forward
from torchdemand.errors import listing

_LEAST_MOVE = 0.02  # a regular price that varied by less, over all of the data, counts as constant
#: How the note on a plan whose prices all run to one limit begins.
RUNAWAY = "Nearly every price runs to its"
_CLOSE, _FEW = 0.5, 4  # a rivalry, and a number of products
_NEARLY_ALL = 0.8  # of the revenue of the prices that may move
_WHY_RUNAWAY = {
    1: "upper limit. The model cannot see shoppers who leave the store as a whole grows dearer",
    -1: "lower limit. The model cannot see shoppers change store, or other stores answer a cut",
}
_WHY_KEPT = (
    "it never varied in the data, so its effect cannot be measured",
    "sales seem to rise with it, as they do when prices follow demand. Give the model instruments",
    "the data cannot tell whether a rise would lose sales",
)


def price_notes(
    fit: Fitted, demand: SteadyStateDemand, prices: np.ndarray, rule: np.ndarray
) -> list[str]:
    """The caveats as sentences, from each series' new price and the `rule` that binds it."""
    changed, regular = prices != demand.now, past_regular_prices(fit)
    moved = np.fmax.reduce(regular, 1) > (1 + _LEAST_MOVE) * np.fmin.reduce(regular, 1)
    is_inferred = price_columns(fit)[1] is None
    constant = np.bincount(fit.panel.series_item, moved)[demand.item] == 0
    latest, stayed = (
        latest_prices(demand),
        regular[demand.series, -1] / demand.now > 1 + _LEAST_MOVE,
    )
    notes = {
        f"The price of {{}} is kept: {why}.": (rule == reason) & ~changed
        for reason, why in zip(REASONS_TO_KEEP, _WHY_KEPT, strict=True)
    }
    notes |= {
        "Today's price of {} is inferred in some stores, where the last one paid looks like a "
        "deal. The plan's shelf has both.": (latest < demand.now * (1 - _LEAST_MOVE)) & is_inferred,
        "A lower price of {} has stayed for weeks in some stores, so it is taken as today's "
        "regular price.": stayed & is_inferred,
        "The stores of a zone keep their different prices for {}, since the other rules leave no "
        "room to align them.": rule == "zones",
        "The new prices of {} lie beyond those in the data, so their effect is extrapolated.": (
            prices_seen(demand).excess(prices) > 0
        ),
        "The regular prices of {} never changed in the data, so the effect of a lasting change is "
        "estimated from deals and other products.": constant & changed,
    }

    def named(series: np.ndarray) -> str:
        items = (fit.panel.items[item] for item in np.unique(demand.item[series]))
        return "the product" if fit.panel.item is None else listing(items)

    found = [sentence.format(named(series)) for sentence, series in notes.items() if series.any()]
    return found + _without_tree(fit, changed) + _runaway(demand, prices, rule)


def _without_tree(fit: Fitted, changed: np.ndarray) -> list[str]:
    terms = fit.model.terms_with("switching").values()
    is_flat = any(len(x.groups) == 1 and x.shares.rivalry.mean() > _CLOSE for x in terms)
    note = (
        "These products are close substitutes, and no tree says which are closest. The gain may be "
        "overstated threefold, so give the model a tree with subcategories."
    )
    return [note] * bool(is_flat and changed.any() and len(fit.panel.items) > _FEW)


def latest_prices(demand: SteadyStateDemand) -> np.ndarray:
    return carried_forward(demand.panel.array(demand.column))[demand.series, -1]


def _runaway(demand: SteadyStateDemand, prices: np.ndarray, rule: np.ndarray) -> list[str]:
    revenue = demand.today.units.mean(0) * demand.now * ~np.isin(rule, REASONS_TO_KEEP)
    for side, why in _WHY_RUNAWAY.items():
        ran = np.isin(rule, ["max_change", PRICES_SEEN, "bounds"]) & (
            side * (prices - demand.now) > 0
        )
        if len(set(demand.item[ran])) > 1 and revenue @ ran >= _NEARLY_ALL * revenue.sum():
            return [
                f"{RUNAWAY} {why}, so doubt this gain. A plan with max_average_change=0 holds the "
                "average price."
            ]
    return []
