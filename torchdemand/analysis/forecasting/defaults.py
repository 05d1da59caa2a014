"""What a forecast assumes about inputs that no plan gives: regular prices and no promotions."""

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view

from torchdemand.analysis.draws import Fitted, price_column
from torchdemand.analysis.forecasting.lasting import changed_for_good
from torchdemand.analysis.future import coded_columns, periods_per_year, recent
from torchdemand.analysis.media.channels import media_columns
from torchdemand.data.column_names import comparable_name
from torchdemand.data.panel import Panel
from torchdemand.data.promotions import promotion_flags, regular_window
from torchdemand.data.series import carried_forward

_LEAST_RUN = 3  # a quarter is taken as at least this many periods
_NOISE_WINDOW = 9
# Under pure noise, the range of nine prices is about 4 times (maximum - upper quartile).
_NOISE_RANGE = 4.0
_SETTLED_WEEKS, _SETTLED_RANGE = 5, 0.025  # a price that stays so long, within so much, is regular
_LATEST = "at the latest value"


def with_defaults(
    fit: Fitted, typical: pd.DataFrame, series: np.ndarray
) -> tuple[pd.DataFrame, dict[str, str]]:
    """The typical rows at regular prices with no promotion, and words for each input's default."""
    panel, rows = fit.panel, typical.copy()
    coded = coded_columns(fit)
    rules = {
        name: "at last year's commonest level"
        if name in coded or panel.column(name).dtype.kind not in "fiu"
        else "at last year's median"
        for name in rows.columns.drop(panel.keys)
    }
    for term in fit.model.terms_with("media").values():
        if getattr(getattr(term, "market", None), "changes", False):  # last year is long ago
            for name in term.columns:
                lately = pd.DataFrame(panel.array(name)).where(recent(fit, 0.25)).median(axis=1)
                rows[name], rules[name] = lately.to_numpy()[series], "at last quarter's median"
    price, regular = price_columns(fit)
    # Media are left out, since scaled spend that is often zero would look like a promotion flag.
    others = [name for name in rules if name not in (price, regular, *media_columns(fit.model))]
    lasting = changed_for_good(fit, rows, others)
    rows = rows.assign(**lasting)
    rules |= dict.fromkeys(lasting, f"{_LATEST} if it changed for good, or else at its usual one")
    if price is not None:
        prices = _inferred_regular(panel, price)
        rules[price] = "at the latest regular price"
        if regular is not None:
            stated = _latest(panel, regular)
            prices = np.where(np.isnan(stated), prices, stated)
            rules[price] = f"at the regular price in {regular!r}"
            rows[regular] = prices[series]
            rules |= {regular: _LATEST} if regular in rules else {}
        rows[price] = prices[series]

    declared = [name for name in getattr(fit.model, "promotion", ()) if name in rules]
    for name in dict.fromkeys([*declared, *promotion_flags(panel, others)]):
        values = np.zeros(len(series)) if name in declared else _lasting_flag(fit, name)[series]
        # A boolean that is read as levels is not matched by 0.
        boolean = panel.column(name).dropna().infer_objects().dtype.kind == "b"
        rows[name] = values.astype(bool) if boolean else values
        rules[name] = "at 0 (no promotion)"
        if values.any():
            rules[name] = _LATEST if values.all() else "at 0, unless unchanged for a quarter"
    return rows, rules


def price_columns(fit: Fitted) -> tuple[str | None, str | None]:
    """The price, and the column of regular prices, where the model has them."""
    model = fit.model
    # A marketing mix or a VAR reads its price as one more control.
    named = (name for name in model.columns if comparable_name(name) == "price")
    price = price_column(model) or next((n for n in named if n not in coded_columns(fit)), None)
    stated = [term.regular for term in model.terms_with("deals").values()]
    stated.append(getattr(model, "base_price", None))
    return price, next((name for name in stated if price and name in fit.panel.columns), None)


def _latest(panel: Panel, name: str) -> np.ndarray:
    return carried_forward(panel.array(name))[:, -1]


def _inferred_regular(panel: Panel, price: str) -> np.ndarray:
    """`[series]`: the latest regular price, inferred from the periods that have a price."""
    window, prices = regular_window(panel.timeline), panel.array(price)
    known, found = ~np.isnan(prices), np.full(len(prices), np.nan)
    counts = known.sum(1)
    for count in np.unique(counts[counts > 0]):
        alike = counts == count
        found[alike] = _regular(prices[alike][known[alike]].reshape(-1, count), window)
    return found


def _regular(prices: np.ndarray, window: int) -> np.ndarray:
    """For `[series, period]`, the median of the latest prices that lie within noise of their high.

    Deals only lower a price, so the gap between its maximum and its upper quartile measures noise.
    A shelf price has no noise, and the result is then the highest recent price. Prices from before
    one that then stayed for five weeks do not count.
    """
    stretches = sliding_window_view(prices, min(max(window, _NOISE_WINDOW), prices.shape[1]), 1)
    gaps = stretches.max(2) - np.quantile(stretches, 0.75, axis=2, method="higher")
    latest = prices[:, -window:]
    if (count := max(round(window * _SETTLED_WEEKS / 9), _LEAST_RUN)) < latest.shape[1]:
        runs = sliding_window_view(latest, count, 1)
        settled = np.ptp(runs, axis=2) <= _SETTLED_RANGE * runs.max(2)
        since = (settled * np.arange(settled.shape[1])).max(1, keepdims=True)
        latest = np.where(np.arange(latest.shape[1]) >= since, latest, np.nan)
    least = np.nanmax(latest, 1) - _NOISE_RANGE * np.median(gaps, 1)
    return np.nanmedian(np.where(latest >= least[:, None], latest, np.nan), 1)


def _lasting_flag(fit: Fitted, name: str) -> np.ndarray:
    """`[series]`: a flag's value if it never changes or has lasted a quarter, or else zero."""
    quarter = max(round(periods_per_year(fit) / 4), _LEAST_RUN)
    histories = [each[~np.isnan(each)] for each in fit.panel.array(name)]
    trait = all((each == each[:1]).all() for each in histories)

    def lasts(values: np.ndarray) -> bool:
        return len(values) >= (1 if trait else quarter) and np.ptp(values[-quarter:]) == 0

    return np.array([each[-1] if lasts(each) else 0.0 for each in histories])
