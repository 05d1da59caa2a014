"""What a reader of a price plan should know about its grounds."""

import numpy as np

from torchdemand.analysis.draws import Fitted
from torchdemand.analysis.price.rulebook import HELD, Rulebook, prices_seen
from torchdemand.analysis.promotion.history import past_regular_prices
from torchdemand.errors import listing

_LEAST_MOVE = 0.02  # in the regular price, over all of the data
_WHY = (
    "it never varied in the data, so nothing measures its effect",
    "sales seem to rise with it, as they do when prices follow demand. Give the model instruments",
    "the data cannot tell whether a rise would lose sales",
)


def price_notes(fit: Fitted, book: Rulebook, prices: np.ndarray, rule: np.ndarray) -> list[str]:
    """`prices` and the `rule` that stops each are by series."""
    shelf, changed = book.shelf, prices != book.shelf.now
    regular = past_regular_prices(fit)
    moved = np.fmax.reduce(regular, 1) > (1 + _LEAST_MOVE) * np.fmin.reduce(regular, 1)
    steady = np.bincount(fit.panel.series_item, moved)[shelf.item] == 0
    said = {
        f"The price of {{}} is kept: {why}.": (rule == reason) & ~changed
        for reason, why in zip(HELD, _WHY, strict=True)
    }
    said |= {
        "The stores of a zone keep their different prices for {}, since the other rules leave no "
        "room to align them.": rule == "zones",
        "The new prices of {} lie beyond those in the data, so their effect is extrapolated.": (
            prices_seen(shelf).excess(prices) > 0
        ),
        "The regular prices of {} never changed in the data, so the effect of a lasting change is "
        "judged from deals and other products.": steady & changed,
    }

    def named(series: np.ndarray) -> str:
        items = (fit.panel.items[item] for item in np.unique(shelf.item[series]))
        return "the product" if fit.panel.item is None else listing(items)

    return [sentence.format(named(series)) for sentence, series in said.items() if series.any()]
