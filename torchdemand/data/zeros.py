"""Telling no sale from a product that was not listed, or could not be bought."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
import scipy.signal

from torchdemand.data.panel import Panel
from torchdemand.data.series import carried_forward
from torchdemand.data.unseen_deals import guessed

#: The column that marks the rows which `completed` added.
ADDED = "(added)"
#: A run of zeros is implausible if its chance is below exp(-LIMIT).
LIMIT = 7.0
_PRODUCT, _STORE = 4.0, 20.0  # the concentrations of sales about their recent rate
_MEMORY_WEEKS = 6.0
_WRITTEN = 0.2  # explicit zeros over absent rows, above which the till is taken to write its zeros


def surprise(units: np.ndarray, per_year: float, concentration: float = _PRODUCT) -> np.ndarray:
    """For each zero: minus the log chance of its run up to there, and of its whole run.

    `units` is `[series, period]`, and NaN where nothing could be sold. The chance is by the lower
    of the rates before and after the run. The result is `[2, series, period]`.
    """
    known, sold = ~np.isnan(units), units > 0
    zero, keep = known & ~sold, np.exp(-52.18 / (_MEMORY_WEEKS * per_year))
    found, period = np.zeros((2, *units.shape)), np.arange(units.shape[1])
    for _ in range(2):  # the second time, without the runs that pulled the rates down
        counted, rates, lengths = known & (found[1] < LIMIT), [], []
        usual = np.where(counted, units, 0).sum(1, keepdims=True) / counted.sum(
            1, keepdims=True
        ).clip(1)
        for way in (slice(None), slice(None, None, -1)):
            both = np.stack([np.where(counted, units, 0), counted])[..., way]
            total, weight = scipy.signal.lfilter([1], [1, -keep], both)
            # The sale that bounds a run is left out, since it makes a slow seller look fast.
            rate = np.minimum(
                (total + usual) / (weight + 1), (total - both[0] + usual) / weight.clip(1)
            )
            last = np.maximum.accumulate(np.where(sold[:, way], period, -1), 1)
            at = np.where(last < 0, np.inf, np.take_along_axis(rate, last.clip(0), 1))
            so_far = zero[:, way].cumsum(1)
            length = so_far - np.where(last < 0, 0, np.take_along_axis(so_far, last.clip(0), 1))
            rates.append(at[:, way]), lengths.append(length[:, way])  # type: ignore[func-returns-value]
        rate = np.nan_to_num(np.minimum(*rates), posinf=0)
        each = concentration * np.log1p(rate / concentration) * zero
        found = each * np.stack([lengths[0], lengths[0] + lengths[1] - 1])
    return found


def store_totals(panel: Panel, units: np.ndarray) -> np.ndarray:
    """`[group, period]`, and NaN where the store has no row with units."""
    return pd.DataFrame(units).groupby(panel.series_group).sum(min_count=1).to_numpy()


def implausible_totals(totals: np.ndarray, per_year: float) -> np.ndarray:
    """Where a store's total is a zero that its usual sales cannot explain."""
    return np.asarray(surprise(totals, per_year, _STORE)[1] > LIMIT)


def completed(
    panel: Panel, units: str, price: str | None, inputs: Iterable[str]
) -> tuple[Panel, list[str]]:
    """The panel with the zeros and prices that its till left out, and clauses that say so."""
    if ADDED in panel.columns:
        return panel, []
    values, notes = panel.array(units), []
    is_open = (store_totals(panel, values) > 0)[panel.series_group]
    # A store's own absence says nothing, and a series that never sold has no rate.
    absent = ~panel.present & is_open & (values > 0).any(1, keepdims=True)
    priceless = np.zeros_like(absent)
    if price is not None:
        priceless = (
            (values == 0) & np.isnan(panel.array(price)) & (values > 0).any(1, keepdims=True)
        )
        # Where zeros have prices, a blank one means that the product was not listed.
        priceless &= (values == 0).sum() - priceless.sum() <= _WRITTEN * priceless.sum()
    if (absent | priceless).any():
        assumed = np.where(absent, 0, np.where(is_open, values, np.nan))
        plausible = surprise(assumed, panel.timeline.periods_per_year)[1] <= LIMIT
        absent &= plausible
        absent &= ((values == 0) & is_open & plausible).sum() <= _WRITTEN * absent.sum()
        priceless &= plausible
    if not (absent | priceless).any():
        return panel, []
    counted = np.where(absent | priceless, 0, np.where(values > 0, values, np.nan))
    frame = panel.to_frame().assign(**{ADDED: False})
    if priceless.any() and price is not None:
        rows = panel.row_series, panel.row_period
        guesses = guessed(panel, price, counted, is_price=True)[rows]
        frame[price] = np.where(priceless[rows], guesses, panel.numbers(price))
        notes.append(f"{priceless.sum():,} blank price(s) where nothing sold are guessed")
    if absent.any():
        frame = pd.concat([frame, _zero_rows(panel, absent, counted, units, price, inputs)])
        notes.append(
            f"{absent.sum():,} absent row(s) count as no sale, since the store sold other things "
            "then and the product sells slowly" + ", and their prices are guessed" * bool(price)
        )
    return panel.align(frame), notes


def is_by_store(panel: Panel, name: str) -> bool:
    """Whether a column is the same for all of a store's products in each period."""
    codes = pd.factorize(panel.column(name))[0]
    cell = panel.series_group[panel.row_series] * panel.shape[1] + panel.row_period
    one = np.zeros(len(panel.groups) * panel.shape[1], codes.dtype)
    one[cell] = codes
    return bool((one[cell] == codes).all())


def _zero_rows(
    panel: Panel,
    absent: np.ndarray,
    counted: np.ndarray,
    units: str,
    price: str | None,
    inputs: Iterable[str],
) -> pd.DataFrame:
    """A store's columns are copied from its other products. A product's own are guessed."""
    series, period = absent.nonzero()
    rows = panel.key_frame(series, period).assign(**{units: 0, ADDED: True})
    row = panel.spread(np.arange(len(panel), dtype=float), np.nan)
    of_store = pd.DataFrame(row).groupby(panel.series_group).max().to_numpy()
    for name in (name for name in dict.fromkeys(inputs) if name not in rows):
        column, is_own = panel.column(name), name == price or not is_by_store(panel, name)
        if is_own and column.dtype.kind in "biuf":
            guesses = guessed(panel, name, counted, is_price=name == price)[series, period]
            rows[name] = (
                guesses if column.dtype.kind == "f" else guesses.round().astype(column.dtype)
            )
        else:
            source = (
                carried_forward(row)[series, period]
                if is_own
                else of_store[panel.series_group[series], period]
            )
            rows[name] = column.iloc[source.astype(int)].array
    index = panel.column(panel.time).index
    first = index.max() + 1 if index.dtype.kind in "iu" else 0
    return rows.set_axis(
        index[np.zeros(len(rows), int)] if not first else pd.RangeIndex(first, first + len(rows))
    )
