"""Finding the promotions in the training data, and the periods that are attributed to each."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch

from torchdemand.analysis.draws import Fitted
from torchdemand.analysis.forecasting.defaults import price_columns
from torchdemand.data.promotions import regular_in_hindsight
from torchdemand.data.series import carried_forward, filled_log_prices, periods_after

_DEPTHS = {
    "none": 0.02,
    "under 15%": 0.15,
    "15 to 25%": 0.25,
    "25 to 35%": 0.35,
    "over 35%": np.inf,
}
_SUPPORTED = 0.5  # the share of a promotion's cells that a flag must mark to count as its support


@dataclass(frozen=True)
class History:
    """A promotion is a product's run of promoted periods, in the stores that ran it on those dates.

    Attributes:
        table: a row per promotion.
        regular: `[series, period]` regular prices.
        running: `[series, period]` the row of the promotion that is running, or -1.
        latest: `[series, period]` the row of the last promotion to have started, or -1.
        units: `[series, period]` as sold.
    """

    table: pd.DataFrame
    regular: np.ndarray
    running: np.ndarray
    latest: np.ndarray
    units: np.ndarray


def past_promotions(fit: Fitted, flags: list[str], least_cut: float, by_group: bool) -> History:
    """A period is promoted if a flag is on, or the price is `least_cut` below the regular one."""
    panel, (price, _) = fit.panel, price_columns(fit)
    regular = past_regular_prices(fit)
    discount = np.nan_to_num(1 - panel.array(str(price)) / regular)
    support = {name: np.nan_to_num(panel.array(name)) != 0 for name in flags}
    promoted = np.any([discount >= least_cut - 1e-9, *support.values()], 0)
    # Skip a promotion that is running when its series begins, since its regular price is unknown.
    promoted &= np.maximum.accumulate(panel.present & ~promoted, 1)

    series, period = np.nonzero(promoted)
    run = (promoted & ~periods_after(promoted))[promoted].cumsum() - 1
    cells = pd.DataFrame({"store": panel.series_group[series], "item": panel.series_item[series]})
    by_run = pd.Series(period).groupby(run)
    cells = cells.assign(start=by_run.transform("min"), end=by_run.transform("max"))
    grouped = cells.assign(
        discount=discount[promoted],
        **{f"flag {i}": x[promoted] for i, x in enumerate(support.values())},
    ).groupby(["store"] * by_group + ["item", "start", "end"])
    running = np.full(panel.shape, -1)
    running[promoted] = grouped.ngroup()
    last_promoted = np.maximum.accumulate(promoted * np.arange(panel.shape[1]), 1)

    found = grouped.mean().reset_index(drop=False, allow_duplicates=True)
    used = found.filter(like="flag ").to_numpy() >= _SUPPORTED
    columns = {
        "item": pd.Index(panel.items)[found["item"]],
        "start": panel.timeline.labels[found["start"]],
        "end": panel.timeline.labels[found["end"]],
        "stores": grouped.size().to_numpy() // (found["end"] - found["start"] + 1),
        "discount": found["discount"],
        "depth": pd.cut(found["discount"], [-np.inf, *_DEPTHS.values()], labels=list(_DEPTHS)),
        "support": [" + ".join(np.array(flags, object)[row]) or "price only" for row in used],
    }
    table = pd.DataFrame(columns)
    if by_group:
        table.insert(0, "group", pd.Index(panel.groups)[found["store"]])
    latest = np.take_along_axis(running, last_promoted, 1)
    return History(table, regular, running, latest, panel.array(fit.model.targets[0]))


def past_regular_prices(fit: Fitted) -> np.ndarray:
    """The model's column of regular prices, or else prices inferred as `Deals` infers them."""
    panel, (price, stated) = fit.panel.to("cpu", torch.float64), price_columns(fit)
    if stated is not None:
        return np.fmax(carried_forward(panel.array(stated)), panel.array(str(price)))
    logs = filled_log_prices(panel, str(price))
    return torch.maximum(regular_in_hindsight(logs, panel), logs).exp().numpy()
