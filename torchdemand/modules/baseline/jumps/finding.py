"""Finding the jumps of a panel: first those that its series share, and then each series' own."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import scipy.signal
import torch

from torchdemand.core.state_space.process import WEEKS
from torchdemand.data.panel import Panel
from torchdemand.data.scaling import masked_mean
from torchdemand.modules.baseline.days import is_daily, month_waves
from torchdemand.modules.baseline.jumps.found import COLUMNS, Jumps
from torchdemand.modules.baseline.jumps.search import Jump, Process, Search
from torchdemand.modules.baseline.peaks import find_peaks

_LEAST_PERIODS, _BLOCK = 20, 1200  # a longer table is searched in blocks
_LOG_ODDS = 4.0  # against a jump anywhere in the table
_UNFINISHED = 0.15, 3.0  # the least shortfall of a last period: in logs, and in standard errors
_MONTHLY = 15.0  # a chi-squared that four waves pass by chance once in 200 tables
_MOST_OWN_STEPS = 4
_DRIVER, _MEDIA = 0.1, 0.05  # the prior effect of a standardised driver, and of one media curve
_DECAYS = (0.3, 0.6, 0.85)  # in a week
_FORBIDDEN_WEEKS = 2  # on either side, or the search would take the next period instead

Rows = list[tuple[Any, ...]]  # with `COLUMNS`


def find_jumps(model: Any, baseline: Any, named: Mapping[int, str]) -> dict[str, Any]:
    """What the baseline needs beside its process. `named` has the user's jumps, by period.

    "jumps" has a row for each jump in each series. "peaks" has the yearly ones that no control
    explains. "monthly" says whether weeks show a pattern within the month.
    """
    panel = model.panel.to("cpu", torch.float64)
    target, count = panel.array(model.likelihood.target), panel.shape[1]
    usable = np.all([term.usable(panel) for term in model.terms.values()], 0)
    signed = getattr(model.likelihood, "signed", False)
    closed = np.zeros_like(usable) if signed else _closed(target)
    values = np.where(usable & ~closed, target, np.nan)
    in_logs = not signed and (values <= 0).sum() <= 0.02 * usable.sum()
    if in_logs:
        values = np.log(np.where(values <= 0, np.nan, values))
    else:
        values = values / model.likelihood.scale.size[:, None]

    allowed, near = np.ones(count, bool), round(_FORBIDDEN_WEEKS * baseline.per_year / WEEKS)
    for period in (period for period, kind in named.items() if kind == "none"):
        allowed[max(period - near, 0) : period + near + 1] = closed[:, period] = False
    rows = _closures(closed)
    if model.likelihood.log:  # there a weekday's own effect can close it, if its rows are scored
        rows = [row for row in rows if row[3] > 2 or not is_daily(panel)]
    controls, media = _drivers(model, panel)
    drivers, season = np.concatenate([controls, media], -1), baseline._calendar(np.arange(count))[0]
    waves, is_monthly = month_waves(panel)[: 4 * (not is_daily(panel))].T, False
    for block in np.array_split(np.arange(count), -(-count // _BLOCK)):
        process = Process(season[block], baseline.seasons, baseline.per_year)
        kinds = {at - block[0]: x for at, x in named.items() if at in block and x != "none"}
        given = [Jump(at, int(kind == "step")) for at, kind in kinds.items()]
        arrays = values[:, block], drivers[:, block], allowed[block]
        if (~np.isnan(arrays[0])).any(0).sum() < (3 if given else _LEAST_PERIODS):
            continue
        found, common = _search(process, *arrays, given, baseline, block[-1] == count - 1)
        is_monthly |= bool(waves.size) and common.chi_squared(waves[block]) > _MONTHLY
        rows += [(kind, s, start + block[0], *rest) for kind, s, start, *rest in found]
    table = pd.DataFrame(rows, columns=list(COLUMNS)).astype(COLUMNS)
    table = table.assign(in_logs=bool(in_logs)).sort_values(["start", "series"], ignore_index=True)
    jumps, position = Jumps(table, panel), np.arange(count)
    path = _common_path(np.where(jumps.left_out, np.nan, values) - np.log(jumps.level(position)))
    known = ~np.isnan(path)
    design = np.c_[controls.mean(0), np.vander(np.linspace(-1, 1, count), 3)]
    left = path - design @ np.linalg.lstsq(design[known], path[known], rcond=1e-6)[0]
    calendar = season, baseline.seasons, round(baseline.cycle)
    whole, unexplained = (
        find_peaks(path * in_logs, *calendar),
        find_peaks(left, *calendar, errors=0),
    )
    return {"jumps": table, "monthly": is_monthly, "peaks": whole * (whole * unexplained > 0)}


def _search(
    process: Process,
    values: np.ndarray,
    drivers: np.ndarray,
    allowed: np.ndarray,
    given: list[Jump],
    baseline: Any,
    is_last: bool,
) -> tuple[Rows, Search]:
    """The jumps, and the search of the series' common path."""
    seen = ~np.isnan(values)
    common, usual = _common_path(values), drivers.mean(0)
    search = Search(process, common, usual, allowed, limit_for(len(common)), given)
    search.run()
    _keep_seasonal_peaks(search, baseline)
    last = Jump(len(common) - 1, 0)
    if is_last and allowed[-1] and last not in given + search.found:
        change, error = search.surprise(last.start)
        if -change > max(_UNFINISHED[0], _UNFINISHED[1] * error):
            search.add(last)
    shared, rows = given + search.found, []
    sizes = search.estimates(shared)[0]
    for series in np.flatnonzero(seen.any(1)):
        own, changes = [], sizes
        if len(values) > 1 and seen[series].sum() >= _LEAST_PERIODS:
            both, limit = np.c_[drivers[series], usual], limit_for(values.size)
            apart = Search(process, values[series] - common, both, allowed, limit, shared)
            apart.run()
            _keep_seasonal_peaks(apart, baseline)
            steps = [jump for jump in apart.found if jump.length]
            own = [jump for jump in apart.found if jump not in steps[_MOST_OWN_STEPS:]]
            changes = apart.estimates(shared + own)[0] + np.pad(sizes, (0, len(own)))
        for jump, change in zip(shared + own, changes, strict=True):
            is_short = is_last and jump == last and change < 0
            kind = "step" if jump.length else "unfinished" if is_short else "outlier"
            rows.append((kind, series, jump.start, max(jump.length, 1), jump in shared, change))
    return rows, search


def limit_for(cells: int) -> float:
    """The standard errors that a jump must reach, which grow with the places to look."""
    return math.sqrt(2 * (math.log(cells) + _LOG_ODDS))


def _keep_seasonal_peaks(search: Search, baseline: Any) -> None:
    """Leave to the season a peak that every other year has too, give or take a period."""
    if baseline.seasons == 1 or baseline.cycle > 1.5 * baseline.seasons:
        return
    sizes = search.estimates(search.found)[0]
    peaks = [x for x, size in zip(search.found, sizes, strict=True) if size > 0 and not x.length]
    starts, count = np.array([peak.start for peak in peaks]), len(search.seen)
    for peak in peaks:
        each_year = np.arange(peak.start % baseline.cycle, count - 0.5, baseline.cycle)
        if (np.abs(each_year[:, None] - starts).min(1) < 1.5).all():
            search.drop(peak)


def _common_path(values: np.ndarray) -> np.ndarray:
    """The mean over the series, in which no single one can make a jump, if there are several."""
    table = pd.DataFrame(values - masked_mean(values, ~np.isnan(values))[:, None])
    for _ in range(3):  # series that cover other spans have other means
        table = table.sub((table - table.median()).median(axis=1), axis=0)
    apart = table - table.median()
    reach = 4 * np.nanmedian(np.abs(apart.to_numpy()))
    return (table.median() + apart.clip(-reach, reach).mean()).to_numpy()


def _closed(target: np.ndarray) -> np.ndarray:
    """The zeros of series whose other values stay well above zero, unlike a slow seller's."""
    sold = pd.DataFrame(np.where(target > 0, target, np.nan).T)
    low = (sold / sold.rolling(29, min_periods=1, center=True).median()).quantile(0.05)
    are_few = (sold.fillna(0) % 1 == 0).all() & (sold.median() < 20)
    return (target == 0) & ((low > 0.3) & ~are_few).to_numpy()[:, None]


def _closures(closed: np.ndarray) -> Rows:
    series, edges = np.diff(closed, prepend=False, append=False).nonzero()
    runs = zip(series[::2], edges[::2], edges[1::2], strict=True)
    return [("closure", s, a, b - a, closed[:, a:b].all(), 0.0) for s, a, b in runs]


def _drivers(model: Any, panel: Panel) -> list[np.ndarray]:
    """`[series, period, driver]` times its prior effect: for the other terms, and for media."""
    columns, media = ([np.zeros((1, *panel.shape))] for _ in range(2))
    for term in model.terms.values():
        if "baseline" in term.capabilities:
            continue
        data = term.prepare(panel)
        if "media" in term.capabilities:
            own = [data[key].numpy() for key in ("media", "reach") if key in data]
            spend = np.concatenate(own or [[panel.array(name) for name in term.columns]])
            media.append(_MEDIA * _curves(np.nan_to_num(spend), panel.timeline.periods_per_year))
            continue
        inputs = [panel.array(name) for name in term.columns_with_range(panel)]
        inputs = data["features"].detach().numpy() if "features" in data else inputs
        for each in inputs:
            each = np.broadcast_to(each, panel.shape)
            each = np.nan_to_num(each - masked_mean(each, ~np.isnan(each))[:, None])
            columns.append(_DRIVER * each[None] / each.std(1, keepdims=True).clip(1e-9))
    return [np.concatenate(each).transpose(1, 2, 0) for each in (columns, media)]


def _curves(spend: np.ndarray, per_year: float) -> np.ndarray:
    """Several carry-overs and saturations of each channel, whose sums can mimic the true ones."""
    spend = spend / masked_mean(spend, spend > 0)[..., None].clip(1e-300)
    decays = [0.0, *(decay ** (WEEKS / per_year) for decay in _DECAYS)]
    stocks = [scipy.signal.lfilter([1 - decay], [1, -decay], spend) for decay in decays]
    x = np.concatenate([*stocks, scipy.signal.lfilter([0, 1], [1], spend)])
    return np.concatenate([np.log1p(x), x / (x + 0.3), x**2 / (x**2 + 1)])
