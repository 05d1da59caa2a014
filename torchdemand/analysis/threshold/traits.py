"""The brand and category traits of Fok, Franses and Paap's Table 1, derived from a panel."""

import numpy as np
import pandas as pd

from torchdemand.data.panel import Panel
from torchdemand.data.series import log_prices

_REGULAR_WINDOW = 9  # periods
_LEAST_DISCOUNT = 0.05


def derive_traits(
    panel: Panel,
    units: str,
    price: str,
    *,
    feature: str | None = None,
    display: str | None = None,
    category: str | None = None,
) -> pd.DataFrame:
    """A row per series, to pass as `traits`. Traits that do not vary are left out.

    A market is a group, split by the `category` column if one is named. The regular price is the
    highest in a centred window of nine periods, and one at least 5% below it is a promotion.

    The keys are followed by `price index`, `brand size`, `market leader`, `price dispersion`,
    `concentration`, `promotion depth`, `promotion frequency`, and the last two `relative` to the
    market's.

    Args:
        panel: the sales data.
        units: the column of units sold.
        price: the column of prices paid.
        feature: a column that is non-zero in featured rows. It adds `feature frequency` and
            `relative feature frequency`.
        display: the same for displays.
        category: a column that says which items compete. With None, all of a group's do.
    """
    prices = pd.DataFrame(np.exp(log_prices(panel, price)).T)
    highest = prices.rolling(_REGULAR_WINDOW, center=True, min_periods=1).max()
    regular = highest.where(prices.notna())
    depth, sold = 1 - prices / regular, pd.DataFrame(panel.array(units).T)
    market = [panel.series_group]
    if category is not None:
        market.append(panel.column(category).groupby(panel.row_series).first().to_numpy())

    def across(table: pd.DataFrame, how: str) -> pd.DataFrame:
        """A statistic of each series' market, by period."""
        return table.T.groupby(market, dropna=False).transform(how).T

    def relative(own: pd.Series, whole: pd.Series) -> pd.Series:
        return (own / whole.where(whole > 0)).fillna(0)

    share = (sold / across(sold, "sum")).mean().fillna(0)
    shares = share.groupby(market, dropna=False)
    deep = depth.where(depth >= _LEAST_DISCOUNT)
    traits = {
        "price index": (prices / across(prices, "mean")).mean(),
        "brand size": share,
        "market leader": (share == shares.transform("max")).astype(float),
        "price dispersion": (across(regular, "max") - across(regular, "min")).mean(),
        "concentration": shares.transform(lambda s: (s * np.log(s.where(s > 0))).sum()),
        "promotion depth": across(deep, "mean").mean().fillna(0),
        "relative promotion depth": relative(deep.mean(), across(deep, "mean").mean()),
    }
    events = {"promotion": deep.notna().astype(float).where(prices.notna())}
    for label, column in (("feature", feature), ("display", display)):
        if column is not None:
            events[label] = np.sign(pd.DataFrame(panel.array(column).T).abs())
    for label, flags in events.items():
        traits[f"{label} frequency"] = across(flags, "max").mean()
        traits[f"relative {label} frequency"] = relative(flags.mean(), traits[f"{label} frequency"])
    table = pd.DataFrame(traits)
    varying = table.loc[:, table.std() > 1e-12]
    return pd.concat([panel.key_frame(np.arange(panel.shape[0])), varying], axis=1)
