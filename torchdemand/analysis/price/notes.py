"""The caveats that go with a price plan."""

import numpy as np

from torchdemand.analysis.draws import Fitted
from torchdemand.analysis.price.problem import REASONS_TO_KEEP, prices_seen
from torchdemand.analysis.price.steady_state import SteadyStateDemand
from torchdemand.analysis.promotion.history import past_regular_prices
from torchdemand.errors import listing

_LEAST_MOVE = 0.02  # a regular price that varied by less, over all of the data, counts as constant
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
    constant = np.bincount(fit.panel.series_item, moved)[demand.item] == 0
    notes = {
        f"The price of {{}} is kept: {why}.": (rule == reason) & ~changed
        for reason, why in zip(REASONS_TO_KEEP, _WHY_KEPT, strict=True)
    }
    notes |= {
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

    return [sentence.format(named(series)) for sentence, series in notes.items() if series.any()]
