"""Checks for amounts that the table counts twice, or holds in a unit of their own."""

import numpy as np
import pandas as pd
import scipy.optimize

from torchdemand.analysis.checks.finding import Finding, Findings
from torchdemand.analysis.checks.robust import rolling_median
from torchdemand.analysis.draws import price_column
from torchdemand.analysis.media.channels import all_channels
from torchdemand.data.totals import summing_labels, sums_others
from torchdemand.errors import listing
from torchdemand.modules import Model

_LEAST_DISTINCT = 8  # values in a series, below which two may be equal by chance
_LARGEST = 12  # of the labels, which are tried as subtotals
_OTHER_UNIT, _ABOVE_TARGET = 20_000.0, 3.0  # times the other channels' spend, and the target
_BUNDLE_PRICE, _BUNDLE_UNITS, _ALONE = 1.25, 1.3, 1.8  # times the usual


def repeats(model: Model) -> Findings:
    """Series with the same target, as after a join. The figure is the share that are copies."""
    panel, target = model.panel, model.targets[0]
    values = panel.array(target)
    for key, own, other in (
        (panel.group, panel.series_group, panel.series_item),
        (panel.item, panel.series_item, panel.series_group),
    ):
        if not own.any():
            continue
        # Campaigns start and end, so two series are compared in the periods that they share.
        in_cell = pd.DataFrame(values).groupby(other)
        low, high, count = (x.to_numpy() for x in (in_cell.min(), in_cell.max(), in_cell.count()))
        shared = (count > 1) & (high != 0)
        is_copy = (low == high) & shared
        share = is_copy.sum() / max(shared.sum(), 1)
        if share > 0.9 and len(np.unique(high[is_copy])) >= _LEAST_DISTINCT:
            message = (
                f"{target!r} is repeated on the rows of every {key!r}, so it is counted many "
                f"times. Keep one row a period. td.combine_exports can make each {key!r} a column."
            )
            yield Finding("repeats", "fail", target, share, message)


def totals(model: Model) -> Findings:
    """A store or product that is the sum of others. The figure is its share of the target."""
    panel, target = model.panel, model.targets[0]
    sold = np.nan_to_num(panel.numbers(target))
    for key, labels, own, other in (
        (panel.group, panel.groups, panel.series_group, panel.series_item),
        (panel.item, panel.items, panel.series_item, panel.series_group),
    ):
        if len(labels) < 3:
            continue
        codes, cells = own[panel.row_series], other[panel.row_series] * panel.shape[1]
        found = summing_labels(codes, cells + panel.row_period, sold)
        by_period = pd.DataFrame(panel.array(target)).groupby(own).sum().to_numpy()
        for code in found or _subtotals(by_period):
            message = (
                f"{target!r} of {key!r} {listing([labels[code]])} is the sum of others, so that "
                "total is counted twice. Drop its rows."
            )
            yield Finding(
                "totals", "fail", labels[code], sold[codes == code].sum() / sold.sum(), message
            )


def _subtotals(values: np.ndarray) -> list[int]:
    """Among the largest of `[label, period]`, those that are an exact sum of smaller ones."""
    order, found = np.argsort(-values.sum(1)), []
    if len(values) > values.shape[1] / 2:  # then any series is some sum of the others
        return []
    for place, code in enumerate(order[:_LARGEST][: len(order) - 2]):
        smaller = values[order[place + 1 :]]
        weights = scipy.optimize.nnls(smaller.T, values[code], maxiter=50 * len(values))[0]
        if len(np.unique(values[code])) >= _LEAST_DISTINCT and np.allclose(
            weights, weights.round(), 0, 0.02
        ):
            found += [int(code)] * sums_others(values[code], smaller[weights.round() == 1])
    return found


def spend_units(model: Model) -> Findings:
    """A channel whose spend is in another unit. The figure is its factor on the others'."""
    panel, target = model.panel, model.targets[0]
    costs = {name: panel.numbers(x.cost) for name, x in all_channels(model).items() if x.cost}
    usual = pd.Series({name: np.median(x[x > 0]) for name, x in costs.items() if (x > 0).any()})
    spent = pd.Series({name: np.nansum(x) for name, x in costs.items()})
    shares = spent / (np.nansum(np.abs(panel.numbers(target))) or np.inf)
    for name in usual.index if len(usual) > 1 else ():
        times = usual[name] / usual.drop(name).quantile(0.5, "lower")
        # A target that the other channels' spend suits is in money too.
        is_beyond = shares[name] > _ABOVE_TARGET and 1e-3 < shares.drop(name).sum() < 1
        if (times > _OTHER_UNIT and shares[name] > 1) or (is_beyond and times > 20):
            message = (
                f"The spend of {name} is {times:,.0f} times the other channels', and "
                f"{shares[name]:,.0f} times {target!r}. It seems to be in another unit, such as "
                "millionths, cents or impressions. Convert it, or give its cost with spend=."
            )
            yield Finding("units", "fail", name, times, message)


def bundle_prices(model: Model) -> Findings:
    """Rows where a far higher price sells far more. The figure is that price over the usual."""
    panel, price = model.panel, price_column(model)
    if price is None or all_channels(model):
        return
    prices, sold = (panel.array(name) for name in (price, model.targets[0]))
    is_high = (
        prices > _BUNDLE_PRICE * pd.DataFrame(prices).quantile(0.75, axis=1).to_numpy()[:, None]
    )
    rows = np.flatnonzero(is_high.any(1))
    if not len(rows):
        return
    width = max(round(panel.timeline.periods_per_year / 4), 7) | 1
    usual_price, usual_sold = (rolling_median(x[rows], width) for x in (prices, sold))
    series, period = np.nonzero(
        is_high[rows] & (prices[rows] > _BUNDLE_PRICE * usual_price) & (usual_sold > 5)
    )
    at = series, period
    cells = pd.DataFrame({"price": prices[rows][at] / usual_price[at], "period": period})
    cells["sold"] = sold[rows][at] / usual_sold[at]
    for item, own in cells.groupby(panel.series_item[rows][series]):
        # Ordinary high prices may lie among them, so the highest are tried alone too.
        for each in (own, own[own["price"] > 0.9 * own["price"].max()]):
            times, lift = each[["price", "sold"]].median()
            if (
                lift > (_BUNDLE_UNITS if len(each) > 2 else _ALONE)
                and (each["sold"] > 1).mean() > 0.8
            ):
                label = panel.items[item]
                message = (
                    f"{price!r}{'' if label is None else f' of {label}'} is {times:.1f} times its "
                    f"usual in {listing(map(panel.timeline.label, each['period'].unique()), 3)}, "
                    f"yet it sells {lift:.1f} times as much. If that is a bundle's price, as in "
                    "two for 3.00, give the price of one."
                )
                yield Finding(
                    "bundle_prices",
                    "fail" if len(each) > 2 else "warn",
                    label or price,
                    times,
                    message,
                )
                break
