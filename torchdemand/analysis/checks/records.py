"""Checks for errors in the data: typos, changes of unit, jumps, stock-outs and misspelt labels."""

import numpy as np
import pandas as pd

from torchdemand.analysis.checks.drivers import centred, numeric_inputs
from torchdemand.analysis.checks.finding import Finding, Findings, graded, status_of
from torchdemand.analysis.checks.robust import largest_jump, robust_spread, rolling_median
from torchdemand.analysis.draws import price_column
from torchdemand.analysis.media.channels import all_channels
from torchdemand.data.labels import differences, is_text, spellings
from torchdemand.data.panel import Panel
from torchdemand.errors import listing
from torchdemand.modules import Model
from torchdemand.modules.baseline.stores.censoring import ceilings

# Multiples of the usual value at which to warn, and to fail. They are lenient where real data can
# be extreme: low prices in a clearance, and high units in a promotion.
_PRICE_UP, _PRICE_DOWN = (4.0, 5.0), (8.0, 80.0)
_SALES, _UNITS_SOLD = (3.0, 8.0), (40.0, 90.0)
_INPUT = (15.0, 60.0)
_UNIT_CHANGE = (10.0, 40.0)
_STORE_PRICE, _REGION_SPEND = 2.5, 6.0
_AT_ONCE, _AS_OFTEN = 0.7, 0.3
_OUTLIER_DEVIATIONS = 8.0
_SHIFT, _SHIFT_DEVIATIONS = 1.2, 4.0
_UNMATCHED = (0.02, 0.3)
_MOST_CAPPED = 0.1
_CONVERT = "If it is in another unit or currency, convert it."
_RECURRING = 3  # peaks in sales, from which they are no typos
_DEAL = 0.8  # of the median price, below which a peak in sales has its cause
_FEW_AFTER = 6
_LEAST_VALUES = 12
_LEAST_STORES, _OWN_VARIANCE, _OWN_SLOPE = 3, 0.15, 0.4


def cell_phrase(panel: Panel, series: int, period: int | None = None) -> str:
    """Words that locate a value in a message, such as "in 2024-01-01 for north"."""
    when = [] if period is None else [f"in {panel.timeline.label(period)}"]
    return " ".join([*when, *[f"for {panel.series[series]}"] * (panel.shape[0] > 1)])


def outliers(model: Model) -> Findings:
    """Values that may be typos. The figure is the factor between a value and its usual size."""
    panel, price, target = model.panel, price_column(model), model.targets[0]
    is_deal = np.zeros(panel.shape, bool)
    if price is not None:
        logs = _logs(panel, price)
        distance = logs - _medians(logs).to_numpy()[:, None]
        is_deal = distance < np.log(_DEAL)
        yield _farthest(panel, price, distance, 1, _PRICE_UP)
        yield _farthest(panel, price, distance, -1, _PRICE_DOWN)
    if not getattr(model.likelihood, "signed", False):
        logs = _logs(panel, target)
        distance = logs - rolling_median(logs, 9)
        distance[np.abs(distance) < _OUTLIER_DEVIATIONS * robust_spread(distance)] = 0
        limits = _SALES if all_channels(model) else _UNITS_SOLD
        yield _farthest(panel, target, distance * ~is_deal, 1, limits)
        yield _farthest(panel, target, distance * is_deal, 1, (limits[1], np.inf))
        yield _farthest(panel, target, distance, -1, (limits[0], np.inf))
    costs = [each.cost for each in all_channels(model).values() if each.cost]
    for name in dict.fromkeys(x for x in [*numeric_inputs(model), *costs] if x != price):
        sizes = pd.DataFrame(np.abs(panel.array(name))).replace(0, np.nan)
        usual = sizes.quantile(0.9, axis=1).where(sizes.count(axis=1) >= _LEAST_VALUES)
        yield _farthest(panel, name, np.log(sizes.div(usual, axis=0).to_numpy()), 1, _INPUT)


def units(model: Model) -> Findings:
    """A store or a span of time in other units. The figure is the factor by which it differs."""
    panel, price, channels = model.panel, price_column(model), all_channels(model).values()
    target = model.targets[0]
    media = {name for each in channels for name in (each.exposure, each.cost) if name}
    limits = _UNIT_CHANGE if media else (_UNIT_CHANGE[1], np.inf)  # products launch, and sell out
    for name in [target, *sorted(media)]:
        step, series, period = largest_jump(_logs(panel, name), 6, permanent=True)
        if name in media and step:
            step *= _is_only_rescaled(panel, name, series, period, step)
        times = np.exp(abs(step))
        message = (
            f"{name!r} becomes {times:,.0f} times {'larger' if step > 0 else 'smaller'} "
            f"{cell_phrase(panel, series, period)}, and stays there. {_CONVERT}"
        )
        # So few values may be a channel's last small invoices.
        is_few = name in media and (panel.array(name)[series, period:] > 0).sum() < _FEW_AFTER
        yield graded("units", name, times, message, *limits[: 1 if is_few else 2])
    if price is not None:
        yield _odd_series(panel, price, _medians(_logs(panel, price)), _STORE_PRICE, "is", "stores")
    for cost in dict.fromkeys(each.cost for each in channels if each.cost and not each.repeats):
        level = _medians(_logs(panel, cost)) - _medians(_logs(panel, target))
        verb = f"per unit of {target!r} is"
        yield _odd_series(panel, cost, level, _REGION_SPEND, verb, "regions")


def _is_only_rescaled(panel: Panel, name: str, series: int, period: int, step: float) -> bool:
    """A new unit comes at once, and the channel runs as before. A budget is ramped up or ended."""
    logs = pd.Series(_logs(panel, name)[series])[panel.present[series]]
    running = logs.loc[logs.first_valid_index() :]
    before, after = running.loc[: period - 1], running.loc[period:]
    return bool(
        logs.dropna().diff()[period] / step > _AT_ONCE
        and np.sign(step) * (after.notna().mean() - before.notna().mean()) < _AS_OFTEN
        and max(before.std(), after.std()) < abs(step) / 3
    )


def level_shift(model: Model) -> Findings:
    """A lasting jump in the target. The figure is the ratio of the quarters on either side."""
    panel, target = model.panel, model.targets[0]
    if getattr(model.likelihood, "signed", False):
        return
    logs, year = _logs(panel, target), round(panel.timeline.periods_per_year)
    quarter = max(year // 4, 3)
    step, series, period = largest_jump(logs, quarter, deviations=_SHIFT_DEVIATIONS, year=year)
    remedy = "If no driver explains that, add a control that is 1 from then on."
    message = (
        f"{target!r} moves by {np.expm1(step):+.0%} {cell_phrase(panel, series, period)}, and "
        f"stays there. {remedy}"
    )
    for jumps in (getattr(term, "jumps", None) for term in model.terms_with("process").values()):
        steps = getattr(jumps, "steps", None)
        if steps is not None and ((steps["start"] - period).abs() <= quarter).any():
            message = message.replace(remedy, "The baseline takes that as a step.")
    yield graded("level_shift", target, np.exp(abs(step)), message, _SHIFT)


def spend_and_impressions(model: Model) -> Findings:
    """Spend without impressions, or the reverse. The figure is the share that is unmatched."""
    for name, channel in all_channels(model).items():
        if channel.cost in (None, channel.exposure):
            continue
        pair = str(channel.cost), channel.exposure
        for one, other in (pair, pair[::-1]):
            amount, beside = (np.nan_to_num(model.panel.array(x)) for x in (one, other))
            share = amount[beside == 0].sum() / amount.sum()
            message = (
                f"{share:.0%} of {one!r} falls in rows with no {other!r}, which distorts ROI and "
                "plans. Fill in what is missing, or date each cost to when the media ran."
            )
            yield graded("spend_and_impressions", name, share, message, *_UNMATCHED)


def price_noise(model: Model) -> Findings:
    """Whether prices seem to be recorded with error, which mostly affects single stores.

    Such errors move no sales. So the figure is the response of sales to one store's price changes,
    over the response to the whole chain's.
    """
    panel, price = model.panel, price_column(model)
    if price is None or len(panel.groups) < _LEAST_STORES:
        return
    prices, sold = _logs(panel, price), _logs(panel, model.targets[0])
    known = ~np.isnan(prices + sold)
    prices, sold = (centred(np.where(known, each, np.nan)) for each in (prices, sold))
    shared = pd.DataFrame(prices).where(known).groupby(panel.series_item).transform("mean")
    parts = np.stack([shared.to_numpy()[known], (prices - shared.to_numpy())[known]])
    sizes = (parts**2).sum(1)
    if sizes.min() <= _OWN_VARIANCE * sizes.sum():
        return
    chain, own = parts @ sold[known] / sizes
    message = (
        f"Sales respond to chain-wide changes in {price!r} (slope {chain:.1f}), but hardly to "
        f"changes in a single store (slope {own:.1f}). Prices may be recorded with error, which "
        "understates elasticities. Use shelf prices, or the chain's median."
    )
    if chain < 0:
        ratio = own / chain
        yield Finding("price_noise", status_of(-ratio, -_OWN_SLOPE), price, ratio, message)


def stock_caps(model: Model) -> Findings:
    """Whether sales seem capped by stock. The figure is the share of rows at a series' maximum."""
    panel, target = model.panel, model.targets[0]
    if any(getattr(term, "sold_out", None) for term in model.terms.values()):
        return
    values = panel.array(target)
    capped = values >= ceilings(values)[:, None]
    share = capped.sum() / len(panel)
    is_modelled = any(hasattr(term, "sold_out") for term in model.terms.values())
    labels = listing(np.array(panel.series, object)[capped.any(1)])
    message = f"{target!r} piles up at its highest value{f' for {labels}' * (panel.shape[0] > 1)}. "
    message += (
        "Those rows count as sold out. To mark the sold-out rows yourself, pass sold_out=."
        if is_modelled
        else "If stock or capacity ran out, effects are understated. Blank those rows, or use "
        "DemandSystem, which allows for it."
    )
    # Stock runs out during promotions, which are the rows that determine an elasticity.
    harmful = price_column(model) is not None and not is_modelled
    yield graded("stock_caps", target, share, message, 0, _MOST_CAPPED if harmful else np.inf)


def labels(model: Model) -> Findings:
    """Labels that differ only by spaces or case. The figure is the number of such sets."""
    panel = model.panel
    for name in dict.fromkeys([*panel.keys[1:], *model.columns]):
        if is_text(panel.column(name)):
            alike = spellings(panel.column(name))
            message = (
                f"In {name!r}, {listing(alike[0] if alike else ())} differ only by "
                f"{differences(alike[0] if alike else ())}, and are treated as different. If they "
                "are the same, give them one spelling."
            )
            yield graded("labels", name, len(alike), message, 0)


def _logs(panel: Panel, name: str) -> np.ndarray:
    values = panel.array(name)
    return np.log(np.where(values > 0, values, np.nan))


def _medians(values: np.ndarray) -> pd.Series:
    return pd.DataFrame(values).median(axis=1)


def _farthest(
    panel: Panel, name: str, distance: np.ndarray, side: int, limits: tuple[float, float]
) -> Finding:
    """The worst outlier above (`side` is 1) or below (-1), given log distances from the usual."""
    beyond = np.nan_to_num(side * distance)
    series, period = map(int, np.unravel_index(beyond.argmax(), beyond.shape))
    value = panel.array(name)[series, period]
    times, count = float(np.exp(beyond.max())), (beyond > np.log(limits[0])).sum()
    remedy = "If that is a typo or another unit, such as cents, correct or blank it."
    if limits == _SALES and count >= _RECURRING and times < _UNITS_SOLD[0]:
        remedy, limits = "If they are promotions, add a column for them.", (limits[0], np.inf)
    message = (
        f"{name!r} is {value:,.6g} {cell_phrase(panel, series, period)}, "
        f"{times:,.0f} times {'above' if side > 0 else 'below'} its usual size, and {count} row(s) "
        f"are such outliers. {remedy}"
    )
    return graded("outliers", name, times, message, *limits)


def _odd_series(
    panel: Panel, name: str, level: pd.Series, limit: float, verb: str, others: str
) -> Finding:
    """The series whose log level is farthest from its item's median. Of two, it is the higher."""
    usual = level.groupby(panel.series_item).transform(lambda x: x.quantile(0.5, "lower"))
    distance = (level - usual).fillna(0)
    series = int(distance.abs().argmax())
    times = float(np.exp(abs(distance[series])))
    message = (
        f"{name!r} {cell_phrase(panel, series)} {verb} {times:,.1f} times "
        f"{'above' if distance[series] > 0 else 'below'} other {others}'. {_CONVERT}"
    )
    return graded("units", name, times, message, limit)
